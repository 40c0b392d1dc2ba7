// The layers of one slice: CT, colour wash, isodose lines, contours and labels.
//
// A frame is {plane, at, width, height, perMm, u, v}: a window of so many pixels, centred on u, v.

import { ctNumbers, earlierCtNumbers } from "ct.js";
import { data, structureNamed } from "data.js";
import { freshPen } from "dom.js";
import { isoline, transformed } from "isolines.js";
import { roundStep } from "numbers.js";
import { quantities } from "quantities.js";
import { shapes } from "shapes.js";
import { washFrom } from "sources.js";
import { state } from "state.js";

const WASH_OPACITY = 0.5;
const DOSE_CELL = data.arms[0].plans.length > 10 ? 3 : 2; // pixels

function rasterOf({ plane, at, width, height, perMm, u, v }, cell) {
  const positions = (pixels, centre, sign) =>
    Array.from({ length: Math.ceil(pixels / cell) }, (_, k) => centre + (sign * ((k + 0.5) * cell - pixels / 2)) / perMm);
  return { plane, at, us: positions(width, u, 1), vs: positions(height, v, plane.downSign) };
}

function paintCells(pen, raster, cell, fill) {
  const image = new ImageData(raster.us.length, raster.vs.length);
  fill(image.data);
  const sheet = new OffscreenCanvas(image.width, image.height);
  sheet.getContext("2d").putImageData(image, 0, 0);
  pen.drawImage(sheet, 0, 0, cell * image.width, cell * image.height);
}

function paintCt(pen, frame) {
  const raster = rasterOf(frame, 1), hu = ctNumbers(raster), [level, width] = state.window;
  const green = state.earlierCt ? earlierCtNumbers(raster) : hu; // grey where the two agree
  paintCells(pen, raster, 1, (pixels) => {
    for (let k = 0; k < hu.length; k++) {
      pixels[4 * k] = pixels[4 * k + 2] = 255 * ((hu[k] - level) / width + 0.5);
      pixels[4 * k + 1] = 255 * ((green[k] - level) / width + 0.5);
      pixels[4 * k + 3] = 255;
    }
  });
}

function stroke(pen, path, colour, width, halo) {
  if (halo) Object.assign(pen, { strokeStyle: halo, lineWidth: width + 1.2 }).stroke(path);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width }).stroke(path);
}

function paintDose(pen, frame, source) {
  const quantity = quantities[state.quantity], raster = rasterOf(frame, DOSE_CELL);
  const values = source.values(raster, state.quantity);
  const scale = source.isDifference ? quantity.differenceScale : quantity.scale, least = washFrom(source);
  if (state.wash) {
    paintCells(pen, raster, DOSE_CELL, (pixels) => {
      for (let k = 0; k < values.length; k++) {
        if (!(Math.abs(values[k]) > least)) continue;
        const colour = scale.channels(values[k]);
        for (let c = 0; c < 3; c++) pixels[4 * k + c] = colour[c];
        pixels[4 * k + 3] = 255 * (source.isDifference ? 0.8 : WASH_OPACITY);
      }
    });
  }
  if (source.isDifference) return;
  const toPixels = [DOSE_CELL, 0, 0, DOSE_CELL, DOSE_CELL / 2, DOSE_CELL / 2];
  const line = (value) => transformed(isoline(values, raster.us.length, value), toPixels);
  if (state.lines) for (const { value } of quantity.lines) stroke(pen, line(value), scale.css(value), 1.2);
  if (state.goal?.bound) stroke(pen, line(state.goal.bound), "#fff", 1.2);
}

function paintContours(pen, { plane, at, width, height, perMm, u, v }) {
  const down = plane.downSign * perMm;
  const toPixels = [perMm, 0, 0, down, width / 2 - u * perMm, height / 2 - v * down];
  for (const name of state.shown.toReversed()) {
    const outline = shapes.get(name)?.outline(plane, at);
    if (outline) stroke(pen, transformed(outline, toPixels), structureNamed.get(name).colour, 1.6, "#111");
  }
}

function paintLabels(pen, { plane, width, height, perMm }) {
  Object.assign(pen, { fillStyle: "#e8ecf1", strokeStyle: "#000c", lineWidth: 3, textAlign: "center", textBaseline: "middle" });
  const write = (text, x, y) => {
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
  };
  const places = [[9, height / 2], [width - 9, height / 2], [width / 2, 11], [width / 2, height - 10]];
  places.forEach((place, side) => write(plane.sides[side], ...place));
  if (width < 250) return;
  const mm = roundStep(width / 14 / perMm);
  const ruler = [width - 10 - mm * perMm, height - 9, mm * perMm, 1.5];
  pen.strokeRect(...ruler);
  pen.fillRect(...ruler);
  pen.textAlign = "right";
  write(`${mm} mm`, width - 10, height - 18);
}

export function paint(canvas, frame, source) {
  const pen = freshPen(canvas, frame.width, frame.height);
  paintCt(pen, frame);
  paintDose(pen, frame, source);
  if (state.contours) paintContours(pen, frame);
  paintLabels(pen, frame);
}
