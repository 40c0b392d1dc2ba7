"""MCsquare's beam model for some spots, and its check against their machine in water."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery import physics
from dicom_bridge.delivery.base_data import BaseData
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT, Beam, Spots
from dicom_bridge.dose.kernels import Layer, MachineKernels, layers_of
from dicom_bridge.dose.medium import Medium
from dicom_bridge.dose.pencil import SpotKernel
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.simulation.derivation import (
    FIELD_MM,
    Curve,
    SharpCurves,
    anchor_energies,
    derive_model,
    range_mm,
    share_in_field,
)
from dicom_bridge.simulation.figures import WaterCheck
from dicom_bridge.simulation.source import BeamModel, Component, Optics, PhaseSpace, SpotMap
from importers.mcsquare import read_beam_library
from multi_impt.monte_carlo.batches import Batch, prepared, run_batches
from multi_impt.monte_carlo.program import Program

_PRIMARIES, _PRIMARIES_FOR_RANGE = 20_000, 5_000
_BOX_DEPTH_MM = 40.0
_AIR_GAP_MM = 50.0  # behind a range shifter
_LEAST_RANGE_MM = 5.0  # what a shifter must leave of a range that is to be measured

_sharp_curves: dict[tuple[Program, float], Curve] = {}


class _Trial(NamedTuple):
    model: BeamModel
    weights: dict[Layer, float]  # of a central spot in each layer
    reach_mm: float
    primaries: int = _PRIMARIES


def _in_water(program: Program, source_mm: float, trials: Sequence[_Trial]) -> list[Curve]:
    """Dose within `FIELD_MM`, the width of a voxel. The tank's surface is at the isocentre."""
    across, curves = FIELD_MM * np.arange(-1.0, 2), list[Curve]()
    beam = Beam(0, 0, (0, 0, 0), source_mm)
    with ExitStack() as stack:
        batches = []
        for model, weights, reach_mm, primaries in trials:
            step_mm = float(np.clip(reach_mm / 250, 0.05, 0.5))
            grid = Grid(across, np.arange(step_mm / 2, 1.15 * reach_mm + 10, step_mm), across)
            layers = {k: np.array([[0, 0, w * PROTONS_PER_WEIGHT]]) for k, w in weights.items()}
            water = Medium(grid, np.ones(grid.shape, np.float32))
            setup = stack.enter_context(prepared(program, model, [SpotMap(beam, layers)], water))
            batches.append(Batch(setup, primaries, (round(100 * reach_mm),)))

        def take(number: int, dose: Floats) -> None:
            curves.append((batches[number].setup.grid.y, dose[1, :, 1].astype(float) * FIELD_MM**2))

        run_batches(program, batches, take)
    return curves


def _sharp(program: Program, energies_mev: Sequence[float]) -> SharpCurves:
    """With no air before the water."""
    new, trials = [mev for mev in energies_mev if (program, mev) not in _sharp_curves], []
    for mev in new:
        thin = Component(1, Optics(1, 0, 0), Optics(1, 0, 0))
        space = PhaseSpace(mean_mev=mev, spread_mev=1e-3, components=(thin, thin))
        model = BeamModel(nozzle_mm=1, magnets_mm=(2000, 2000), phase_spaces={(mev, 1): space})
        trials.append(_Trial(model, {Layer(mev, 1, 0, 0): 1.0}, physics.range_of(mev)))
    for mev, curve in zip(new, _in_water(program, 2000, trials), strict=True):
        _sharp_curves[program, mev] = curve
    return SharpCurves({mev: _sharp_curves[program, mev] for mev in energies_mev})


def _in_box(kernel: SpotKernel, depths_mm: Floats) -> Floats:
    at_depths = kernel.resampled(depths_mm)
    return at_depths.dose * (at_depths.shares * share_in_field(at_depths.variances)).sum(axis=0)


def check_in_water(
    program: Program, machine: BaseData, model: BeamModel, layers: Sequence[Layer]
) -> WaterCheck:
    """The ranges of the shallowest, the middle and the deepest layer, and of one behind each range
    shifter. The dose in two boxes, which end at the last two of those three."""
    source_mm, base = machine.source_distance_mm, MachineKernels(machine, machine.laterals[0])
    placed = (layer._replace(shifter_from_source_mm=source_mm - _AIR_GAP_MM) for layer in layers)
    kernels = {layer: base.kernel(layer, source_mm) for layer in placed}
    ranges = {layer: range_mm((kernel.depths_mm, kernel.dose)) for layer, kernel in kernels.items()}
    order = sorted(ranges, key=ranges.__getitem__)
    order = [layer for layer in order if ranges[layer] > _LEAST_RANGE_MM] or order[-1:]
    ends = list(dict.fromkeys([order[len(order) // 2], order[-1]]))
    probes = list(dict.fromkeys([order[0], *ends, *{k.shifter_mm: k for k in order}.values()]))
    trials, boxes = [_Trial(model, {k: 1}, ranges[k], _PRIMARIES_FOR_RANGE) for k in probes], []
    for last in ends:
        inside = [layer for layer in order if 0 <= ranges[last] - ranges[layer] <= _BOX_DEPTH_MM]
        peaks = [kernels[layer].depths_mm[kernels[layer].dose.argmax()] for layer in inside]
        plateau = np.linspace(max(min(peaks) - 3, 1), max(max(peaks) - 1, 2), 100)
        doses = np.column_stack([_in_box(kernels[layer], plateau) for layer in inside])
        weights = nnls(doses, np.full(len(plateau), doses.max()), maxiter=10_000)[0]
        used = {layer: weight for layer, weight in zip(inside, weights, strict=True) if weight}
        trials.append(_Trial(model, used, ranges[last]))
        boxes.append((plateau, (doses @ weights).mean()))
    simulated = _in_water(program, source_mm, trials)
    range_errors = [
        range_mm(curve) - ranges[k] for k, curve in zip(probes, simulated, strict=False)
    ]
    dose_errors = [
        100 * (np.interp(plateau, depths, dose).mean() / wanted - 1)
        for (plateau, wanted), (depths, dose) in zip(boxes, simulated[len(probes) :], strict=True)
    ]
    return WaterCheck(float(max(range_errors, key=abs)), float(max(dose_errors, key=abs)))


def commission(
    program: Program,
    machine: BaseData,
    spots: Spots,
    protons_per_mu: Floats | None,
    library: Path | None,
) -> tuple[BeamModel, WaterCheck]:
    """A user's `library` may differ from the machine. A model that is derived from it may not."""
    layers, place = layers_of(spots, np.arange(len(spots)))
    if library:
        first = np.unique(place, return_index=True)[1]
        per_mu = [None] * len(first) if protons_per_mu is None else protons_per_mu[first].tolist()
        settings = ((layer.mev, layer.focus, n) for layer, n in zip(layers, per_mu, strict=True))
        model = read_beam_library(library).model(settings)
        return model, check_in_water(program, machine, model, layers)
    used = {(k.mev, k.focus): (energy, k.focus) for k in layers if (energy := machine.find(k.mev))}
    sharp = _sharp(program, anchor_energies(energy for energy, _ in used.values()))
    model = derive_model(machine, used.values(), sharp)
    spaces = {key: model.phase_spaces[energy.mev, focus] for key, (energy, focus) in used.items()}
    model = replace(model, phase_spaces=spaces)
    check = check_in_water(program, machine, model, layers)
    if not check.agrees:
        raise InputError(
            f"MCsquare cannot reproduce the machine in {machine.source}. {check} Give an MCsquare "
            "beam model of your own, with --beam-model or with beam_model in [monte_carlo]."
        )
    return model, check
