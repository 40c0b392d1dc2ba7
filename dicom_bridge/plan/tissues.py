"""A protocol's alpha/beta and recovery in every voxel."""

from collections.abc import Mapping

from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import painted
from dicom_bridge.dose.case import Case
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.protocol import Protocol


def _by_voxel(
    case: Case, protocol: Protocol, grid: Grid, values: Mapping[str, float], usual: float
) -> Floats | float:
    if not values:
        return usual
    masks = {name: case.anatomy.find(name)[0].mask(grid) for name in protocol.structures}
    return painted(masks, values, usual, grid.shape)


def alpha_beta_map(case: Case, protocol: Protocol, grid: Grid) -> Floats | float:
    """In Gy. It is a volume only if it varies."""
    biology = protocol.biology
    return _by_voxel(case, protocol, grid, biology.structure_alpha_beta, biology.alpha_beta)


def recovery_map(case: Case, protocol: Protocol, grid: Grid) -> Floats | float:
    """In percent of the earlier BED. It is a volume only if it varies."""
    return _by_voxel(case, protocol, grid, protocol.earlier.recovery if protocol.earlier else {}, 0)
