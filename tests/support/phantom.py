"""The phantom with an export, from an analytic sketch of a beam that owes nothing to our model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.special import erfc

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.frames import beam_frame
from multi_impt.phantom import BODY_RADIUS_MM, Phantom, cell

_SOURCE_MM = 10000.0
_CUT_OFF = 0.01  # of a spot's hottest voxel


def _energy_mev(range_mm: Floats) -> Floats:
    """The Bragg-Kleeman rule for water: R = 0.022 mm (E / MeV)^1.77."""
    return (range_mm / 0.022) ** (1 / 1.77)


def _depth_dose(depth_mm: Floats, range_mm: float) -> Floats:
    """In Gy mm^2 per million protons: a plateau that ends at the range, and a peak there."""
    beyond = (depth_mm - range_mm) / (2.5 + 0.012 * range_mm)
    plateau = 0.5 * erfc(beyond) * (1 + 0.8 * np.exp(np.minimum(depth_mm - range_mm, 0) / 20))
    return 0.13 * (plateau + 2.8 * np.exp(-0.5 * beyond**2))


def _structs(entries: Sequence[dict[str, Any]]) -> np.ndarray:
    array = np.empty((1, len(entries)), [(name, object) for name in entries[0]])
    for place, entry in enumerate(entries):
        array[0, place] = tuple(entry.values())
    return array


@dataclass(frozen=True)
class ExportedPhantom(Phantom):
    gantry_angles: Sequence[float]
    spot_mm: float = 7.0

    def _beam(self, gantry: float) -> tuple[dict[str, Any], list[tuple[np.ndarray, Floats]]]:
        """The beam's `stf` entry, and each spot's voxels and doses."""
        masks, step = self.structures(), self.spot_mm
        body = np.flatnonzero(masks["Body"])
        across, along, towards = beam_frame(gantry, 0) @ self.points[body].T
        depth = np.sqrt(np.maximum(BODY_RADIUS_MM**2 - across**2, 0)) - towards
        seen = np.c_[across, along, depth / 0.7][masks["Target"][body]] / step
        corners = np.array(np.meshgrid([0, 1], [0, 1], [0, 1])).reshape(3, -1).T
        aims = np.unique((np.floor(seen)[:, None] + corners).reshape(-1, 3), axis=0) * step
        rays, columns = [], []
        for x, y in np.unique(aims[:, :2], axis=0):
            ranges = 0.7 * aims[(aims[:, 0] == x) & (aims[:, 1] == y), 2]
            rays.append({"rayPos_bev": np.array([x, 0, y]), "energy": _energy_mev(ranges)})
            off_axis = (across - x) ** 2 + (along - y) ** 2
            near = np.flatnonzero(off_axis < 18**2)
            variance = 4.5**2 + (0.025 * depth[near]) ** 2
            lateral = np.exp(-0.5 * off_axis[near] / variance) / (2 * np.pi * variance)
            for reach in ranges:
                dose = lateral * _depth_dose(depth[near], reach)
                kept = dose > _CUT_OFF * dose.max()
                columns.append((body[near[kept]], dose[kept]))
        beam = {
            "gantryAngle": float(gantry),
            "couchAngle": 0.0,
            "isoCenter": np.zeros(3),
            "radiationMode": "protons",
            "machine": "DemoOnly",
            "SAD": _SOURCE_MM,
            "ray": _structs(rays),
        }
        return beam, columns

    def workspace(self) -> dict[str, Any]:
        """`ct`, `cst`, `pln`, `stf` and `dij`, for `scipy.io.savemat`."""
        x, y, z = self.axes
        shape = len(y), len(x), len(z)
        place = {"x": x, "y": y, "z": z, "resolution": dict.fromkeys("xyz", self.voxel_mm)}
        grid = place | {"dimensions": np.array(shape, float), "cubeCoordOffset": np.zeros(3)}
        beams = [self._beam(gantry) for gantry in self.gantry_angles]
        columns = [column for _, beam_columns in beams for column in beam_columns]
        rows, values = (np.concatenate(part) for part in zip(*columns, strict=True))
        starts = np.cumsum([0, *(len(voxels) for voxels, _ in columns)])
        matrix = csc_array((values, rows, starts), shape=(np.prod(shape), len(columns)))
        numbers = 1.0 + np.array(
            [
                (b, r, s)
                for b, (beam, _) in enumerate(beams)
                for r, energies in enumerate(beam["ray"]["energy"].ravel())
                for s in range(len(energies))
            ]
        )
        return super().workspace() | {
            "stf": _structs([beam for beam, _ in beams]),
            "dij": {
                "doseGrid": dict(grid),
                "ctGrid": dict(grid),
                "RBE": 1.1,
                "physicalDose": cell(matrix),
            }
            | dict(zip(("beamNum", "rayNum", "bixelNum"), numbers.T, strict=True)),
        }


def true_dose(case, weights, points_mm, scenario):
    """The formula that the matrix was made with, at any point and under an error."""
    total, spots = np.zeros(len(points_mm)), case.spots
    for k in np.flatnonzero(weights):
        frame = beam_frame(case.beams[spots.beam[k]].gantry, 0)
        across, _, towards = frame @ points_mm.T
        depth = np.sqrt(BODY_RADIUS_MM**2 - across**2) - towards
        depth *= 1 + scenario.range_percent / 100
        x, y, _ = frame @ (points_mm + scenario.shift_mm).T
        variance = 4.5**2 + (0.025 * depth) ** 2
        off_axis = (x - spots.x_mm[k]) ** 2 + (y - spots.y_mm[k]) ** 2
        lateral = np.exp(-0.5 * off_axis / variance) / (2 * np.pi * variance)
        total += weights[k] * lateral * _depth_dose(depth, 0.022 * spots.energy_mev[k] ** 1.77)
    return total
