// Every quantity of a course on a raster, as dicom_bridge/plan/volumes.py gives it on a grid.

import { data } from "data.js";
import { unpacked } from "packing.js";
import { Volume, blank } from "volume.js";

const LET_FROM = 0.05; // of the highest course dose
const { alphaBeta, terms, maps } = data.tissues;
let onDoseGrid, onCt;

// Each point's place in `alphaBeta`. A contour may pass between a voxel centre of the dose grid and
// the nearest one of the CT, so such a point is looked up on its own grid.
function tissues(raster) {
  if (!maps) return blank(raster);
  const { plane, us, vs, at } = raster;
  const isOnDoseGrid = [[plane.across, us], [plane.down, vs], [plane.normal, [at]]].every(
    ([axis, positions]) => positions.every((mm) => onDoseGrid.isVoxelCentre(axis, mm)),
  );
  return (isOnDoseGrid ? onDoseGrid : onCt).sample(raster);
}

const usesLet = terms.some(([, xLet, , yLet]) => xLet || yLet);

class Course {
  constructor(arm, fields) {
    Object.assign(this, { name: arm.name, plans: arm.plans, fields });
  }

  // The plan with that number; in an arm without it, the first.
  plan(number) {
    return this.plans.find((plan) => plan.number === number) ?? this.plans[0];
  }

  #sum(raster, field, plans, factor) {
    const total = blank(raster);
    for (const plan of plans) {
      const values = this.fields[`${field} ${plan.number}`].sample(raster), weight = factor(plan);
      for (let k = 0; k < total.length; k++) total[k] += weight * values[k];
    }
    return total;
  }

  dose(raster) {
    return this.#sum(raster, "dose", this.plans, (plan) => data.rbe * plan.fractions);
  }

  fraction(raster, number) {
    return this.#sum(raster, "dose", [this.plan(number)], () => data.rbe);
  }

  // One fraction adds x + y² / (α/β), where x and y are linear in its dose and dose times LET.
  bed(raster) {
    const total = blank(raster), tissue = tissues(raster), none = blank(raster);
    for (const { number, fractions } of this.plans) {
      const dose = this.fields[`dose ${number}`].sample(raster);
      const letDose = usesLet ? this.fields[`letDose ${number}`].sample(raster) : none;
      for (let k = 0; k < total.length; k++) {
        if (!dose[k] && !letDose[k]) continue;
        const factors = terms[tissue[k]], y = factors[2] * dose[k] + factors[3] * letDose[k];
        total[k] += fractions * (factors[0] * dose[k] + factors[1] * letDose[k] + (y * y) / alphaBeta[tissue[k]]);
      }
    }
    return total;
  }

  earlierBed(raster) {
    return this.fields.earlierBed.sample(raster);
  }

  totalBed(raster) {
    const earlier = this.earlierBed(raster);
    return this.bed(raster).map((bed, k) => bed + earlier[k]);
  }

  eqd2(raster) {
    const tissue = tissues(raster);
    return this.bed(raster).map((bed, k) => bed / (1 + 2 / alphaBeta[tissue[k]]));
  }

  // LET is a ratio, which means nothing where there is next to no dose.
  let(raster) {
    const dose = this.dose(raster), least = LET_FROM * data.arms[0].tops.dose;
    const letDose = this.#sum(raster, "letDose", this.plans, (plan) => data.rbe * plan.fractions);
    return letDose.map((value, k) => (dose[k] >= least ? value / dose[k] : NaN));
  }

  lowestDose(raster) {
    return this.fields.lowestDose.sample(raster);
  }

  highestDose(raster) {
    return this.fields.highestDose.sample(raster);
  }

  highestBed(raster) {
    return this.fields.highestBed.sample(raster);
  }
}

export const courses = [];

export async function loadCourses() {
  const load = async (record, kernel) => new Volume(record, await unpacked(record), kernel);
  if (maps) [onDoseGrid, onCt] = [await load(maps.onDoseGrid, "nearest"), await load(maps.onCt, "nearest")];
  for (const arm of data.arms) {
    const loading = Object.entries(arm.fields).map(
      async ([name, record]) => [name, await load(record, data.interpolation)],
    );
    courses.push(new Course(arm, Object.fromEntries(await Promise.all(loading))));
  }
}
