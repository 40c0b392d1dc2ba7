"""Seeded patients and protocols whose limits are known to be within reach, or known not to be.

    python -m benchmarks.generated [--first SEED] [--count N] [--impossible] [--fine]

Each patient is first planned with its organs spared. The limits are then set 3% above that plan's
figures, and the sparing is taken out. An impossible limit is on a part of the target, and is under
what coverage leaves there. It needs no reference data. The settings were tuned on seeds below 100.
"""

import argparse
import statistics
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from benchmarks.measuring import print_table
from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.preparation import prepare
from dicom_bridge.plan.start import Start
from importers.anatomy import AnatomyChoice
from importers.inputs import Inputs
from importers.protocol.resolve import resolve_protocol
from importers.protocol.text import ProtocolText
from multi_impt.phantom import cell
from multi_impt.pipeline import assemble
from optimizer import planning
from optimizer.problem.task import Task
from optimizer.settings import Settings

ROOM = 1.03
VOXEL_MM, FINE_VOXEL_MM = 3.0, 1.0  # on the fine grid, the solver sees only samples of the points
IMPOSSIBLE = "Overlap"
# The body's half axes in mm, and the HU of what lies in it
_SITES = {
    "head": ((70, 85), (900, -1000)),
    "neck": ((60, 60), (700, -1000)),
    "thorax": ((140, 100), (-750, 400)),
    "pelvis": ((160, 105), (600, 300)),
}
_ORGANS = "Near", "Far"

Tables = dict[str, Any]


def _patient(
    random: np.random.Generator, site: str, levels: int, voxel_mm: float
) -> dict[str, Any]:
    (wide, tall), inserts = _SITES[site]
    step = random.uniform(2.5, 3.5, 3) * (voxel_mm / VOXEL_MM)
    radii = random.uniform(10, 26, 3)
    reaches = np.array([wide + 8, tall + 8, radii[2] + 36])
    axes = [mm * np.arange(-n, n + 1) for mm, n in zip(step, reaches // step, strict=True)]
    x, y, z = np.meshgrid(*axes)

    def blob(centre: Floats, half: Floats) -> Mask:
        parts = zip((x, y, z), centre, half, strict=True)
        return (
            np.sum([((coordinate - at) / size) ** 2 for coordinate, at, size in parts], axis=0) <= 1
        )

    def beside(distance_mm: float) -> Floats:
        turn = random.uniform(0, 2 * np.pi)
        return centre + (radii + distance_mm) * [np.cos(turn), np.sin(turn), 0]

    body = blob(np.zeros(3), np.array([wide, tall, np.inf]))
    centre = random.uniform(-0.3, 0.3, 3) * [wide, tall, 0]
    hu = np.zeros(body.shape)
    for value in inserts:
        size = 3 if value == -750 else 1
        hu[blob(beside(random.uniform(10, 25)), size * random.uniform(6, 16, 3))] = value
    near = blob(beside(random.uniform(4, 12)), random.uniform((8, 8, 15), (16, 16, 40)))
    target = blob(centre, radii) & body & ~(near & (random.random() < 0.5))
    hu[target] = 40
    masks = {
        "Target": target,
        "Low": blob(beside(-4), random.uniform(10, 20, 3)) & body & ~near & (levels > 1),
        "Near": near & body,
        "Far": blob(beside(random.uniform(15, 25)), random.uniform(10, 25, 3)) & body & ~target,
        IMPOSSIBLE: target & (x >= np.percentile(x[target], 65)),
        "Body": body,
    }
    cst = [
        cell(float(k), name, "OAR" if name in (*_ORGANS, "Body") else "TARGET", voxels, {}, [])
        for k, (name, mask) in enumerate(masks.items())
        if (voxels := np.flatnonzero(mask.ravel("F"))[:, None] + 1.0).size
    ]
    ct = dict(zip("xyz", axes, strict=True)) | {
        "resolution": dict(zip("xyz", step, strict=True)),
        "cubeDim": np.array(body.shape, float),
        "cubeHU": np.where(body, hu, -1000),
    }
    return {"ct": ct, "cst": np.concatenate(cst)}


def _lenient_protocol(random: np.random.Generator, levels: int) -> Tables:
    fractions, dose = [(35, 2.0), (30, 1.8), (15, 3.0), (5, 8.0), (3, 15.0)][random.integers(5)]
    beams = int(random.choice([1, 2, 2, 3, 3, 4, 4, 6, 8, 12, 24]))
    gantry = np.sort(random.choice(24, beams, replace=False)) * 15.0
    plans = min(int(random.integers(1, 7)), fractions, max(1, beams // 2))
    doses = {"Target": dose, "Low": round(dose * random.uniform(0.7, 0.9), 2)}
    tables: Tables = {
        "fractions": fractions,
        "max_dose_outside": 140,
        "target": [
            {"structure": name, "dose_per_fraction": level, "max_dose": 140 * dose / level}
            for name, level in list(doses.items())[:levels]
        ],
        "plan": [{"gantry": gantry[first::plans].tolist()} for first in range(plans)],
        "beams": {"spot_spacing_mm": float(random.choice([5, 6, 7]))},
        "biology": {"alpha_beta": float(random.choice([2, 3, 10]))},
        "delivery": {"min_spot_protons": float(random.choice([0, 1e6, 2e6])) * dose},
        "spare": [{"structure": name, "weight": random.uniform(0.3, 3)} for name in _ORGANS],
        "limit": [
            {"structure": name, "bed": 999} | limit
            for name in _ORGANS
            for limit in random.permutation(
                np.array([{"kind": "max"}, {"kind": "mean"}, {"kind": "volume", "volume": 20}])
            )[: random.integers(1, 4)]
        ],
    }
    if random.random() < 0.2:
        tables["biology"]["rbe_model"] = "mcnamara"
    if random.random() < 0.4:
        tables["robustness"] = {"setup_mm": random.uniform(2, 4), "range_percent": 3}
    return tables


def plan(case: Case, tables: Tables, settings: Settings, start: Start | None = None) -> PlanSet:
    protocol = resolve_protocol(ProtocolText("generated", tables), case, [])
    model = DoseModel(prepare(case, protocol, []), protocol.robustness)
    outcome = planning.optimise(Task(model, protocol, settings), lambda _: None, start)
    return assemble(model, protocol, outcome.plans, (), outcome.run, outcome.choice)


def _just_above(tables: Tables, known: PlanSet) -> Tables:
    """A limit that the known plan leaves next to no dose in is not set lower than 1% of the
    target's BED."""
    reached = {(goal.structure, goal.kind): ROOM * goal.reached for goal in known.goals}
    least = 0.01 * known.structures[0].mean_bed
    tight = {key: value for key, value in tables.items() if key != "spare"}
    tight["limit"] = [
        limit | {"bed": max(reached[limit["structure"], limit["kind"]], least)}
        for limit in tables["limit"]
    ]
    maxima = "max_dose", "robust_max_dose"
    tight["target"] = [
        target
        | {k: max(reached[name, k], 101) for k in maxima if (name, k) in reached}
        for target in tables["target"]
        if (name := target["structure"])
    ]  # fmt: skip
    for kind, key in (("max", "max_dose_outside"), ("robust_max", "robust_max_dose_outside")):
        if ("Outside targets", f"{kind}_outside") in reached:
            tight[key] = reached["Outside targets", f"{kind}_outside"]
    return tight


@dataclass(frozen=True, eq=False)
class Generated:
    about: str
    case: Case
    tables: Tables
    lenient: Tables  # of the known plan
    impossible: tuple[int, Tables]  # a limit, and its place among the others
    start: Start | None = None

    def with_looser_limit(self) -> "Generated":
        """Its first limit is 5% higher, and it starts from the plans for the old one."""
        (first, *others), run = (
            self.tables["limit"],
            plan(self.case, self.tables, Settings()).solver,
        )
        limits = [first | {"bed": 1.05 * first["bed"]}, *others]
        return replace(self, tables=self.tables | {"limit": limits}, start=run.end if run else None)

    def with_impossible_limit(self) -> "Generated":
        (place, limit), limits = self.impossible, self.tables["limit"]
        return replace(
            self, tables=self.tables | {"limit": [*limits[:place], limit, *limits[place:]]}
        )

    def with_beams_to_choose(self) -> "Generated":
        """As many for each plan as the known ones have."""
        tables = dict(self.tables)
        plans = [plan["gantry"] for plan in tables.pop("plan")]
        tables["beams"] = tables["beams"] | {"gantry": np.concatenate(plans).tolist()}
        choice = {"beam_choice": "optimise", "beams_per_plan": max(map(len, plans))}
        return replace(self, tables=tables | choice)


def generate(seed: int, is_impossible: bool = False, voxel_mm: float = VOXEL_MM) -> Generated:
    random = np.random.default_rng(seed)
    site, levels = str(random.choice(list(_SITES))), 1 + int(random.random() < 0.35)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "patient.mat")
        scipy.io.savemat(path, _patient(random, site, levels, voxel_mm))
        case = Inputs.read(path).case(AnatomyChoice())
    lenient = _lenient_protocol(random, levels)
    known = plan(case, lenient, Settings())
    if not known.goals_met:
        raise RuntimeError(f"Seed {seed} has no known plan: {known.verdict}")
    kinds = {"kind": "max"}, {"kind": "mean"}, {"kind": "volume", "volume": 30}
    dose = lenient["fractions"] * lenient["target"][0]["dose_per_fraction"]
    limit = {"structure": IMPOSSIBLE, "dose": dose * random.uniform(0.3, 0.75)}
    impossible = int(random.integers(3)), limit | kinds[random.integers(3)]
    beams = f"{len(known.case.beams)} beams in {len(known.plans)}"
    traits = [
        site,
        beams,
        *["two levels"] * (levels - 1),
        *(["robust"] if "robustness" in lenient else []),
    ]
    about = ", ".join(traits + ["LET"] * known.protocol.biology.needs_let)
    generated = Generated(about, case, _just_above(lenient, known), lenient, impossible)
    return generated.with_impossible_limit() if is_impossible else generated


def _gap(result: PlanSet) -> float:
    return 1.0 if result.solver is None or result.solver.gap is None else result.solver.gap


def is_right(result: PlanSet, is_impossible: bool) -> bool:
    if is_impossible:
        missed = [goal.structure for goal in result.goals if not goal.met]
        return missed == [IMPOSSIBLE] == [text.split()[0] for text in result.conflicts]
    return result.goals_met and _gap(result) <= 0.02


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--impossible", action="store_true")
    parser.add_argument("--fine", action="store_true", help="voxels as small as a planning CT's")
    arguments = parser.parse_args()
    rows = [["Seed", "Case", "Status", "Iterations", "Gap", "Seconds", "Missed"]]
    right, gaps = 0, list[float]()
    for seed in range(arguments.first, arguments.first + arguments.count):
        generated = generate(
            seed, arguments.impossible, FINE_VOXEL_MM if arguments.fine else VOXEL_MM
        )
        started = time.perf_counter()
        result = plan(generated.case, generated.tables, Settings())
        seconds, run = time.perf_counter() - started, result.solver
        assert run is not None
        missed = (f"{g.structure} {g.kind} {g.miss:.1%}" for g in result.goals if not g.met)
        figures = run.status, str(run.iterations), f"{_gap(result):.1%}", f"{seconds:.1f}"
        rows.append([str(seed), generated.about, *figures, "; ".join(missed)])
        print(" | ".join(rows[-1]), flush=True)
        right, gaps = right + is_right(result, arguments.impossible), [*gaps, _gap(result)]
    median, most = statistics.median(gaps), max(gaps)
    print_table(
        f"{right} of {len(gaps)} are right. Gap: median {median:.1%}, most {most:.1%}", rows
    )


if __name__ == "__main__":
    main()
