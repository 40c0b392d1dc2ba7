// Colour scales. A scale has `low` and `high`, and 256 colours between them.

import { clamp } from "numbers.js";

function ramp(...stops) {
  const channels = stops.map((hex) => [1, 3, 5].map((k) => parseInt(hex.slice(k, k + 2), 16)));
  return Array.from({ length: 256 }, (_, level) => {
    const place = (level / 255) * (stops.length - 1), k = Math.min(stops.length - 2, Math.floor(place));
    return channels[k].map((from, c) => Math.round(from + (place - k) * (channels[k + 1][c] - from)));
  });
}

export const RAMPS = {
  dose: ramp("#3a3a9e", "#3474e0", "#22b5d6", "#35cf8d", "#a5dc45", "#f7d038", "#f58a24", "#d92a20"),
  let: ramp("#2c2a72", "#7a35a3", "#c8468c", "#f47c55", "#fbc340", "#fdf6a8"),
  difference: ramp("#1450b8", "#62a8ee", "#f4f4f4", "#f5a04e", "#c4380d"),
  energy: ramp("#4b2a85", "#2f6fb5", "#1fa393", "#7cc242", "#e3b505"),
};

export class Scale {
  constructor(colours, low, high) {
    Object.assign(this, { colours, low, high });
  }

  share(value) {
    return clamp((value - this.low) / (this.high - this.low || 1), 0, 1);
  }

  channels(value) {
    return this.colours[Math.round(255 * this.share(value))];
  }

  css(value) {
    return `rgb(${this.channels(value)})`;
  }

  get gradient() {
    const stops = this.colours.filter((_, level) => level % 15 === 0).map((colour) => `rgb(${colour})`);
    return `linear-gradient(to right, ${stops})`;
  }
}
