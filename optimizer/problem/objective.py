"""The objective: squares on some rows, and linear terms that collapse to a cost for each spot.

No limit has a part in it, so a limit that is met anyway changes nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.regions import Region
from dicom_bridge.anatomy.structures import union_contains, union_mask
from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT
from dicom_bridge.delivery.meterset import spot_bounds
from dicom_bridge.delivery.timing import layer_numbers
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.masks import box_round
from dicom_bridge.goals.quantities import Bed, Mix
from dicom_bridge.plan.protocol import Protocol, Target
from optimizer.problem.maps import BeamMaps
from optimizer.problem.problem import RowTerms, SpotTerms
from optimizer.problem.rows import Lookup, RowBook, in_units
from optimizer.problem.samples import Sampler
from optimizer.settings import Settings

# Guards for spots that mostly miss the patient or the targets, as shares of a typical spot's
# integral dose: their scale counts at least the first, and under the second they are never used.
_WEAK, _USELESS = 0.1, 1e-3

_Terms = tuple[Indices, dict[str, Floats | float]]  # some rows, and their entries of `RowTerms`


def within(inside: Mask, grid: Grid, reach_mm: float) -> Mask:
    """The voxels that are no farther than this from one `inside`."""
    box, near = box_round(inside, int(reach_mm / min(grid.spacing_mm)) + 1), np.zeros_like(inside)
    near[box] = ndimage.distance_transform_edt(~inside[box], grid.spacing_mm[::-1]) <= reach_mm
    return near


def _summed(parts: Sequence[_Terms], row_count: int) -> RowTerms:
    terms = {field.name: np.zeros(row_count) for field in fields(RowTerms)}
    for rows, part in parts:
        for name, values in part.items():
            terms[name][rows] += values
    return RowTerms(**terms)


class Objective:
    def __init__(self, case: Case, protocol: Protocol, settings: Settings) -> None:
        self.case, self.protocol, self.settings = case, protocol, settings
        self.levels = protocol.levels
        self.unit = self.levels[0].dose_per_fraction
        self._plain = in_units((protocol.biology.rbe, 0.0), self.unit)
        self._targets = [
            case.region(target.structure, protocol.judge_on, self.levels[:k])
            for k, target in enumerate(self.levels)
        ]
        self.target_cc = sum(region.volume_cc for region in self._targets)
        self._outside = case.nodes(None, protocol.judge_on, protocol.targets)
        self._is_beside = np.array([self._beside(target) for target in self.levels])
        self._shell = self._outside.where(np.logical_or.reduce(self._is_beside))
        self._bounds = spot_bounds(case.spots, protocol.delivery, protocol.machine)

    def _beside(self, target: Target) -> Mask:
        """Of the nodes outside, those within a voxel's longest side of the target."""
        grid = self._outside.grid
        inside = union_mask(self.case.anatomy.find(target.structure)[:1], grid)
        if not inside.any():  # it is smaller than a voxel
            points = self.case.points(target.structure, self.protocol.judge_on)
            inside.flat[grid.nearest(points.mm)] = True
        return within(inside, grid, 1.001 * max(grid.spacing_mm)).ravel()[self._outside.voxels]

    def shell_sample(self, sampler: Sampler, turn: int = 0) -> Points:
        """Of the nodes next to the targets; or of any outside them, if none is next to them."""
        nodes = self._shell or self.case.points(None, self.protocol.judge_on, self.levels)
        return nodes.thinned(sampler.count(nodes.volume_cc, turn), turn)

    def _spares(self) -> Iterator[tuple[Region, float, Bed]]:
        """Each one's part outside the targets, and the cost of the mean BED there."""
        case, protocol = self.case, self.protocol
        for spare in sorted(protocol.spares, key=lambda spare: spare.structure):
            whole = case.region(spare.structure, protocol.judge_on)
            outside = case.region(spare.structure, protocol.judge_on, protocol.targets)
            if outside.points:
                cost = self.settings.spare_cost * spare.weight * outside.volume_cc / whole.volume_cc
                bed = Bed(biology=protocol.biology, fractions=1, structure=spare.structure)
                yield outside, cost, bed

    def _target_terms(self, book: RowBook, sampler: Sampler) -> Iterator[_Terms]:
        """Beside a higher level, a lower one may have the dose that is falling off from it."""
        settings = self.settings
        for k, (target, region) in enumerate(zip(self.levels, self._targets, strict=True)):
            sample, dose = sampler.of(region), target.dose_per_fraction / self.unit
            weight = region.volume_cc / self.target_cc / max(1, len(sample))
            cap = np.full(len(sample), (1 + settings.band) * dose)
            for higher, its_region in zip(self.levels[:k], self._targets, strict=False):
                if its_region.points and higher.dose_per_fraction > target.dose_per_fraction:
                    step = (1 + settings.band) * (1 - dose * self.unit / higher.dose_per_fraction)
                    tree = KDTree(its_region.points.mm, balanced_tree=False, compact_nodes=False)
                    reach_mm = step / settings.fall_off_per_mm  # farther off, it raises no cap
                    away_mm = tree.query(sample.mm, distance_upper_bound=reach_mm)[0]
                    fallen = 1 + settings.band - settings.fall_off_per_mm * away_mm
                    cap = np.maximum(cap, higher.dose_per_fraction / self.unit * fallen)
            terms = {"deviation": weight, "aim": (1 + settings.band / 2) * dose}
            terms |= {"excess": settings.band_weight * weight, "floor": dose}
            yield book.rows(sample.mm, NOMINAL, self._plain), terms | {"cap": cap}

    def _scenario_terms(
        self, book: RowBook, sampler: Sampler, scenarios: Sequence[Scenario]
    ) -> Iterator[_Terms]:
        """The band's lower edge, averaged over the errors. With robust coverage as a constraint
        alone, many points lie exactly on its bound, and any error of the dose model takes half of
        them below it."""
        settings = self.settings
        for target, region in zip(self.levels, self._targets, strict=True):
            floor = min(target.robust_dose / 100 + settings.band / 2, 1)
            edges = {"floor": floor * target.dose_per_fraction / self.unit, "cap": np.inf}
            for turn, scenario in enumerate(scenarios[1:], 1):
                sample = sampler.of(region, turn)
                share = region.volume_cc / self.target_cc / max(1, len(sample))
                weight = settings.band_weight * share / (len(scenarios) - 1)
                yield book.rows(sample.mm, scenario, self._plain), {"excess": weight, **edges}

    def _shell_terms(self, book: RowBook, sampler: Sampler) -> Iterator[_Terms]:
        """A point beside several targets goes by the highest prescription."""
        if not self._shell:
            return
        sample, settings = self.shell_sample(sampler), self.settings
        chosen = np.searchsorted(self._outside.voxels, sample.voxels)
        level = self._is_beside[:, chosen].argmax(axis=0)
        doses = np.array([target.dose_per_fraction for target in self.levels])[level]
        weight = self.protocol.objective.conformity * settings.shell_weight
        weight *= self._shell.volume_cc / self.target_cc / len(sample)
        cap = settings.shell_level * doses / self.unit
        yield book.rows(sample.mm, NOMINAL, self._plain), {"excess": weight, "cap": cap}

    def _spare_terms(self, book: RowBook, sampler: Sampler) -> Iterator[_Terms]:
        """The quadratic part of their BED."""
        for region, cost, bed in self._spares():
            sample = sampler.of(region, is_sparse=True)
            rows = book.rows(sample.mm, NOMINAL, in_units(bed.mixes[-1], self.unit))
            yield rows, {"deviation": cost * bed.quadratic * self.unit / len(sample)}

    def _wider_band(self, target_terms: Sequence[_Terms]) -> Iterator[_Terms]:
        """What uneven fractions leave of the targets' terms for each plan by itself."""
        for rows, terms in target_terms:
            room = terms["floor"] * self.protocol.fraction_spread / 100
            edges = {"floor": terms["floor"] - room, "cap": terms["cap"] + room}
            yield rows, {"excess": terms["excess"], **edges}

    def row_terms(
        self, book: RowBook, sampler: Sampler, scenarios: Sequence[Scenario]
    ) -> tuple[RowTerms, RowTerms | None]:
        """Those on each plan's dose and, with uneven fractions, those on the mean dose. They take
        the first rows of the book. The first scenario is the nominal one."""
        in_targets = list(self._target_terms(book, sampler))
        on_dose = [
            *in_targets,
            *self._shell_terms(book, sampler),
            *self._scenario_terms(book, sampler, scenarios),
        ]
        on_bed = list(self._spare_terms(book, sampler))
        if not self.protocol.fraction_spread:
            return _summed([*on_dose, *on_bed], book.count), None
        on_plans = [*self._wider_band(in_targets), *on_bed]
        return _summed(on_plans, book.count), _summed(on_dose, book.count)

    @cached_property
    def _linear_terms(self) -> tuple[list[Lookup], Floats]:
        """Separate rows, which are read only once for each beam and so can be many. On those: the
        cost, the targets' mean, and the integral in cc."""
        settings, emphasis = self.settings, self.protocol.objective
        lookups, factors = list[Lookup](), list[Floats]()

        def add(points: Points, mix: Mix, *entries: Floats | float) -> None:
            first = sum(len(lookup.rows) for lookup in lookups)
            rows = np.arange(first, first + len(points), dtype=np.int32)
            lookups.append(Lookup(rows, points.mm, NOMINAL, mix))
            factors.append(np.array([np.broadcast_to(entry, len(points)) for entry in entries]))

        for region in self._targets:
            if sample := region.sample(len(region.points)):
                cc = region.volume_cc / len(sample)
                add(sample, self._plain, 0.0, cc / self.target_cc, cc)
        organs = [s for s in self.case.anatomy.drawn if s.role == "organ" and not s.is_ignored]
        tissue = self.case.region(None, self.protocol.judge_on, self.levels)
        if sample := tissue.sample(len(tissue.points)):
            cost = settings.tissue_cost + settings.organ_cost * union_contains(organs, sample.mm)
            cc = tissue.volume_cc / len(sample)
            add(sample, self._plain, emphasis.sparing * cost * cc / self.target_cc, 0.0, cc)
        for region, mean_cost, bed in self._spares():
            sample = region.sample(len(region.points))
            add(sample, in_units(bed.mixes[0], self.unit), mean_cost / len(sample), 0.0, 0.0)
        return lookups, np.hstack(factors).astype(np.float32)

    def prepare(self) -> None:
        """Before `spot_terms` is called from several threads."""
        self._linear_terms  # noqa: B018

    def spot_terms(self, maps: BeamMaps, columns: Indices) -> SpotTerms:
        lookups, factors = self._linear_terms
        dose_map = maps.map(lookups)
        cost, mean, integral = (dose_map.transposed(row).astype(float).clip(0) for row in factors)
        typical = float(np.median(integral[integral > 0])) if integral.any() else 1.0
        integral = np.maximum(integral, _WEAK * typical)
        least, most = (bound[columns] / PROTONS_PER_WEIGHT for bound in self._bounds)
        in_targets = np.maximum(mean * self.target_cc, _WEAK * integral)
        return SpotTerms(
            cost=cost,
            ridge=self.settings.ridge * integral**2 / self.target_cc,
            target_dose=mean,
            scale=np.sqrt(in_targets * integral / (self.settings.spot_cc * self.target_cc)),
            min_weight=least,
            max_weight=np.where(mean * self.target_cc > _USELESS * typical, most, 0.0),
            layer=layer_numbers(self.case.spots, columns),
        )
