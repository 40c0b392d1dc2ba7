// The plan set's histograms: dose and BED of the course, and single fractions in each target.

import { Chart, DASHES, onWidth } from "chart.js";
import { data, isComparison, structureNamed } from "data.js";
import { find, html, swatch } from "dom.js";
import { drawMarks } from "marks.js";
import { fixed } from "numbers.js";
import { follow, state } from "state.js";

const MOST_TIP_ROWS = 16;
const OF_COURSE = [
  ["dose", "Course dose", "Gy(RBE)"],
  ["bed", "Cumulative BED", "Gy"],
  ["earlier_bed", "Earlier BED", "Gy"],
  ["total_bed", "Total BED", "Gy"],
];
const all = data.arms.flatMap(({ histograms }, arm) => histograms.map((histogram) => ({ ...histogram, arm })));

// `percents` at any level, for levels that ascend.
function percentAt(levels, percents, level) {
  const next = levels.findIndex((edge) => edge > level);
  if (next <= 0) return next ? 0 : percents[0];
  const share = (level - levels[next - 1]) / (levels[next] - levels[next - 1]);
  return percents[next - 1] + share * (percents[next] - percents[next - 1]);
}

// A row for each label, with a column for each arm that has it.
function tip(curves, marks, chart, unit, level) {
  const cell = (curve) => {
    if (!curve) return html("td");
    const at = (percents) => fixed(percentAt(curve.levels, percents, level), 1);
    const band = curve.lowest && !isComparison ? [html("small", {}, ` (${at(curve.lowest)} to ${at(curve.highest)})`)] : [];
    return html("td", { class: "n" }, `${at(curve.percent)}%`, ...band);
  };
  const labels = [...new Set(curves.map(({ label }) => label))];
  const byArm = curves.some((curve) => curves.some((other) => other.label === curve.label && other.arm !== curve.arm));
  const rows = labels.map((label) => {
    const labelled = curves.filter((curve) => curve.label === label);
    const cells = byArm ? data.arms.map((_, arm) => labelled.find((curve) => curve.arm === arm)) : labelled;
    return html("tr", {}, html("th", {}, swatch(labelled[0].colour), label), ...cells.map(cell));
  });
  const columns = Math.ceil(rows.length / MOST_TIP_ROWS), length = Math.ceil(rows.length / columns);
  const tables = Array.from({ length: columns }, (_, k) => html(
    "table",
    {},
    ...(byArm ? [html("tr", {}, html("td"), ...data.arms.map(({ name }) => html("th", { class: "n" }, name)))] : []),
    ...rows.slice(k * length, (k + 1) * length),
  ));
  const near = marks.filter((mark) => Math.abs(chart.x(mark.level) - chart.x(level)) < 7);
  return [
    html("b", {}, `At least ${fixed(level, chart.across.high < 20 ? 3 : 1)} ${unit}`),
    html("div", { class: "tables" }, ...tables),
    ...near.map(({ structure, says }) => html("p", {}, `Goal: ${structure}, ${says}`)),
  ];
}

function draw(figure, curves, marks, { label, unit, low = 0 }) {
  const end = ({ levels, percent, highest }) => levels[Math.min(levels.length - 1, (highest ?? percent).findLastIndex(Boolean) + 1)];
  const high = Math.max(low + 1e-3, ...curves.map(end), ...marks.map(({ level }) => level));
  const across = { label: `${label}, ${unit}`, low, high: high + 0.03 * (high - low) };
  const chart = new Chart(figure, across, { label: "Volume, %", low: 0, high: 106 });
  const banded = curves.filter((curve) => curve.lowest && curve.arm === 0);
  for (const curve of banded) {
    chart.band(curve.levels, curve.lowest, curve.highest, curve.colour, curve.plan ? 0.3 / Math.max(2, banded.length) : 0.16);
  }
  for (const curve of curves.toReversed()) {
    chart.line(curve.levels, curve.percent, curve.colour, curve.excludesTargets && !isComparison ? DASHES[1] : DASHES[curve.arm]);
  }
  drawMarks(chart, marks);
  chart.onPointer((level) => tip(curves, marks, chart, unit, level));
}

function drawCourse() {
  for (const [quantity, label, unit] of OF_COURSE.filter(([name]) => find(`#histogram-${name}`))) {
    const curves = state.shown
      .flatMap((name) => all.filter((histogram) => histogram.structure === name && histogram.quantity === quantity))
      .map((histogram) => ({
        ...histogram,
        label: histogram.structure + (histogram.excludesTargets ? " outside targets" : ""),
        colour: structureNamed.get(histogram.structure).colour,
      }));
    const marks = data.marks.filter((mark) => mark.quantity === quantity && state.shown.includes(mark.structure));
    draw(find(`#histogram-${quantity}`), curves, marks, { label, unit });
  }
}

function drawFractions() {
  for (const figure of document.querySelectorAll("figure[data-target]")) {
    const belongs = (histogram) => histogram.structure === figure.dataset.target && histogram.quantity === "fraction";
    const curves = all.filter(belongs).map((histogram) => ({
      ...histogram,
      label: histogram.arm ? data.arms[histogram.arm].name : `Plan ${histogram.plan}`,
      colour: histogram.arm ? "#1d2733" : data.arms[0].plans.find(({ number }) => number === histogram.plan).colour,
    }));
    // The shoulder and the fall are what matters, so the axis starts short of them.
    const shoulder = ({ levels, percent, lowest }) => levels[Math.max(0, (lowest ?? percent).findIndex((value) => value < 99.5))];
    const marks = data.marks.filter(belongs);
    const low = 0.95 * Math.min(...curves.map(shoulder), ...marks.map(({ level }) => level));
    draw(figure, curves, marks, { label: "Dose in one fraction", unit: "Gy(RBE)", low });
  }
}

export function startHistograms() {
  if (!find("#histogram-dose")) return;
  follow(["shown"], drawCourse);
  drawFractions();
  onWidth(find("#histograms"), () => [drawCourse, drawFractions].forEach((again) => again()));
}
