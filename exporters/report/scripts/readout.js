// Beside the slices: the values at the pointer, and the key to the colours.

import { ctNumbers } from "ct.js";
import { data, isComparison } from "data.js";
import { find, html, swatch } from "dom.js";
import { colourBar } from "legends.js";
import { fixed, short } from "numbers.js";
import { quantities } from "quantities.js";
import { sources, washFrom } from "sources.js";
import { follow, state } from "state.js";
import { pointRaster } from "volume.js";

function showValues() {
  const raster = pointRaster(state.pointer ?? state.cursor);
  const number = (text) => html("td", { class: "n" }, text);
  const rows = Object.values(quantities).map(({ key, name, unit, decimals }) => html(
    "tr",
    { "data-quantity": key, class: key === state.quantity ? "chosen" : "" },
    html("th", {}, key === "fraction" ? `Fraction, plan ${state.plan}` : name),
    ...sources.map((source) => number(fixed(source.values(raster, key)[0], decimals))),
    html("td", { class: "unit" }, unit),
  ));
  if (isComparison) {
    rows.unshift(html("tr", {}, html("td"), ...sources.map((source) => html("th", { class: "n" }, source.name())), html("td")));
  } else if (data.ct) {
    const hu = `≈ ${fixed(5 * Math.round(ctNumbers(raster)[0] / 5), 0)}`;
    rows.push(html("tr", { "data-quantity": "ct" }, html("th", {}, "CT"), number(hu), html("td", { class: "unit" }, "HU")));
  }
  find("#values").replaceChildren(...rows);
  find("#where").textContent = state.pointer ? "Under the pointer" : "At the cross";
}

function showKey() {
  const { scale, differenceScale, lines, unit } = quantities[state.quantity];
  const bars = [colourBar(scale, unit), ...(isComparison ? [colourBar(differenceScale, "difference")] : [])];
  find("#scales").replaceChildren(...bars);
  find("#wash-from").textContent = `${short(washFrom(sources[0]))} ${unit}`
    + (isComparison ? `; difference ±${short(washFrom(sources.at(-1)))}` : "");
  find("#lines").replaceChildren(...lines.map(({ value, label }) => html("span", {}, swatch(scale.css(value)), label)));
  find("#lines").hidden = !state.lines;
}

export function startReadout() {
  follow(["cursor", "pointer", "quantity", "plan", "arms"], showValues);
  follow(["quantity", "threshold", "lines"], showKey);
}
