// What the reader has chosen. All parts of the page change it through `update`, and follow it.

import { data } from "data.js";
import { clamp } from "numbers.js";

// `sides` are the patient's directions at the left, right, top and bottom, whichever way they lay.
export const PLANES = [
  { name: "Axial", normal: 2, across: 0, down: 1, downSign: 1, sides: "RLAP" },
  { name: "Coronal", normal: 1, across: 0, down: 2, downSign: -1, sides: "RLSI" },
  { name: "Sagittal", normal: 0, across: 1, down: 2, downSign: -1, sides: "APSI" },
];

// The CT's slices, along any axis
const { first, step, size } = data.slices;
export const sliceNumber = (axis, mm) => (mm - first[axis]) / step[axis];
export const slicePosition = (axis, number) => first[axis] + step[axis] * clamp(Math.round(number), 0, size[axis] - 1);
export const onSlice = (axis, mm) => slicePosition(axis, sliceNumber(axis, mm));

export function homeViews() {
  const centre = data.home[0].map((low, axis) => (low + data.home[1][axis]) / 2);
  const view = ({ name, across, down }) => [name, { zoom: 1, u: centre[across], v: centre[down] }];
  return Object.fromEntries(PLANES.map(view));
}

export const state = {
  cursor: data.start.map((mm, axis) => onSlice(axis, mm)),
  pointer: null,
  large: PLANES[0],
  views: homeViews(),
  quantity: "dose",
  plan: data.arms[0].plans[0].number,
  arms: data.arms.slice(0, 2).map((_, number) => number),
  window: [40, 400], // level and width, in HU
  threshold: 0.1, // of the colour scale
  wash: true,
  lines: true,
  contours: true,
  earlierCt: Boolean(data.earlierCt),
  shown: data.structures.filter((structure) => structure.shown).map((structure) => structure.name),
  goal: null, // the one that was followed to the cursor
};

const followers = [];

// Calls `follower` now, and whenever one of the keys changes.
export function follow(keys, follower) {
  followers.push({ keys, follower });
  follower();
}

export function update(changes) {
  if (["cursor", "quantity", "plan", "arms"].some((key) => key in changes)) changes = { goal: null, ...changes };
  Object.assign(state, changes);
  for (const { keys, follower } of followers) if (keys.some((key) => key in changes)) follower();
}

export const moveAlong = (axis, mm) => update({ cursor: state.cursor.with(axis, mm), pointer: null });

// From between two slices, the first step goes to the nearer one in that direction.
export function stepSlices(axis, steps) {
  const number = sliceNumber(axis, state.cursor[axis]);
  const from = steps > 0 ? Math.floor(number + 1e-3) : Math.ceil(number - 1e-3);
  moveAlong(axis, slicePosition(axis, from + steps));
}

export const setView = (plane, view) => update({ views: { ...state.views, [plane.name]: view } });

// Zooms a plane about a point, which stays where it is on the screen.
export function zoomBy(plane, factor, about = state.cursor) {
  const { zoom, u, v } = state.views[plane.name], next = clamp(zoom * factor, 0.4, 30);
  const towards = (mm, axis) => about[axis] + ((mm - about[axis]) * zoom) / next;
  setView(plane, { zoom: next, u: towards(u, plane.across), v: towards(v, plane.down) });
}
