// Marching squares: the line where a table of values crosses a level, in units of its cells.

export function isoline(values, width, level) {
  const path = new Path2D(), height = values.length / width;
  const share = (from, to) => (level - from) / (to - from);
  for (let j = 0; j + 1 < height; j++) {
    for (let i = 0, at = j * width; i + 1 < width; i++, at++) {
      const a = values[at], b = values[at + 1], c = values[at + width + 1], d = values[at + width];
      const inA = a >= level, inB = b >= level, inC = c >= level, inD = d >= level;
      if ((inA === inB && inB === inC && inC === inD) || Number.isNaN(a + b + c + d)) continue;
      const crossings = [];
      if (inA !== inB) crossings.push([i + share(a, b), j]);
      if (inB !== inC) crossings.push([i + 1, j + share(b, c)]);
      if (inD !== inC) crossings.push([i + share(d, c), j + 1]);
      if (inA !== inD) crossings.push([i, j + share(a, d)]);
      // At a saddle, the corners that are like the middle stay joined.
      if (crossings.length === 4 && (a + b + c + d) / 4 >= level !== inA) crossings.push(crossings.shift());
      for (let k = 0; k < crossings.length; k += 2) {
        path.moveTo(...crossings[k]);
        path.lineTo(...crossings[k + 1]);
      }
    }
  }
  return path;
}

export function transformed(path, matrix) {
  const moved = new Path2D();
  moved.addPath(path, new DOMMatrix(matrix));
  return moved;
}
