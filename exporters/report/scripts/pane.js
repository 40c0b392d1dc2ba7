// One plane of one source on the screen, and what the mouse and the keys do there.

import { data } from "data.js";
import { html } from "dom.js";
import { fixed } from "numbers.js";
import { paint } from "painting.js";
import { homeViews, onSlice, setView, state, stepSlices, update, zoomBy } from "state.js";

const MARGIN_MM = 25;
const DRAG_FROM = 4; // pixels
const WHEEL_NOTCH = 40;
const STEPS = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1, PageUp: 5, PageDown: -5 };
const ZOOMS = { "+": 1.25, "=": 1.25, "-": 0.8 };

// A wheel that is scrolling the page goes on doing so when a pane passes under the pointer.
let pageWheeledAt = -Infinity;
addEventListener("wheel", (event) => {
  if (!event.defaultPrevented) pageWheeledAt = event.timeStamp;
}, { passive: true });

export class Pane {
  #painted = "";
  #drag = null;
  #wheeled = 0;

  // `plane` is a function, since the planes change places.
  constructor(source, plane, isLarge) {
    Object.assign(this, { source, plane, isLarge });
    this.canvas = html("canvas");
    this.cross = html("div", { class: "cross" });
    this.title = html("span", { class: "title" });
    this.position = html("span", { class: "position" });
    const attributes = { class: `pane ${isLarge ? "large" : "small"}`, tabindex: 0, role: "img" };
    this.element = html("div", attributes, this.canvas, this.cross, this.title, this.position);
    const on = (type, handle) => this.element.addEventListener(type, handle.bind(this), { passive: false });
    on("wheel", this.#wheel);
    on("keydown", this.#key);
    on("pointerdown", this.#press);
    on("pointermove", this.#move);
    on("pointerup", this.#release);
    on("pointercancel", () => (this.#drag = null));
    on("pointerleave", () => update({ pointer: null }));
  }

  get frame() {
    const plane = this.plane(), { zoom, u, v } = state.views[plane.name];
    const { clientWidth: width, clientHeight: height } = this.element;
    const extent = (axis) => data.home[1][axis] - data.home[0][axis] + 2 * MARGIN_MM;
    const perMm = zoom * Math.min(width / extent(plane.across), height / extent(plane.down));
    return { plane, at: state.cursor[plane.normal], width, height, perMm, u, v };
  }

  // Where the cursor is, as shares of the width and the height.
  get #cursorShares() {
    const { plane, width, height, perMm, u, v } = this.frame;
    return [
      0.5 + ((state.cursor[plane.across] - u) * perMm) / width,
      0.5 + (plane.downSign * (state.cursor[plane.down] - v) * perMm) / height,
    ];
  }

  #pointAt({ clientX, clientY }) {
    const { plane, width, height, perMm, u, v } = this.frame, box = this.element.getBoundingClientRect();
    return state.cursor
      .with(plane.across, u + (((clientX - box.left) / box.width - 0.5) * width) / perMm)
      .with(plane.down, v + (plane.downSign * ((clientY - box.top) / box.height - 0.5) * height) / perMm);
  }

  keepCursorInView() {
    const plane = this.plane();
    if (this.#cursorShares.some((share) => share < 0 || share > 1)) {
      setView(plane, { ...state.views[plane.name], u: state.cursor[plane.across], v: state.cursor[plane.down] });
    }
  }

  draw() {
    const { frame } = this, { plane } = frame;
    if (!frame.width || !frame.height) return;
    const [right, below] = this.#cursorShares;
    this.cross.style.cssText = `left: ${100 * right}%; top: ${100 * below}%`;
    this.title.textContent = this.isLarge ? this.source.title() : plane.name;
    this.position.textContent = `${"xyz"[plane.normal]} = ${fixed(frame.at, 1)} mm`;
    this.element.ariaLabel = `${plane.name} slice of ${this.source.title()}`;
    this.element.classList.toggle("zoomed", state.views[plane.name].zoom > 1);
    const { cursor, pointer, views, ...looks } = state, wanted = JSON.stringify([frame, looks]);
    if (wanted !== this.#painted) paint(this.canvas, frame, this.source);
    this.#painted = wanted;
  }

  #wheel(event) {
    if (event.timeStamp - pageWheeledAt < 300 || !event.deltaY) return;
    event.preventDefault();
    if (event.ctrlKey || event.metaKey) {
      const notches = Math.max(-1, Math.min(1, event.deltaY / WHEEL_NOTCH));
      return zoomBy(this.plane(), 0.8 ** notches, this.#pointAt(event));
    }
    // A touch pad sends many small turns.
    this.#wheeled += event.deltaMode ? Math.sign(event.deltaY) * WHEEL_NOTCH : event.deltaY;
    if (Math.abs(this.#wheeled) < WHEEL_NOTCH) return;
    stepSlices(this.plane().normal, -Math.sign(this.#wheeled));
    this.#wheeled = 0;
    update({ pointer: this.#pointAt(event) });
  }

  #key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in STEPS) stepSlices(this.plane().normal, STEPS[event.key]);
    else if (event.key in ZOOMS) zoomBy(this.plane(), ZOOMS[event.key]);
    else if (event.key === "0") update({ views: homeViews() });
    else return;
    event.preventDefault();
  }

  #press(event) {
    if (event.button) return;
    this.element.setPointerCapture(event.pointerId);
    this.#drag = { x: event.clientX, y: event.clientY, view: state.views[this.plane().name], moved: false };
  }

  #move(event) {
    if (!this.#drag) return update({ pointer: this.#pointAt(event) });
    const { x, y, view } = this.#drag, { plane, perMm } = this.frame;
    const right = event.clientX - x, down = event.clientY - y;
    this.#drag.moved ||= Math.hypot(right, down) > DRAG_FROM;
    if (this.#drag.moved) {
      setView(plane, { ...view, u: view.u - right / perMm, v: view.v - (plane.downSign * down) / perMm });
    }
  }

  #release(event) {
    if (this.#drag && !this.#drag.moved) {
      const { normal } = this.plane();
      update({ cursor: this.#pointAt(event).map((mm, axis) => (axis === normal ? mm : onSlice(axis, mm))) });
    }
    this.#drag = null;
  }
}
