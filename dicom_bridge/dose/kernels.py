"""Where a beam's spots get their kernels: from a machine, or from a fit to the matrix."""

import typing
from dataclasses import dataclass

import numpy as np

from dicom_bridge.arrays import Floats, Indices, distinct_rows
from dicom_bridge.delivery import physics
from dicom_bridge.delivery.base_data import BaseData, Lateral
from dicom_bridge.delivery.beams import Spots
from dicom_bridge.dose.pencil import SpotKernel

# Behind a range shifter, a spot's size hangs on its air gap. So a layer's spots are grouped by it.
_GAP_SPAN_MM, _MOST_GAPS = 25.0, 4


class Layer(typing.NamedTuple):
    """The machine's setting for a spot."""

    mev: float
    focus: int
    shifter_mm: float
    shifter_from_source_mm: float


def layers_of(spots: Spots, columns: Indices) -> tuple[list[Layer], Indices]:
    """The distinct layers of these spots, and each spot's place among them."""
    settings = spots.energy_mev, spots.focus, spots.shifter_thickness_mm
    table: Floats = np.column_stack(
        [setting[columns] for setting in (*settings, spots.shifter_source_distance_mm)]
    ).astype(float)
    distinct, place = distinct_rows(table)
    return [Layer(e, int(f), t, d) for e, f, t, d in distinct.tolist()], place


class Kernels(typing.Protocol):
    def kernel(self, layer: Layer, skin_mm: float) -> SpotKernel:
        """For a spot whose ray meets the skin so far from the source."""
        ...


@dataclass(frozen=True, eq=False)
class MachineKernels:
    base_data: BaseData
    lateral: Lateral
    gap_scatter: float = 1.0  # a factor on what the air gap behind a range shifter adds

    def kernel(self, layer: Layer, skin_mm: float) -> SpotKernel:
        machine, energy = self.base_data, self.base_data.find(layer.mev)
        assert energy is not None
        depths = energy.depths_mm - layer.shifter_mm - machine.air_depth_mm(skin_mm)
        sigmas, shares = energy.gaussians(self.lateral)
        machine.check_focus_spans(energy, layer.focus, skin_mm)
        variances = sigmas**2 + energy.sigma_in_air(layer.focus, skin_mm) ** 2
        if layer.shifter_mm:
            nozzle_mm = machine.source_distance_mm - machine.nozzle_distance_mm
            gap_mm = max(0.0, skin_mm - (layer.shifter_from_source_mm or nozzle_mm))
            slab = energy.depth_at(0.8), layer.shifter_mm, gap_mm, np.maximum(depths, 0)
            variances = variances + self.gap_scatter * physics.air_gap_variance(*slab)
        return SpotKernel(
            depths_mm=depths,
            dose=np.maximum(energy.dose, 0),
            let=np.zeros(len(depths)) if energy.let is None else energy.let,
            variances=variances,
            shares=shares,
        )


def kernels_of(
    source: Kernels, spots: Spots, columns: Indices, skin_mm: Floats
) -> tuple[list[SpotKernel], Indices]:
    """The distinct kernels of one beam's spots, and each spot's place among them."""
    layers, layer = layers_of(spots, columns)
    spread_mm = np.ptp(np.percentile(skin_mm, [5, 95]))
    groups = min(1 + int(spread_mm / _GAP_SPAN_MM), _MOST_GAPS)
    group = np.searchsorted(np.quantile(skin_mm, np.arange(1, groups) / groups), skin_mm)
    group *= spots.shifter_thickness_mm[columns] > 0
    kinds, place = np.unique(layer * groups + group, return_inverse=True)
    skins = np.bincount(place, skin_mm) / np.bincount(place)
    kernels = [source.kernel(layers[k // groups], mm) for k, mm in zip(kinds, skins, strict=True)]
    return kernels, place
