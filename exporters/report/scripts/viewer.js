// The slice viewer: its panes, and the way from a goal to its worst point.

import { data } from "data.js";
import { find, html } from "dom.js";
import { Pane } from "pane.js";
import { quantities } from "quantities.js";
import { sources } from "sources.js";
import { PLANES, follow, state, update } from "state.js";

function followGoal(arm, goal) {
  // Without the worst-case volumes, the nominal one is the nearest.
  const nominal = goal.quantity === "highestBed" ? "bed" : "fraction";
  update({
    goal: { ...goal, arm },
    cursor: goal.point,
    pointer: null,
    quantity: goal.quantity in quantities ? goal.quantity : nominal,
    plan: (arm === 0 && goal.plan) || state.plan,
    arms: state.arms.includes(arm) ? state.arms : [0, arm || state.arms[1]],
    shown: data.structures.map(({ name }) => name).filter((name) => name === goal.structure || state.shown.includes(name)),
  });
  find("#slices").scrollIntoView();
  find(".pane.large").focus({ preventScroll: true });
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
    goal.plan && state.quantity !== "fraction" ? " The slices show the whole course." : "",
    data.interpolation === "cubic" ? " The slices interpolate the dose grid, and may show less of an extreme." : "",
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
