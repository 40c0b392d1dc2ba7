"use strict";
// What the slice viewer and the spot maps share. Text reaches the page only through textContent.

const data = JSON.parse(document.getElementById("data").textContent);
const SHARPNESS = 2; // canvas pixels to a layout pixel, for print and dense screens
const PAD = { left: 46, right: 6, top: 18, bottom: 34 };

function element(tag, parent, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function colourScale(parent, colours, low, high, unit) {
  const stops = colours.filter((_, level) => level % 15 === 0).map((c) => `rgb(${c})`);
  parent.replaceChildren();
  element("div", parent).style.background = `linear-gradient(to right, ${stops})`;
  const labels = element("div", parent);
  const digits = high - low < 10 ? 2 : 1;
  for (const value of [low, (low + high) / 2, high]) {
    element("span", labels, { textContent: `${value.toFixed(digits)} ${unit}` });
  }
}

// A canvas with axes in mm, at one scale both ways. Each axis is {label, from, to}: left to right,
// and top to bottom.
class Plot {
  constructor(canvas, across, down, scale) {
    const [width, height] = [across, down].map((a) => Math.max(1, Math.round(Math.abs(a.to - a.from) * scale)));
    Object.assign(this, { canvas, across, down, width, height });
    canvas.width = SHARPNESS * Math.max(PAD.left + width + PAD.right, Number(canvas.dataset.width));
    canvas.height = SHARPNESS * (PAD.top + height + PAD.bottom);
    this.pen = canvas.getContext("2d");
    this.pen.scale(SHARPNESS, SHARPNESS);
    this.pen.font = "11px system-ui, sans-serif";
  }

  x(mm) {
    return PAD.left + ((mm - this.across.from) / (this.across.to - this.across.from)) * this.width;
  }

  y(mm) {
    return PAD.top + ((mm - this.down.from) / (this.down.to - this.down.from)) * this.height;
  }

  // The position in mm of a point that is given as shares of the plot's width and height.
  at(right, below) {
    const { across, down } = this;
    return [across.from + right * (across.to - across.from), down.from + below * (down.to - down.from)];
  }

  text(words, x, y, align = "center", colour = "#333") {
    Object.assign(this.pen, { textAlign: align, textBaseline: "middle", fillStyle: colour });
    this.pen.fillText(words, x, y);
  }

  drawAxes(title) {
    const { pen, across, down, width, height } = this;
    const perMm = width / Math.abs(across.to - across.from);
    const step = [5, 10, 20, 25, 50, 100, 200, 500].find((mm) => mm * perMm >= 32) ?? 1000;
    const ticks = function* ({ from, to }) {
      for (let mm = Math.ceil(Math.min(from, to) / step) * step; mm <= Math.max(from, to); mm += step) yield mm;
    };
    pen.clearRect(0, 0, this.canvas.width, this.canvas.height);
    for (const mm of ticks(across)) {
      this.text(mm + 0, this.x(mm), PAD.top + height + 11);
      pen.fillRect(this.x(mm) - 0.5, PAD.top + height, 1, 4);
    }
    for (const mm of ticks(down)) {
      this.text(mm + 0, PAD.left - 6, this.y(mm), "right");
      pen.fillRect(PAD.left - 4, this.y(mm) - 0.5, 4, 1);
    }
    Object.assign(pen, { strokeStyle: "#999", lineWidth: 1 });
    pen.strokeRect(PAD.left, PAD.top, width, height);
    this.text(title, PAD.left + width / 2, 8);
    this.text(`${across.label}, mm`, PAD.left + width / 2, PAD.top + height + 26);
    pen.save();
    pen.rotate(-Math.PI / 2);
    this.text(`${down.label}, mm`, -PAD.top - height / 2, 7);
    pen.restore();
  }
}
