"""A water phantom, as matRad's `ct` and `cst`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dicom_bridge.arrays import Floats, Mask

BODY_RADIUS_MM = 70.0


def cell(*entries: Any) -> np.ndarray:
    array = np.empty((1, len(entries)), object)
    for place, entry in enumerate(entries):
        array[0, place] = entry
    return array


@dataclass(frozen=True, kw_only=True)
class Phantom:
    """A cylinder with a C-shaped target round a core."""

    voxel_mm: float = 2.5
    half_length_mm: float = 14.0
    fractions: int = 30

    @property
    def axes(self) -> list[Floats]:
        reaches = BODY_RADIUS_MM + 6, BODY_RADIUS_MM + 6, self.half_length_mm + 18
        counts = (int(reach / self.voxel_mm) for reach in reaches)
        return [self.voxel_mm * np.arange(-n, n + 1.0) for n in counts]

    @property
    def points(self) -> Floats:
        """In matRad's order of voxels."""
        return np.column_stack([cube.ravel("F") for cube in np.meshgrid(*self.axes)])

    def structures(self) -> dict[str, Mask]:
        x, y, z = self.points.T
        radius, is_level = np.hypot(x, y), np.abs(z) <= self.half_length_mm
        return {
            "Target": (radius >= 16) & (radius <= 33) & (y < 10) & is_level,
            "Core": (radius <= 9) & (np.abs(z) <= self.half_length_mm + 8),
            "Body": radius <= BODY_RADIUS_MM,
        }

    def _cst(self) -> np.ndarray:
        objectives = {
            "Target": ("SquaredDeviation", 2.0 * self.fractions),
            "Core": ("SquaredOverdosing", 1.2 * self.fractions),
            "Body": ("SquaredOverdosing", 1.0 * self.fractions),
        }
        colours = {"Target": (0.84, 0.37, 0), "Core": (0, 0.45, 0.7), "Body": (0.6, 0.6, 0.6)}
        rows = []
        for number, (name, mask) in enumerate(self.structures().items()):
            kind, dose = objectives[name]
            objective = {"className": f"DoseObjectives.matRad_{kind}", "parameters": cell(dose)}
            voxels = cell(np.flatnonzero(mask)[:, None] + 1.0)
            role = "TARGET" if name == "Target" else "OAR"
            properties = {"visibleColor": np.array(colours[name], float)}
            rows.append(cell(float(number), name, role, voxels, properties, cell(objective)))
        return np.concatenate(rows)

    def workspace(self) -> dict[str, Any]:
        """`ct`, `cst` and `pln`, for `scipy.io.savemat`."""
        x, y, z = self.axes
        shape = len(y), len(x), len(z)
        hu = np.where(self.structures()["Body"], 0.0, -1000.0).reshape(shape, order="F")
        return {
            "ct": {
                **{"x": x, "y": y, "z": z, "resolution": dict.fromkeys("xyz", self.voxel_mm)},
                "cubeDim": np.array(shape, float),
                "cubeHU": cell(hu),
                "dicomInfo": {"PatientPosition": "HFS", "PatientName": "Demonstration^Phantom"},
            },
            "cst": self._cst(),
            "pln": {"radiationMode": "protons", "numOfFractions": float(self.fractions)},
        }
