"""Dose for the slice viewer, on the dose grid.

The page interpolates each plan's dose and only then forms BED. At the dose grid's voxels, its
values are those of the exported volumes.
"""

from collections.abc import Mapping

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.dose.field import Field
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.volumes import CourseVolumes
from exporters.report.packing import JsonObject, box_round, geometry, packed, part

_MOST_STEPS, _FEWEST_STEPS = 2**15, 2**8


def arm_fields(plan_set: PlanSet, volumes: CourseVolumes) -> dict[str, Floats]:
    """The volumes from which the page makes all others, by the names that it knows them by."""
    fields: dict[str, Floats | None] = {
        "lowestDose": volumes.lowest_dose,
        "highestDose": volumes.highest_dose,
        "highestBed": volumes.highest_bed,
        "earlierBed": volumes.earlier_bed,
    }
    for plan in plan_set.plans:
        fields[f"dose {plan.number}"] = plan.physical_dose
        fields[f"letDose {plan.number}"] = plan.let_dose
    return {name: values for name, values in fields.items() if values is not None}


def field_records(
    arms: Mapping[str, Mapping[str, Floats]], grid: Grid, characters: int
) -> dict[str, dict[str, JsonObject]]:
    """Each field where it is not zero, in steps as fine as fit into so many characters in all."""
    used = {
        (arm, name): max(1, int(np.count_nonzero(values)))
        for arm, fields in arms.items()
        for name, values in fields.items()
    }
    records: dict[str, dict[str, JsonObject]] = {arm: {} for arm in arms}
    steps, voxels_left = _MOST_STEPS, sum(used.values())
    for (arm, name), voxels in used.items():
        field = Field(grid, arms[arm][name])
        box = field.box_of(field.grid)
        values, share = field.on(field.grid)[box], characters * voxels / voxels_left
        while True:
            scale = float(values.max()) / steps or 1.0
            record = packed(np.rint(values / scale), 3)
            if len(record["data"]) <= share or steps == _FEWEST_STEPS:
                break
            steps //= 2
        records[arm][name] = (
            geometry(part(field.grid, box)) | record | {"scale": scale, "steps": steps}
        )
        if len(record["data"]) < 0.7 * share:
            steps = min(_MOST_STEPS, 2 * steps)
        characters, voxels_left = characters - len(record["data"]), voxels_left - voxels
    return records


def tissue_record(plan_set: PlanSet, volumes: CourseVolumes, ct_grid: Grid) -> JsonObject:
    """Each alpha/beta with its terms of BED and, if it varies, where it holds on both grids."""
    biology = plan_set.protocol.biology
    values = list(dict.fromkeys([biology.alpha_beta, *biology.structure_alpha_beta.values()]))

    def numbered(alpha_beta: Floats, grid: Grid) -> JsonObject:
        codes = np.zeros(grid.shape, np.uint8)
        for number, value in enumerate(values[1:], 1):
            codes[alpha_beta == np.float32(value)] = number
        return geometry(grid) | packed(codes, 1)

    maps = None
    if isinstance(volumes.alpha_beta, np.ndarray):
        named = {n: plan_set.case.anatomy.find(n)[0] for n in plan_set.protocol.structures}
        corners = np.concatenate([b for s in named.values() if (b := s.bounds_mm()) is not None])
        grid = part(ct_grid, box_round(ct_grid, np.array([corners.min(0), corners.max(0)])))
        masks = {name: structure.mask(grid) for name, structure in named.items()}
        maps = {
            "onDoseGrid": numbered(volumes.alpha_beta, volumes.grid),
            "onCt": numbered(biology.alpha_beta_map(masks, grid.shape), grid),
        }
    terms = [np.array(biology.coefficients(value), float).ravel().tolist() for value in values]
    return {"alphaBeta": values, "terms": terms, "maps": maps}
