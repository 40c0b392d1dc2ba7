// Making elements. Text reaches the page only as text nodes, never as markup.

export const find = (selector, within = document) => within.querySelector(selector);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const swatch = (colour) => html("i", { class: "swatch", style: `--colour: ${colour}` });

// Canvas pixels to a layout pixel: enough for print and dense screens.
export const SHARPNESS = 2;

// Clears a canvas, and gives a pen that draws on it in layout pixels.
export function freshPen(canvas, width, height) {
  canvas.width = SHARPNESS * width;
  canvas.height = SHARPNESS * height;
  const pen = canvas.getContext("2d");
  pen.scale(SHARPNESS, SHARPNESS);
  return Object.assign(pen, { font: "11px system-ui, sans-serif", lineCap: "round", lineJoin: "round" });
}
