// The reverse of packing.py.

export async function inflated(text) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = characters.charCodeAt(k);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

export async function unpacked({ size, smoothAxes, data }) {
  const bytes = await inflated(data);
  const codes = new Uint16Array(bytes.length / 2);
  for (let k = 0; k < codes.length; k++) {
    const folded = bytes[k] | (bytes[codes.length + k] << 8);
    codes[k] = (folded >> 1) ^ -(folded & 1);
  }
  for (let axis = 0, stride = 1; axis < smoothAxes; stride *= size[axis++]) {
    const block = stride * size[axis];
    for (let start = 0; start < codes.length; start += block) {
      for (let k = start + stride; k < start + block; k++) codes[k] += codes[k - stride];
    }
  }
  return codes;
}
