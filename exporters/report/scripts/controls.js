// The viewer's buttons, sliders and fields. Each changes the state, and follows it.

import { data, isComparison } from "data.js";
import { find, html } from "dom.js";
import { quantities } from "quantities.js";
import { PLANES, follow, homeViews, moveAlong, sliceNumber, slicePosition, state, update, zoomBy } from "state.js";

// Level and width, in HU
const WINDOWS = { "Soft tissue": [40, 400], Lung: [-600, 1500], Bone: [400, 1800], Brain: [40, 120], Wide: [0, 2000] };

function buttons(holder, key, choices) {
  for (const [label, value, title = ""] of choices) {
    const button = html("button", { type: "button", title }, label);
    button.addEventListener("click", () => update({ [key]: value }));
    follow([key], () => (button.ariaPressed = state[key] === value));
    holder.append(button);
  }
}

function menu(select, choices, choose) {
  select.append(...choices.map(([label, value]) => html("option", { value }, label)));
  select.addEventListener("change", () => choose(select.value));
  return select;
}

function volumeControls() {
  const choice = ({ name, key, isWorstCase }) => [name, key, isWorstCase ? "Of the course, in any scenario" : ""];
  buttons(find("#quantity"), "quantity", Object.values(quantities).map(choice));
  const plans = data.arms[0].plans.map(({ number }) => [`Plan ${number}`, number]);
  const plan = menu(find("#plan"), plans, (number) => update({ plan: Number(number), quantity: "fraction" }));
  follow(["plan", "quantity"], () => {
    plan.value = state.plan;
    plan.hidden = plans.length === 1 || state.quantity !== "fraction";
  });
  if (!isComparison) return;
  document.querySelectorAll("#arms select").forEach((select, place) => {
    const arms = data.arms.map(({ name }, number) => [name, number]);
    menu(select, arms, (number) => update({ arms: state.arms.with(place, Number(number)) }));
    follow(["arms"], () => (select.value = state.arms[place]));
  });
}

function layerControls() {
  for (const key of ["wash", "lines", "contours", ...(data.earlierCt ? ["earlierCt"] : [])]) {
    const box = find(`#show-${key}`);
    box.addEventListener("change", () => update({ [key]: box.checked }));
    follow([key], () => (box.checked = state[key]));
  }
  const threshold = find("#threshold");
  threshold.addEventListener("input", () => update({ threshold: threshold.value / 100 }));
  follow(["threshold"], () => (threshold.value = 100 * state.threshold));
  const windows = Object.keys(WINDOWS).map((name) => [name, name]);
  menu(find("#window"), windows, (name) => update({ window: WINDOWS[name] })).hidden = !data.ct;
}

function placeControls() {
  buttons(find("#plane"), "large", PLANES.map((plane) => [plane.name, plane]));
  find("#zoom-in").addEventListener("click", () => zoomBy(state.large, 1.5));
  find("#zoom-out").addEventListener("click", () => zoomBy(state.large, 1 / 1.5));
  find("#fit").addEventListener("click", () => update({ views: homeViews() }));
  const slider = find("#slice");
  slider.addEventListener("input", () => moveAlong(state.large.normal, slicePosition(state.large.normal, slider.value)));
  follow(["cursor", "large"], () => {
    const axis = state.large.normal;
    slider.max = data.slices.size[axis] - 1;
    slider.value = sliceNumber(axis, state.cursor[axis]);
  });
  document.querySelectorAll("#point input").forEach((field, axis) => {
    field.addEventListener("change", () => {
      moveAlong(axis, Number.isFinite(field.valueAsNumber) ? field.valueAsNumber : state.cursor[axis]);
    });
    follow(["cursor", "pointer"], () => {
      if (!state.pointer || field !== document.activeElement) {
        field.value = Number((state.pointer ?? state.cursor)[axis].toFixed(state.pointer ? 1 : 2));
      }
    });
  });
}

export function startControls() {
  volumeControls();
  layerControls();
  placeControls();
}
