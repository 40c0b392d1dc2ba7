"""The objective's squares, and the rows that they need. Its linear terms are in `prices`."""

import numpy as np
from scipy.spatial import KDTree

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.dose.scenarios import NOMINAL
from optimizer.problem.problem import RowTerms
from optimizer.problem.roughness import Roughness
from optimizer.problem.rows import RowBook
from optimizer.problem.samples import Samples


class Objective:
    """It takes the first rows of the book. `unit_cc` is the volume that a target row stands for."""

    def __init__(self, samples: Samples, book: RowBook) -> None:
        self.task, self.samples, self.book = samples.task, samples, book
        self._plain = self.task.protocol.biology.rbe, 0.0
        # Rows, their term's name, and what it gains there; weights are still in cc
        self._additions: list[tuple[Indices, str, Floats | float]] = []
        self._add_targets()
        self.unit_cc = self.task.prices.target_cc / book.count
        self.roughness = self._price_roughness()
        self.shell = self._add_shells()
        self._add_organs()

    def _add(self, rows: Indices, **terms: Floats | float) -> None:
        self._additions += [(rows, name, values) for name, values in terms.items()]

    def _add_targets(self) -> None:
        """Beside a higher level, a lower one is allowed the step that dose needs to fall."""
        case, judge_on = self.task.case, self.task.protocol.judge_on
        weights = self.task.settings.weights
        for number, target in enumerate(self.task.levels):
            whole, dose = case.points(target.structure, judge_on), target.dose_per_fraction
            coverage = next(d for d in self.task.demands if d.points is whole)
            sample = self.samples.of(coverage, NOMINAL)
            volume_cc, cap = whole.volume_cc / len(sample), weights.hot_from * dose
            for higher in self.task.levels[:number]:
                sample = sample.where(~sample.inside(case.anatomy.find(higher.structure)[0]))
            caps = np.full(len(sample), cap)
            for higher in self.task.levels[:number]:
                away_mm, _ = KDTree(case.points(higher.structure, judge_on).mm).query(sample.mm)
                fallen = weights.hot_from - weights.step_per_mm * away_mm
                caps = np.maximum(caps, higher.dose_per_fraction * fallen)
            pull = volume_cc * np.where(caps > cap, weights.step_pull, 1)
            rows = self.book.rows(sample.mm, NOMINAL, self._plain)
            self._add(rows, pull=pull, aim=dose, push=weights.hot * volume_cc, cap=caps)

    def _price_roughness(self) -> Roughness | None:
        """On the dose grid nothing is asked of the dose between the points, so there is none."""
        protocol, weights = self.task.protocol, self.task.settings.weights
        if protocol.judge_on != "patient":
            return None
        near = self.task.prices.within(weights.rough_mm)
        per_voxel = protocol.biology.rbe**2 * near.grid.voxel_cc / self.unit_cc
        return Roughness(near, weights.bends * per_voxel, weights.ripple * per_voxel)

    def _add_shells(self) -> Indices:
        weights, emphasis = self.task.settings.weights, self.task.protocol.objective.conformity
        in_all, found = max(1, sum(len(shell) for shell, _ in self.task.shells)), []
        for shell, dose in self.task.shells:
            sample = shell.thinned(self.samples.detail.shell * len(shell) / in_all)
            found.append(self.book.rows(sample.mm, NOMINAL, self._plain))
            push = emphasis * weights.shell * shell.volume_cc / max(1, len(sample))
            self._add(found[-1], push=push, cap=weights.shell_from * dose)
        return np.concatenate(found)

    def _add_organs(self) -> None:
        """The quadratic part of their BED. The linear part is in the spots' prices."""
        biology, unit = self.task.protocol.biology, self.task.levels[0].dose_per_fraction
        for organ in self.task.prices.spared:
            sample = self.samples.evenly(organ.points, self.samples.detail.spared)
            mix, quadratic = biology.coefficients(organ.alpha_beta)[1], 1 / organ.alpha_beta
            if not biology.needs_let:
                mix, quadratic = self._plain, biology.quadratic(organ.alpha_beta)
            rows = self.book.rows(sample.mm, NOMINAL, mix)
            self._add(rows, organ_squares=organ.share * quadratic / len(sample))
            for target in self.task.levels:
                outside = ~sample.inside(self.task.case.anatomy.find(target.structure)[0])
                sample, rows = sample.where(outside), rows[outside]
            pull = organ.price * quadratic * unit * organ.priced.volume_cc / max(1, len(sample))
            self._add(rows, pull=pull)

    def row_terms(self) -> RowTerms:
        names = "pull", "aim", "push", "cap", "organ_squares"
        terms = {name: np.zeros(self.book.count) for name in names}
        for rows, name, values in self._additions:
            terms[name][rows] += values / self.unit_cc if name in ("pull", "push") else values
        return RowTerms(**terms, height=self.book.heights)
