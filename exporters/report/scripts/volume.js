// A volume's values between its voxels.
//
// A raster is {plane, us, vs, at}: the points at us[column] along plane.across and vs[row] along
// plane.down, with plane.normal at `at`. All are in mm. A single point is a raster too.

import { clamp } from "numbers.js";

// The weights of the four voxels round a place that lies t beyond the second, and how far beyond
// the outermost voxel centres a volume reaches, in voxels.
const linear = (t) => [0, 1 - t, t, 0];
const KERNELS = {
  // As dicom_bridge/geometry/cubic.py and Field
  cubic: {
    reach: () => 1.001,
    weights(t) {
      const s = 1 - t, first = -0.5 * t * s * s, last = -0.5 * t * t * s;
      return [first, s - 2 * first + last, t - 2 * last + first, last];
    },
  },
  // As resample_linear and resample_nearest
  linear: { reach: (step) => 0.01 / step, weights: linear },
  nearest: { reach: () => 0.500001, weights: (t) => (t + 1e-9 < 0.5 ? [0, 1, 0, 0] : [0, 0, 1, 0]) },
  picture: { reach: () => 0.500001, weights: linear },
};

export const pointRaster = ([x, y, z]) => ({
  plane: { across: 0, down: 1, normal: 2 }, us: [x], vs: [y], at: z,
});

export const blank = (raster) => new Float32Array(raster.us.length * raster.vs.length);

export class Volume {
  constructor({ size, first, step, scale = 1 }, codes, kernel) {
    Object.assign(this, { size, first, step, scale, codes, kernel: KERNELS[kernel] });
    this.strides = [1, size[0], size[0] * size[1]];
  }

  // Four voxels and weights for each position. Those from `from` up to `to` are within reach, and
  // they use the voxels from `low` to `high`.
  #stencils(axis, positions) {
    const last = this.size[axis] - 1, reach = this.kernel.reach(this.step[axis]);
    const voxels = new Int32Array(4 * positions.length), weights = new Float32Array(voxels.length);
    let from = positions.length, to = 0, low = last, high = 0;
    positions.forEach((mm, n) => {
      const place = (mm - this.first[axis]) / this.step[axis], held = clamp(place, 0, last);
      if (Math.abs(place - held) > reach) return;
      const whole = Math.floor(held);
      weights.set(this.kernel.weights(held - whole), 4 * n);
      for (let k = 0; k < 4; k++) voxels[4 * n + k] = clamp(whole - 1 + k, 0, last);
      from = Math.min(from, n);
      to = n + 1;
      low = Math.min(low, voxels[4 * n]);
      high = Math.max(high, voxels[4 * n + 3]);
    });
    return { voxels, weights, from, to, low, high, stride: this.strides[axis] };
  }

  // Writes the raster's values into `out`, where the volume reaches. One axis is done at a time.
  sample(raster, out = blank(raster), least = 0) {
    const { plane, us, vs, at } = raster, width = us.length;
    const u = this.#stencils(plane.across, us), v = this.#stencils(plane.down, vs);
    const n = this.#stencils(plane.normal, [at]);
    if (!u.to || !v.to || !n.to) return out;
    const line = new Float32Array(u.high + 1), rows = new Float32Array((v.high + 1 - v.low) * width);
    const { codes } = this;
    for (let j = v.low; j <= v.high; j++) {
      line.fill(0);
      for (let k = 0; k < 4; k++) {
        const weight = this.scale * n.weights[k], start = n.voxels[k] * n.stride + j * v.stride;
        if (weight) for (let i = u.low; i <= u.high; i++) line[i] += weight * codes[start + i * u.stride];
      }
      for (let column = u.from, start = (j - v.low) * width; column < u.to; column++) {
        let sum = 0;
        for (let k = 4 * column; k < 4 * column + 4; k++) sum += u.weights[k] * line[u.voxels[k]];
        rows[start + column] = sum;
      }
    }
    for (let row = v.from; row < v.to; row++) {
      const [a, b, c, d] = v.voxels.subarray(4 * row, 4 * row + 4).map((j) => (j - v.low) * width);
      const [wa, wb, wc, wd] = v.weights.subarray(4 * row, 4 * row + 4);
      for (let i = u.from; i < u.to; i++) {
        const value = wa * rows[a + i] + wb * rows[b + i] + wc * rows[c + i] + wd * rows[d + i];
        out[row * width + i] = value < least ? least : value;
      }
    }
    return out;
  }

  isVoxelCentre(axis, mm) {
    const place = (mm - this.first[axis]) / this.step[axis];
    return Math.abs(place - Math.round(place)) * this.step[axis] < 0.01;
  }
}
