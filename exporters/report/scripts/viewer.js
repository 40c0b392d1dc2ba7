// The slice viewer: its panes, and the way from a goal to its worst point.

import { courses } from "course.js";
import { data } from "data.js";
import { find, html } from "dom.js";
import { fixed } from "numbers.js";
import { Pane } from "pane.js";
import { quantities } from "quantities.js";
import { sources } from "sources.js";
import { PLANES, follow, state, update } from "state.js";
import { pointRaster } from "volume.js";

// Without the worst-case volumes, the nominal one is the nearest.
const NOMINAL = { highestBed: "bed", highestDose: "dose", lowestDose: "dose" };
const AGREES = 0.005; // as a share of the goal's figure

function followGoal(arm, goal) {
  update({
    goal: { ...goal, arm },
    cursor: goal.point,
    pointer: null,
    quantity: goal.quantity in quantities ? goal.quantity : NOMINAL[goal.quantity],
    plan: (arm === 0 && goal.plan) || state.plan,
    arms: state.arms.includes(arm) ? state.arms : [0, arm || state.arms[1]],
    shown: data.structures.map(({ name }) => name).filter((name) => name === goal.structure || state.shown.includes(name)),
  });
  find("#slices").scrollIntoView();
  find(".pane.large").focus({ preventScroll: true });
}

// The goal's figure beside the volume's value at the cross, and why the two differ if they do.
function agreement(goal) {
  const { key, unit, decimals } = quantities[state.quantity];
  const value = courses[goal.arm][key](pointRaster(goal.point), goal.plan)[0];
  const text = (number) => `${fixed(number, decimals)} ${unit}`;
  const both = ` In this volume, the figure is ${text(goal.figure)}, and the cross has ${text(value)}`;
  if (Math.abs(value - goal.figure) <= AGREES * goal.figure) return `${both}.`;
  const reasons = [
    ...goal.reasons,
    ...(key === goal.quantity ? [] : ["the slices show the dose without errors"]),
    "the slices interpolate the dose grid, while the figure is computed at the points themselves",
  ];
  return `${both}. They differ because ${reasons.join("; and ")}.`;
}

function describeGoal() {
  const { goal } = state, note = find("#followed");
  note.hidden = !goal;
  if (!goal) return;
  const { name, plans } = data.arms[goal.arm];
  note.textContent = [
    `${name && `${name}, `}${goal.structure}, ${goal.name} is ${goal.reached}: the cross is on its ${goal.extreme} point`,
    goal.plan && plans.length > 1 ? ` in plan ${goal.plan}` : "",
    goal.scenario ? ` (scenario: ${goal.scenario}).` : ".",
    agreement(goal),
    goal.bound ? " The white line is the bound." : "",
  ].join("");
}

export function startViewer() {
  const small = (place) => () => PLANES.filter((plane) => plane !== state.large)[place];
  const columns = sources.map((source) => [
    new Pane(source, () => state.large, true),
    new Pane(source, small(0), false),
    new Pane(source, small(1), false),
  ]);
  const holder = find("#panes"), draw = () => columns.flat().forEach((pane) => pane.draw());
  holder.append(...columns.map((panes) => html("div", { class: "column" }, ...panes.map((pane) => pane.element))));
  follow(["cursor"], () => columns[0].forEach((pane) => pane.keepCursorInView()));
  follow(Object.keys(state).filter((key) => key !== "pointer"), draw);
  follow(["goal"], describeGoal);
  new ResizeObserver(draw).observe(holder);
  matchMedia("print").addEventListener("change", draw);

  for (const place of document.querySelectorAll("[data-goal]")) {
    const arm = Number(place.dataset.arm);
    place.addEventListener("click", () => followGoal(arm, data.arms[arm].goals[place.dataset.goal]));
  }
}
