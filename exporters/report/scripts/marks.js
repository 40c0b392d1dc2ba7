// The goals' marks on a histogram. One that would cover another moves aside, on a stem.

import { structureNamed } from "data.js";
import { svg } from "dom.js";

const ROOM = 13; // pixels between the centres of two marks
const OUTLINES = { most: "M-5.5-4.5H5.5L0 5Z", least: "M-5.5 4.5H5.5L0-5Z", mean: "M0-5.5 5.5 0 0 5.5-5.5 0Z" };

// The free place that is nearest to where a mark belongs: straight above or below it, if possible.
function freePlace({ left, right, top, bottom }, taken, x, y) {
  const isFree = ([a, b]) => a >= left - 1 && a <= right + 1 && b >= top - 1 && b <= bottom + 1
    && taken.every(([c, d]) => Math.max(Math.abs(a - c), Math.abs(b - d)) >= ROOM - 0.01);
  const outwards = (reach, step) =>
    Array.from({ length: 2 * (reach / step) + 1 }, (_, k) => step * Math.ceil(k / 2) * (k % 2 ? -1 : 1));
  for (const aside of outwards(right - left, ROOM)) {
    const place = outwards((bottom - top) / 3, 1).map((above) => [x + aside, y + above]).find(isFree);
    if (place) return place;
  }
  return [x, y];
}

// A bound on the mean is no point of the curve, so it sits on the chart's upper edge.
export function drawMarks(chart, marks) {
  const taken = [], stems = svg("g");
  chart.root.append(stems);
  for (const { structure, kind, level, percent, says } of marks) {
    const { colour } = structureNamed.get(structure), x = chart.x(level);
    const y = percent === null ? chart.box.top : chart.y(percent);
    const [a, b] = freePlace(chart.box, taken, x, y);
    taken.push([a, b]);
    if (a !== x || b !== y) stems.append(svg("path", { class: "stem", d: `M${x} ${y}L${a} ${b}` }));
    const attributes = { class: "mark", d: OUTLINES[kind], transform: `translate(${a} ${b})`, fill: colour };
    chart.root.append(svg("path", attributes, svg("title", {}, `${structure}: ${says}`)));
  }
}
