// What the viewer can show. Each key is also a method of a course.

import { RAMPS, Scale } from "colours.js";
import { data } from "data.js";
import { clamp, short, ticks } from "numbers.js";

const NEW = "totalBed" in data.arms[0].tops ? "New " : "";
// `like` names the quantity whose colour scale is used.
const ALL = {
  dose: { name: "Course dose", unit: "Gy(RBE)", like: "dose" },
  fraction: { name: "One fraction", unit: "Gy(RBE)", like: "fraction", decimals: 3 },
  bed: { name: `${NEW}BED`, unit: "Gy", like: "bed", followsRbeModel: true },
  eqd2: { name: `${NEW}EQD2`, unit: "Gy", like: "eqd2", followsRbeModel: true },
  earlierBed: { name: "Earlier BED", unit: "Gy", like: "totalBed" },
  totalBed: { name: "Total BED", unit: "Gy", like: "totalBed", followsRbeModel: true },
  let: { name: "LET", unit: "keV/µm", like: "let" },
  lowestDose: { name: "Voxel-wise min", unit: "Gy(RBE)", like: "dose", isWorstCase: true },
  highestDose: { name: "Voxel-wise max", unit: "Gy(RBE)", like: "dose", isWorstCase: true },
  highestBed: { name: "Highest BED", unit: "Gy", like: "bed", followsRbeModel: true, isWorstCase: true },
};

// Isodoses are percents of the prescription, where there is one. Other lines are at round values.
function lines(like, top) {
  const factor = { dose: data.fractions, fraction: 1 }[like], highest = data.prescriptions.at(-1);
  if (!factor || !highest) return ticks(0, top, 7).slice(1).map((value) => ({ value, label: short(value) }));
  const line = (dose, percent) => {
    const value = (factor * dose * percent) / 100;
    return { value, label: `${short(value)} (${percent}%${dose === highest ? "" : ` of ${short(factor * dose)}`})` };
  };
  const covering = data.prescriptions.map((dose) => line(dose, 95));
  const lower = [20, 50, 70].map((percent) => line(highest, percent));
  return [...lower.filter(({ value }) => value < 0.9 * covering[0].value), ...covering, line(highest, 107)];
}

function described(key, { like, decimals = 2, ...rest }) {
  const top = Math.max(1e-6, ...data.arms.map((arm) => arm.tops[like]));
  const levels = lines(like, top), reach = top * data.differenceShare;
  return {
    ...rest,
    key,
    decimals,
    scale: new Scale(like === "let" ? RAMPS.let : RAMPS.dose, 0, clamp(levels.at(-1).value, top, 1.1 * top)),
    lines: levels,
    differenceScale: new Scale(RAMPS.difference, -reach, reach),
  };
}

export const quantities = Object.fromEntries(
  Object.entries(ALL)
    .filter(([key]) => data.arms.every((arm) => key in arm.tops || key in arm.fields))
    .map(([key, quantity]) => [key, described(key, quantity)]),
);
