"""matRad's `stf` and `dij`: which spot each column of the matrix is."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.capacity import MAX_CT_VOXELS, MAX_DOSE_VOXELS
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT, Beam, Spots
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from importers.mat.values import (
    child,
    is_blank,
    numbers,
    records,
    required,
    scalar,
    text,
)
from importers.matrad.alignment import SAME_RUN, align
from importers.matrad.influence import Block
from importers.matrad.machine import has_surplus_calibrations, with_machine
from importers.matrad.patient import has_axes, read_grid
from importers.matrad.rbe import read_rbe
from importers.matrad.scenarios import Matrices, read_matrices


@dataclass(frozen=True, eq=False)
class BeamSet:
    """One `dij` with its `stf`."""

    matrices: dict[Scenario, Matrices]  # the nominal scenario's are always there
    ct_grid: Grid
    beams: tuple[Beam, ...]
    spots: Spots
    rbe: float | None
    model: str  # as `read_rbe` names it
    is_pyradplan: bool
    has_surplus_calibrations: bool

    @property
    def block(self) -> Block:
        return self.matrices[NOMINAL].dose

    @property
    def dose_grid(self) -> Grid:
        return self.block.grid


def check_modality(record: Mapping[str, Any], where: str) -> None:
    mode = text(record.get("radiationMode"))
    if mode and mode.lower() not in ("protons", "proton"):
        raise InputError(f'{where} is for "{mode}". Only protons can be planned.')


def read_grids(dij: Mapping[str, Any], ct: Mapping[str, Any]) -> tuple[Grid, Grid]:
    """The dose grid and the CT grid. In early matRad they were one, described by `dij` itself."""
    described = child(dij, "ctGrid")
    if not has_axes(described) and ct:
        ct_grid = read_grid(ct, "ct", MAX_CT_VOXELS)
    else:
        ct_grid = read_grid(described or dij, "dij.ctGrid", MAX_CT_VOXELS)
    start = np.array([axis[0] for axis in ct_grid.axes[::-1]])
    return read_grid(child(dij, "doseGrid") or dij, "dij.doseGrid", MAX_DOSE_VOXELS, start), ct_grid


def _shifters(value: Any, spots: int, where: str) -> Floats:
    """Rows of ID, thickness and distance from the source, which are zero without a shifter."""
    shifters = records(value)
    thickness = [scalar(shifter, "eqThickness") for shifter in shifters]
    if not (shifters or is_blank(value)) or any(
        t is None and not is_blank(s.get("eqThickness", "absent"))
        for s, t in zip(shifters, thickness, strict=True)
    ):
        raise InputError(f"{where} must be a struct with a number for eqThickness.")
    if not any(thickness):
        return np.zeros(3)
    table = np.array(
        [
            (scalar(s, "ID") or 0, t, scalar(s, "sourceRashiDistance") or 0) if t else (0, 0, 0)
            for s, t in zip(shifters, thickness, strict=True)
        ]
    )
    if len(table) not in (1, spots) or not (abs(table) < 1e9).all() or table[:, 1].min() < 0:
        raise InputError(f"{where} must give a finite ID, thickness and distance for each energy.")
    return table


def _ray_table(ray: Mapping[str, Any], where: str) -> Floats:
    """A row for each spot: x, y, energy, focus, FWHM, and the shifter's ID, thickness and place."""
    if "energy" in ray and not numbers(ray["energy"]).size:
        return np.empty((0, 8))
    energy = required(ray, "energy", where)
    if energy.min() <= 0:
        raise InputError(f"{where}.energy must be positive.")
    table = np.zeros((len(energy), 8))
    table[:, :2] = required(ray, "rayPos_bev", where, 3)[[0, 2]]
    table[:, 2] = energy
    focus = numbers(ray.get("focusIx"))
    table[:, 3] = focus if focus.size == energy.size and (abs(focus) < 1e6).all() else 1
    width = numbers(ray.get("focusFWHM"))
    table[:, 4] = width if width.size == energy.size else np.nan
    table[:, 5:] = _shifters(ray.get("rangeShifter"), len(energy), f"{where}.rangeShifter")
    return table


def _beam(record: Mapping[str, Any], where: str) -> Beam:
    x, y, z = required(record, "isoCenter", where, 3).tolist()
    gantry, couch, distance = (
        float(required(record, name, where, 1)[0]) for name in ("gantryAngle", "couchAngle", "SAD")
    )
    if distance <= 0:
        raise InputError(f"{where}.SAD must be positive.")
    return Beam(gantry % 360, couch % 360, (x, y, z), distance, text(record.get("machine")))


def read_stf_beams(stf: list[Mapping[str, Any]]) -> tuple[Beam, ...]:
    for beam in stf:
        check_modality(beam, "stf")
    return tuple(_beam(beam, f"stf({number})") for number, beam in enumerate(stf, 1))


def _stf_rows(
    dij: Mapping[str, Any], sizes: list[list[int]], count: int
) -> tuple[Indices, Indices]:
    """Each column's beam, and its place among all the spots of `stf`."""
    names = "beamNum", "rayNum", "bixelNum"
    beam, ray, spot = (required(dij, name, "dij").astype(int) for name in names)
    flat = np.array([size for rays in sizes for size in rays], int)
    if not len(beam) == len(ray) == len(spot) == count == flat.sum():
        raise InputError(
            f"dij does not fit its stf: the matrix has {count:,} columns and dij.beamNum "
            f"{len(beam):,} entries, while stf has {flat.sum():,} spots. {SAME_RUN}"
        )
    base = 0 if spot.min() == 0 else 1  # pyRadPlan counts from 0
    beam, ray, spot = beam - base, ray - base, spot - base
    rays = np.array([len(rays) for rays in sizes])
    fits = (beam >= 0) & (beam < len(rays)) & (ray >= 0) & (spot >= 0)
    if fits.all():
        fits = ray < rays[beam]
    if fits.all():
        ray = ray + (np.cumsum(rays) - rays)[beam]
        fits = spot < flat[ray]
    if not fits.all():
        raise InputError(
            f"dij does not fit its stf: column {np.argmin(fits) + 1} names a beam, ray or spot "
            f"that stf lacks. {SAME_RUN}"
        )
    place = (np.cumsum(flat) - flat)[ray] + spot
    if len(np.unique(place)) != count:
        raise InputError(f"dij does not fit its stf: two columns name one spot. {SAME_RUN}")
    return beam, place


def _per_spot(dij: Mapping[str, Any], names: tuple[str, ...], count: int, default: float) -> Floats:
    for name in names:
        values = numbers(dij.get(name))
        is_sound = values.size in (1, count) and (values >= 0).all()
        if not (is_sound or is_blank(dij.get(name))):
            raise InputError(f"dij.{name} must hold a number for each spot, none negative or NaN.")
        if values.any():  # pyRadPlan writes 0 for what it lacks
            return np.broadcast_to(values, count).copy()
    return np.full(count, default)


def _spots(dij: Mapping[str, Any], stf: list[Mapping[str, Any]], count: int) -> Spots:
    tables = [
        [_ray_table(ray, f"stf({b}).ray({r})") for r, ray in enumerate(records(beam.get("ray")), 1)]
        for b, beam in enumerate(stf, 1)
    ]
    beam, place = _stf_rows(dij, [[len(table) for table in rays] for rays in tables], count)
    table = np.concatenate([table for rays in tables for table in rays])[place]
    x, y, energy, focus, width, shifter_id, thickness, distance = table.T.copy()
    per_mu = _per_spot(dij, ("numParticlesPerMU", "numOfParticlesPerMU"), count, PROTONS_PER_WEIGHT)
    if not 0 < per_mu.min() <= per_mu.max() < np.inf:
        raise InputError("dij.numParticlesPerMU must be positive and finite.")
    is_placeholder = (per_mu == PROTONS_PER_WEIGHT).all()
    return Spots(
        *(beam, x, y, energy, focus.astype(int), shifter_id.astype(int), thickness, distance),
        protons_per_mu=np.full(count, np.nan) if is_placeholder else per_mu,
        min_protons=_per_spot(dij, ("minMU",), count, 0.0) * per_mu,
        max_protons=_per_spot(dij, ("maxMU",), count, np.inf) * per_mu,
        fwhm_mm=np.where(np.isfinite(width) & (width > 0), width, np.nan),
    )


def read_beam_set(path: Path, variables: Mapping[str, Any], notices: list[str]) -> BeamSet:
    """`variables` has `dij` and `stf`, and what there is of their `pln`, `ct` and `machine`."""
    dij, pln, stf = child(variables, "dij"), child(variables, "pln"), records(variables["stf"])
    if not stf:
        raise InputError("stf holds no beam.")
    beams = read_stf_beams(stf)
    dose_grid, ct_grid = read_grids(dij, child(variables, "ct"))
    matrices = read_matrices(path, dij, pln, dose_grid, notices)
    nominal = matrices[NOMINAL]
    spots = _spots(dij, stf, nominal.dose.matrix.shape[1])
    beams, spots = with_machine(beams, spots, child(variables, "machine"))
    from_corner = "cubeCoordOffset" not in child(dij, "doseGrid")
    is_pyradplan = 0 in numbers(dij["bixelNum"]) or "physical_dose" in text(dij.get("quantities"))
    layout, beams = align(nominal.dose, beams, spots, ct_grid, from_corner, is_pyradplan, notices)
    return BeamSet(
        {scenario: pair.laid_out(layout) for scenario, pair in matrices.items()},
        ct_grid,
        beams,
        spots,
        *read_rbe(dij, pln),
        is_pyradplan,
        has_surplus_calibrations(stf),
    )
