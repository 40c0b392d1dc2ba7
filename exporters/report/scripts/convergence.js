import { Chart, DASHES, onWidth } from "chart.js";
import { data } from "data.js";
import { find } from "dom.js";

function draw(figure, valueOf, axisFor) {
  const steps = data.arms.map(({ history }) => history.map((point) => point.iteration));
  const values = data.arms.map(({ history }) => history.map(valueOf));
  const across = { label: "Iteration", low: 0, high: Math.max(10, ...steps.flat()) };
  const chart = new Chart(figure, across, axisFor(values.flat()), 210);
  values.forEach((series, arm) => chart.line(steps[arm], series, "#1c5fa8", DASHES[arm]));
}

function decades(exponents) {
  const low = Math.floor(Math.min(0, ...exponents)), high = Math.ceil(Math.max(1, ...exponents));
  const ticks = Array.from({ length: high - low + 1 }, (_, k) => low + k);
  return { label: "% of prescription", low, high, ticks, text: (exponent) => Number(`1e${exponent}`) };
}

export function startConvergence() {
  if (!find("#residual")) return;
  const both = () => {
    const residual = (point) => Math.log10(100 * Math.max(point.primal_residual, point.dual_residual, 1e-5));
    draw(find("#residual"), residual, decades);
    draw(find("#miss"), (point) => 100 * Math.max(0, point.worst_miss), (misses) => (
      { label: "Missed by, %", low: 0, high: 1.05 * Math.max(1, ...misses) }
    ));
  };
  both();
  onWidth(find("#solver"), both);
}
