import { data } from "data.js";
import { unpacked } from "packing.js";
import { Volume, blank } from "volume.js";

const AIR = -1000;
const blocks = [];
let earlier;

async function loaded(block) {
  const codes = await unpacked(block), hu = new Int16Array(codes.buffer), table = data.ct.hu;
  for (let k = 0; k < codes.length; k++) hu[k] = table[codes[k]];
  return new Volume(block, hu, "picture");
}

export async function loadCt() {
  for (const block of data.ct?.blocks ?? []) blocks.push(await loaded(block));
  if (data.earlierCt) earlier = await loaded(data.earlierCt);
}

// CT numbers. A later block is sharper, and covers an earlier one.
export const ctNumbers = (raster) =>
  blocks.reduce((out, block) => block.sample(raster, out, AIR), blank(raster).fill(AIR));

export const earlierCtNumbers = (raster) => earlier.sample(raster, blank(raster).fill(AIR), AIR);
