// A line chart in SVG. An axis is {label, low, high}, and optionally its `ticks` and their `text`.

import { html, svg } from "dom.js";
import { clamp, ticks } from "numbers.js";

const PAD = { left: 46, right: 14, top: 10, bottom: 40 };

export const DASHES = ["none", "7 4", "1.5 3.5"]; // of the arms

export class Chart {
  constructor(figure, across, up, height = 320) {
    const width = Math.max(280, figure.clientWidth);
    Object.assign(this, { figure, across, up, width });
    this.box = { left: PAD.left, right: width - PAD.right, top: PAD.top, bottom: height - PAD.bottom };
    this.root = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${up.label} against ${across.label}` });
    this.#drawAxes();
    // An inner <svg> cuts off what lies beyond the axes.
    const { left, right, top, bottom } = this.box, inner = [left, top - 2, right - left, bottom - top + 4];
    this.plot = svg("svg", { x: inner[0], y: inner[1], width: inner[2], height: inner[3], viewBox: inner.join(" ") });
    this.root.append(this.plot);
    figure.replaceChildren(figure.querySelector("figcaption"), this.root);
  }

  x(value) {
    const { across: { low, high }, box: { left, right } } = this;
    return left + ((value - low) / (high - low)) * (right - left);
  }

  y(value) {
    const { up: { low, high }, box: { top, bottom } } = this;
    return bottom - ((value - low) / (high - low)) * (bottom - top);
  }

  #drawAxes() {
    const { across, up, root, box: { left, right, top, bottom } } = this;
    const text = (words, x, y, anchor, more = {}) => root.append(svg("text", { x, y, "text-anchor": anchor, ...more }, words));
    for (const value of ticks(across.low, across.high, (right - left) / 48)) {
      root.append(svg("path", { class: "grid", d: `M${this.x(value)} ${top}V${bottom}` }));
      text(value, this.x(value), bottom + 18, "middle");
    }
    for (const value of up.ticks ?? ticks(up.low, up.high, 6)) {
      root.append(svg("path", { class: "grid", d: `M${left} ${this.y(value)}H${right}` }));
      text(up.text?.(value) ?? value, left - 7, this.y(value) + 4, "end");
    }
    text(across.label, (left + right) / 2, bottom + 35, "middle");
    text(up.label, -(top + bottom) / 2, 11, "middle", { transform: "rotate(-90)" });
  }

  #points(xs, ys) {
    return xs.map((x, k) => `${this.x(x).toFixed(1)},${this.y(ys[k]).toFixed(1)}`);
  }

  line(xs, ys, colour, dashes = "none") {
    this.plot.append(svg("polyline", { points: this.#points(xs, ys).join(" "), stroke: colour, "stroke-dasharray": dashes }));
  }

  band(xs, lowest, highest, colour, opacity) {
    const points = [...this.#points(xs, lowest), ...this.#points(xs, highest).reverse()].join(" ");
    this.plot.prepend(svg("polygon", { class: "band", points, fill: colour, "fill-opacity": opacity }));
  }

  // Under the pointer: a rule, and a box with what `describe` gives for that value across.
  onPointer(describe) {
    const { root, across, box: { left, right, top, bottom } } = this;
    const rule = svg("path", { class: "rule" }), tip = html("div", { class: "tip", hidden: "" });
    root.append(rule);
    this.figure.append(tip);
    const show = (event) => {
      const drawn = root.getBoundingClientRect();
      const x = clamp(((event.clientX - drawn.left) / drawn.width) * this.width, left, right);
      rule.setAttribute("d", `M${x} ${top}V${bottom}`);
      tip.replaceChildren(...describe(across.low + ((x - left) / (right - left)) * (across.high - across.low)));
      tip.hidden = false;
      const beside = x > this.width / 2 ? x - 12 - tip.offsetWidth : x + 12;
      tip.style.left = `${clamp(beside, 0, Math.max(0, this.width - tip.offsetWidth))}px`;
    };
    root.addEventListener("pointermove", show);
    root.addEventListener("pointerdown", show);
    root.addEventListener("pointerleave", ({ pointerType }) => {
      if (pointerType === "touch") return;
      tip.hidden = true;
      rule.removeAttribute("d");
    });
  }
}

// Calls `draw` whenever an element's width changes.
export function onWidth(element, draw) {
  let width = element.clientWidth;
  new ResizeObserver(() => {
    if (element.clientWidth !== width) requestAnimationFrame(draw);
    width = element.clientWidth;
  }).observe(element);
}
