import { data } from "data.js";
import { unpacked } from "packing.js";
import { Volume, blank } from "volume.js";

const AIR = -1000;

const blocks = await Promise.all((data.ct?.blocks ?? []).map(async (block) => {
  const codes = await unpacked(block), hu = new Int16Array(codes.buffer);
  for (let k = 0; k < codes.length; k++) hu[k] = data.ct.hu[codes[k]];
  return new Volume(block, hu, "picture");
}));

// CT numbers. A later block is sharper, and covers an earlier one.
export const ctNumbers = (raster) =>
  blocks.reduce((out, block) => block.sample(raster, out, AIR), blank(raster).fill(AIR));
