// What the viewer's columns show: one course, or two and their difference.

import { courses } from "course.js";
import { isComparison } from "data.js";
import { find } from "dom.js";
import { quantities } from "quantities.js";
import { state } from "state.js";

const { rbeModel } = find("#slices").dataset; // if it is a variable one

function ofArm(place) {
  const course = () => courses[state.arms[place]];
  let latest = {};
  return {
    name: () => course().name,
    title() {
      const { name, followsRbeModel } = quantities[state.quantity];
      return [
        isComparison ? `${course().name}: ${name}` : name,
        state.quantity === "fraction" ? ` of plan ${course().plan(state.plan).number}` : "",
        followsRbeModel && rbeModel ? ` (${rbeModel})` : "",
      ].join("");
    },
    values(raster, key) {
      // The difference asks for the rasters that the two arms have just drawn.
      const asked = JSON.stringify([state.arms[place], key, state.plan, raster]);
      if (latest.asked !== asked) latest = { asked, values: course()[key](raster, state.plan) };
      return latest.values;
    },
  };
}

function difference(a, b) {
  return {
    isDifference: true,
    name: () => "Difference",
    title: () => `${a.name()} minus ${b.name()}`,
    values(raster, key) {
      const other = b.values(raster, key);
      return a.values(raster, key).map((value, k) => value - other[k]);
    },
  };
}

const arms = state.arms.map((_, place) => ofArm(place));
export const sources = isComparison ? [...arms, difference(...arms)] : arms;

// The colour wash starts at this value; in a difference, at this size.
export function washFrom(source) {
  const { scale, differenceScale } = quantities[state.quantity];
  return state.threshold * (source.isDifference ? differenceScale : scale).high;
}
