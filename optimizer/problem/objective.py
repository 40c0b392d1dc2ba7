"""The objective: squares on some rows, and linear terms that collapse to a cost for each spot.

No limit has a part in it, so a limit that is met anyway changes nothing.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.structures import union_mask
from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT
from dicom_bridge.delivery.meterset import spot_bounds
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.geometry.grid import Grid, box_round
from dicom_bridge.plan.protocol import Protocol, Target
from optimizer.problem.maps import BeamMaps
from optimizer.problem.problem import RowTerms, SpotTerms
from optimizer.problem.rows import Lookup, Mix, RowBook
from optimizer.settings import Settings

_COST_POINTS = 8  # times `Settings.points`: they are read only once
_SPOT_CC = 40.0  # about what one spot irradiates


def sample_size(count: int, scenario: Scenario) -> int:
    """The errors have fewer points each, since each has other ones."""
    return count if scenario == NOMINAL else count // 3


def within(inside: Mask, grid: Grid, reach_mm: float) -> Mask:
    """The voxels that are no farther than this from one `inside`."""
    box, near = box_round(inside, int(reach_mm / min(grid.spacing_mm)) + 1), np.zeros_like(inside)
    near[box] = ndimage.distance_transform_edt(~inside[box], grid.spacing_mm[::-1]) <= reach_mm
    return near


class Objective:
    def __init__(self, case: Case, protocol: Protocol, settings: Settings) -> None:
        self.case, self.protocol, self.settings = case, protocol, settings
        self.levels = sorted(protocol.targets, key=lambda target: -target.dose_per_fraction)
        self.unit = self.levels[0].dose_per_fraction
        self.plain: Mix = protocol.biology.rbe / self.unit, 0.0
        self._targets = [
            case.points(target.structure, protocol.judge_on, self.levels[:k])
            for k, target in enumerate(self.levels)
        ]
        self.target_cc = sum(points.volume_cc for points in self._targets)
        self._outside = case.points(None, protocol.judge_on, protocol.targets)
        self._is_beside = np.array([self._beside(target) for target in self.levels])
        self.shell = self._outside.where(np.logical_or.reduce(self._is_beside))
        self._bounds = spot_bounds(case.spots, protocol.delivery, protocol.machine)

    def _beside(self, target: Target) -> Mask:
        """Of the points outside, those within a voxel's longest side of the target."""
        grid = self._outside.grid
        inside = union_mask(self.case.anatomy.find(target.structure)[:1], grid)
        if not inside.any():  # it is smaller than a voxel
            points = self.case.points(target.structure, self.protocol.judge_on)
            inside.flat[grid.nearest(points.mm)] = True
        return within(inside, grid, 1.001 * max(grid.spacing_mm)).ravel()[self._outside.voxels]

    def mixes(self, biology: Biology, alpha_beta: float) -> tuple[Mix, Mix, float]:
        """x, y and q, for which a fraction's BED is x + q y^2."""
        if not biology.needs_let:
            return self.plain, self.plain, biology.quadratic(alpha_beta) * self.unit
        x, y = ((a / self.unit, b / self.unit) for a, b in biology.coefficients(alpha_beta))
        return x, y, self.unit / alpha_beta

    def _spares(self) -> Iterator[tuple[Points, float, tuple[Mix, Mix, float]]]:
        """Each one's points outside the targets, and the cost of their mean BED."""
        protocol = self.protocol
        for spare in protocol.spares:
            whole = self.case.points(spare.structure, protocol.judge_on)
            if points := self.case.points(spare.structure, protocol.judge_on, protocol.targets):
                cost = self.settings.spare_cost * spare.weight * len(points) / len(whole)
                alpha_beta = protocol.biology.alpha_beta_of(spare.structure)
                yield points, cost, self.mixes(protocol.biology, alpha_beta)

    def sample(self, points: Points, count: int) -> Points:
        """Of a target, in proportion to its volume."""
        return points.thinned(count * np.clip(points.volume_cc / self.target_cc, 0.2, 1))

    def _target_terms(self, book: RowBook, count: int) -> Iterator[tuple[Indices, dict]]:
        """Beside a higher level, a lower one may have the dose that is falling off from it."""
        settings = self.settings
        for k, (target, points) in enumerate(zip(self.levels, self._targets, strict=True)):
            sample, dose = self.sample(points, count), target.dose_per_fraction / self.unit
            weight = points.volume_cc / self.target_cc / max(1, len(sample))
            cap = np.full(len(sample), (1 + settings.band) * dose)
            for higher, own in zip(self.levels[:k], self._targets, strict=False):
                away_mm = KDTree(own.mm).query(sample.mm)[0] if len(own) else np.inf
                fallen = 1 + settings.band - settings.fall_off_per_mm * away_mm
                cap = np.maximum(cap, higher.dose_per_fraction / self.unit * fallen)
            terms = {"deviation": weight, "aim": (1 + settings.band / 2) * dose}
            terms |= {"excess": settings.band_weight * weight, "floor": dose}
            yield book.rows(sample.mm, NOMINAL, self.plain), terms | {"cap": cap}

    def _scenario_terms(
        self, book: RowBook, count: int, scenarios: Sequence[Scenario]
    ) -> Iterator[tuple[Indices, dict]]:
        """The band's lower edge, averaged over the errors. With robust coverage as a constraint
        alone, many points lie exactly on its bound, and any error of the dose model takes half of
        them below it."""
        settings = self.settings
        for target, points in zip(self.levels, self._targets, strict=True):
            floor = min(target.robust_dose / 100 + settings.band / 2, 1)
            edges = {"floor": floor * target.dose_per_fraction / self.unit, "cap": np.inf}
            for turn, scenario in enumerate(scenarios[1:], 1):
                sample = points.thinned(sample_size(count, scenario), turn)
                share = points.volume_cc / self.target_cc / max(1, len(sample))
                terms = {"excess": settings.band_weight * share / (len(scenarios) - 1)}
                yield book.rows(sample.mm, scenario, self.plain), terms | edges

    def _shell_terms(self, book: RowBook, count: int) -> Iterator[tuple[Indices, dict]]:
        """A point beside several targets goes by the highest prescription."""
        shell, settings = self.shell, self.settings
        sample = shell.thinned(count / 2)
        chosen = np.searchsorted(self._outside.voxels, sample.voxels)
        level = self._is_beside[:, chosen].argmax(axis=0)
        doses = np.array([target.dose_per_fraction for target in self.levels])[level]
        weight = self.protocol.objective.conformity * settings.shell_weight
        terms = {"excess": weight * shell.volume_cc / self.target_cc / max(1, len(sample))}
        yield (
            book.rows(sample.mm, NOMINAL, self.plain),
            terms | {"cap": settings.shell_level * doses / self.unit},
        )

    def row_terms(self, book: RowBook, count: int, scenarios: Sequence[Scenario]) -> RowTerms:
        """They take the first rows of the book. `count` is the size of the targets' sample, and
        the first scenario is the nominal one."""
        parts = [*self._target_terms(book, count), *self._shell_terms(book, count)]
        parts += self._scenario_terms(book, count, scenarios)
        for points, cost, (_, y, quadratic) in self._spares():
            sample = points.thinned(count / 6)
            weight = cost * quadratic / len(sample)
            parts.append((book.rows(sample.mm, NOMINAL, y), {"deviation": weight}))
        terms = {
            name: np.zeros(book.count) for name in ("deviation", "aim", "excess", "floor", "cap")
        }
        for rows, part in parts:
            for name, values in part.items():
                terms[name][rows] += values
        return RowTerms(**terms)

    @cached_property
    def _linear_terms(self) -> tuple[list[Lookup], Floats]:
        """Rows of their own. On those: the cost, the targets' mean, and the integral in cc."""
        settings, emphasis = self.settings, self.protocol.objective
        count, lookups, factors = _COST_POINTS * settings.points, list[Lookup](), list[Floats]()

        def add(points: Points, mix: Mix, *own: Floats | float) -> None:
            first = sum(len(lookup.rows) for lookup in lookups)
            rows = np.arange(first, first + len(points), dtype=np.int32)
            lookups.append(Lookup(rows, points.mm, NOMINAL, mix))
            factors.append(np.array([np.broadcast_to(part, len(points)) for part in own]))

        for points in filter(len, self._targets):
            sample = points.thinned(count / 4)
            cc = points.volume_cc / len(sample)
            add(sample, self.plain, 0.0, cc / self.target_cc, cc)
        organs = [s for s in self.case.anatomy.drawn if s.role == "organ" and not s.is_ignored]
        in_organs = union_mask(organs, self._outside.grid).ravel()
        if sample := self._outside.thinned(2 * count):
            cost = settings.tissue_cost + settings.organ_cost * in_organs[sample.voxels]
            cc = self._outside.volume_cc / len(sample)
            add(sample, self.plain, emphasis.sparing * cost * cc / self.target_cc, 0.0, cc)
        for points, mean_cost, (x, _, _) in self._spares():
            sample = points.thinned(count / 4)
            add(sample, x, mean_cost / len(sample), 0.0, 0.0)
        return lookups, np.hstack(factors).astype(np.float32)

    def prepare(self) -> None:
        """Before `spot_terms` is called from several threads."""
        self._linear_terms  # noqa: B018

    def spot_terms(self, maps: BeamMaps, columns: Indices) -> SpotTerms:
        """A spot that gives next to nothing to any tissue is never used."""
        lookups, factors = self._linear_terms
        dose_map = maps.map(lookups)
        cost, mean, integral = (dose_map.transposed(own).astype(float).clip(0) for own in factors)
        typical = float(np.median(integral[integral > 0])) if integral.any() else 1.0
        integral = np.maximum(integral, 0.1 * typical)
        least, most = (bound[columns] / PROTONS_PER_WEIGHT for bound in self._bounds)
        in_targets = np.maximum(mean * self.target_cc, 0.1 * integral)
        return SpotTerms(
            cost=cost,
            ridge=self.settings.ridge * integral**2 / self.target_cc,
            target_dose=mean,
            scale=np.sqrt(in_targets * integral / (_SPOT_CC * self.target_cc)),
            min_weight=least,
            max_weight=np.where(mean * self.target_cc > 1e-3 * typical, most, 0.0),
        )
