"""One plan's simulated dose, kept in independent groups of protons so that its noise is known."""

from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.linalg import hadamard

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.dose.correction import Correction
from dicom_bridge.dose.medium import Medium
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.masks import box_round

GROUPS = 8
# Seven ways to split the groups into halves. The halves' differences are uncorrelated.
SPLITS = hadamard(GROUPS)[1:] > 0
ALL = np.ones(GROUPS, bool)

_VOXEL_MM = 2.5
_SMOOTHING_MM, _WINDOW_MM = 2.5, 5.0  # sigmas
_AIR = 0.1  # a stopping power


def cropped(medium: Medium) -> Medium:
    """Without the air round the patient, which would only cost time."""
    box = box_round(medium.stopping_power > 0, 1)
    return Medium(medium.grid.part(box), medium.stopping_power[box])


class Scoring:
    """The voxels in which dose is kept: the medium's, joined where they are small."""

    def __init__(self, medium: Medium) -> None:
        steps = medium.grid.spacing_mm[::-1]
        self._strides = [max(1, round(_VOXEL_MM / step)) for step in steps]
        z, y, x = (
            axis[::stride] + step * (stride - 1) / 2
            for axis, step, stride in zip(medium.grid.axes, steps, self._strides, strict=True)
        )
        dz, dy, dx = np.multiply(steps, self._strides).tolist()
        self.grid = Grid(x, y, z, (dx, dy, dz))
        self._masses = np.maximum(medium.stopping_power, np.float32(1e-3))
        self._mass = self._summed(self._masses)
        self.density = self._mass / np.float32(np.prod(self._strides))

    def _summed(self, volume: Floats) -> Floats:
        for axis, stride in enumerate(self._strides):
            if stride > 1:
                volume = np.add.reduceat(volume, np.arange(0, volume.shape[axis], stride), axis)
        return volume

    def scored(self, dose: Floats) -> Floats:
        """Energy over mass."""
        return self._summed(dose * self._masses) / self._mass


class Tally:
    def __init__(self, scoring: Scoring, model_dose: Floats, watched: Mask | None) -> None:
        """`model_dose` is the plan's in the dose model. Noise is measured in the `watched` voxels,
        or else in those with half of the highest dose, but never in air."""
        self.scoring, self.model_dose = scoring, model_dose.astype(np.float32)
        is_tissue, is_hot = scoring.density > _AIR, model_dose >= model_dose.max() / 2
        choices = [] if watched is None else [watched & is_tissue & (model_dose > 0)]
        self._watched = next(
            choice for choice in (*choices, is_hot & is_tissue, is_hot) if choice.any()
        )
        self._sums = np.zeros((GROUPS, *scoring.grid.shape), np.float32)
        self._primaries = np.zeros(GROUPS, int)
        self._norms: dict[float, Floats] = {}
        self._tiny = np.float32(1e-5 * model_dose.max()) ** 2

    @property
    def primaries(self) -> int:
        return int(self._primaries.sum())

    def add(self, group: int, primaries: int, dose: Floats) -> None:
        """All groups must get as many primaries before the tally is read."""
        self._sums[group] += np.float32(primaries) * self.scoring.scored(dose)
        self._primaries[group] += primaries

    def dose(self, groups: Mask = ALL) -> Floats:
        total = sum(self._sums[k] for k in np.flatnonzero(groups))
        return np.asarray(total / np.float32(self._primaries[groups].sum()))

    @property
    def noise_percent(self) -> float:
        """The root mean square of the voxels' standard errors, against their mean dose."""
        sums = self._sums[:, self._watched].astype(float)
        error = np.sqrt(sums.var(axis=0, ddof=1).mean() / GROUPS)
        return float(100 * error / sums.mean()) if sums.any() else np.inf

    @property
    def filtered_error(self) -> float:
        """The standard error of the best guess at a watched voxel, as a share of its dose."""
        a, b = (self.filtered(half, keeps_spread=False) for half in (SPLITS[0], ~SPLITS[0]))
        apart = ((a.relative - b.relative) * (self.model_dose + a.floor_gy))[self._watched] / 2
        return float(np.sqrt(np.mean(apart**2)) / self.dose()[self._watched].mean())

    def as_simulated(self, groups: Mask = ALL) -> Correction:
        return Correction.of(
            self.scoring.grid, self.model_dose, self.dose(groups) - self.model_dose
        )

    def _mean(self, values: Floats, sigma_mm: float) -> Floats:
        """Round each voxel. Noise goes with the inverse of the mass, so that is the weight."""
        sigmas = sigma_mm / np.array(self.scoring.grid.spacing_mm[::-1])
        weights = np.minimum(self.scoring.density, 1)
        if sigma_mm not in self._norms:
            self._norms[sigma_mm] = ndimage.gaussian_filter(weights, sigmas, truncate=3)
        return ndimage.gaussian_filter(weights * values, sigmas, truncate=3) / self._norms[sigma_mm]

    @cached_property
    def _model_detail(self) -> tuple[Floats, Floats]:
        """What smoothing takes from the model's dose, and the mean of its square."""
        detail = self.model_dose - self._mean(self.model_dose, _SMOOTHING_MM)
        return detail, self._mean(detail**2, _WINDOW_MM) + self._tiny

    def _bands(self, detail: Floats) -> tuple[Floats, Floats]:
        coarse = self._mean(detail, _SMOOTHING_MM)
        return coarse, detail - coarse

    @cached_property
    def _noise_powers(self) -> list[Floats]:
        """In each band, for all the groups. The tally must be complete."""
        squares = np.zeros((2, *self.model_dose.shape), np.float32)
        for half in SPLITS:
            noise = (self.dose(half) - self.dose(~half)) / 2
            squares += np.square(self._bands(noise - self._mean(noise, _SMOOTHING_MM)))
        return [self._mean(square / len(SPLITS), _WINDOW_MM) for square in squares]

    def filtered(self, groups: Mask = ALL, keeps_spread: bool = True) -> Correction:
        """With less noise. The difference from the model is its local mean, less as much of the
        model's own fine detail as the simulation lacks, plus what is left as far as it stands out
        from the noise (a Wiener filter, in two bands). With no noise, that is the simulated dose.

        That is the best guess at each voxel, but it narrows a histogram and so would hide hot
        spots. The root of the filter's gain keeps the spread that the true dose has.
        """
        difference = self.dose(groups) - self.model_dose
        smooth = self._mean(difference, _SMOOTHING_MM)
        detail, power = self._model_detail
        slope = self._mean((difference - smooth) * detail, _WINDOW_MM) / power
        smooth += slope.clip(-1, 0) * detail
        shares = 1, np.minimum(self.scoring.density / _AIR, 1) ** 2
        bands = zip(self._bands(difference - smooth), self._noise_powers, shares, strict=True)
        for band, noise, share in bands:
            power = self._mean(band**2, _WINDOW_MM) + self._tiny
            gain = np.maximum(1 - GROUPS / np.count_nonzero(groups) * noise / power, 0)
            smooth += share * (np.sqrt(gain) if keeps_spread else gain) * band
        return Correction.of(self.scoring.grid, self.model_dose, smooth)
