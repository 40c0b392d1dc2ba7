// A structure's outline in a plane, as a path in mm.

import { data } from "data.js";
import { isoline, transformed } from "isolines.js";
import { inflated, unpacked } from "packing.js";

const BORDER = 2;

// Rounds off a mask's staircase, but leaves every voxel centre on its own side of 0.5.
function softened(inside, width) {
  const values = new Float32Array(inside.length);
  const across = (k) => inside[k - 1] + 2 * inside[k] + inside[k + 1];
  for (let k = width + 1; k < inside.length - width - 1; k++) {
    const mean = (across(k - width) + 2 * across(k) + across(k + width)) / 16;
    values[k] = inside[k] ? Math.max(mean, 0.6) : Math.min(mean, 0.4);
  }
  return values;
}

class Shape {
  #latest = new Map(); // by plane

  constructor({ mask, drawn }, bits, corners) {
    Object.assign(this, { mask, drawn, bits, corners });
  }

  outline(plane, at) {
    if (this.#latest.get(plane)?.at !== at) {
      const path = this.drawn && plane.normal === 2 ? this.#asDrawn(at) : this.#roundMask(plane, at);
      this.#latest.set(plane, { at, path });
    }
    return this.#latest.get(plane).path;
  }

  // The contours of the nearest plane whose slab holds z, as ContourStructure.mask picks them.
  #asDrawn(z) {
    const { planes, origin, step } = this.drawn, count = this.corners.length / 2;
    const [nearest] = planes
      .filter(({ low, high }) => z + 1e-6 >= low && z + 1e-6 < high)
      .sort((a, b) => Math.abs(a.z - z) - Math.abs(b.z - z));
    const path = new Path2D();
    if (!nearest) return path;
    let k = planes.slice(0, planes.indexOf(nearest)).flatMap((earlier) => earlier.counts).reduce((a, b) => a + b, 0);
    for (const length of nearest.counts) {
      path.moveTo(this.corners[k], this.corners[count + k]);
      for (const end = k + length; k < end; k++) path.lineTo(this.corners[k], this.corners[count + k]);
      path.closePath();
    }
    return transformed(path, [step, 0, 0, step, ...origin]);
  }

  #roundMask({ across, down, normal }, at) {
    const { size, first, step } = this.mask, voxel = [0, 0, 0], rowBytes = Math.ceil(size[0] / 8);
    voxel[normal] = Math.round((at - first[normal]) / step[normal] + 1e-9);
    if (voxel[normal] < 0 || voxel[normal] >= size[normal]) return new Path2D();
    const width = size[across] + 2 * BORDER, inside = new Uint8Array(width * (size[down] + 2 * BORDER));
    for (voxel[down] = 0; voxel[down] < size[down]; voxel[down]++) {
      for (voxel[across] = 0; voxel[across] < size[across]; voxel[across]++) {
        const byte = this.bits[(voxel[2] * size[1] + voxel[1]) * rowBytes + (voxel[0] >> 3)];
        inside[(voxel[down] + BORDER) * width + voxel[across] + BORDER] = (byte >> (7 - (voxel[0] & 7))) & 1;
      }
    }
    const corner = [across, down].map((axis) => first[axis] - BORDER * step[axis]);
    return transformed(isoline(softened(inside, width), width, 0.5), [step[across], 0, 0, step[down], ...corner]);
  }
}

export const shapes = new Map(); // by name

export function loadShapes() {
  return Promise.all(data.structures.filter(({ shape }) => shape).map(async ({ name, shape }) => {
    const corners = shape.drawn && (await unpacked(shape.drawn.corners));
    shapes.set(name, new Shape(shape, await inflated(shape.mask.data), corners));
  }));
}
