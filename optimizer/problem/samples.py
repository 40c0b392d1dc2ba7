"""Which of a structure's points the solver works on."""

from dataclasses import dataclass

import numpy as np

from dicom_bridge.anatomy.sampling import Points
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.geometry.grid import resample_nearest
from dicom_bridge.plan.ranks import exempt_count
from optimizer.problem.demands import Demand, OutsideDemand
from optimizer.problem.task import Task
from optimizer.settings import Detail


@dataclass(frozen=True, eq=False)
class Samples:
    task: Task
    detail: Detail

    def evenly(self, points: Points, most: int) -> Points:
        """A sample for a mean or a volume. A large structure's points are the dose grid's own,
        each of which needs one row of the matrix, and not 64."""
        if len(points) > self.task.settings.detail.limit:
            grid = self.task.case.dose_grid
            own = Points(grid, np.flatnonzero(resample_nearest(points.mask(), points.grid, grid)))
            points = own if len(own) >= most else points
        return points.thinned(most)

    def _most(self, demand: Demand, scenario: Scenario) -> int:
        detail, is_nominal = self.detail, scenario == NOMINAL
        if demand.alpha_beta is None or demand.kind == "min_bed":
            share = max(0.1, demand.points.volume_cc / self.task.prices.target_cc)
            share = 1 if isinstance(demand, OutsideDemand) else share
            return int(share * (detail.target if is_nominal else detail.scenario))
        return detail.limit if is_nominal else detail.limit // 6

    def exempt(self, demand: Demand) -> int | None:
        """How many points may break a rule that hangs on its few worst ones. None for others."""
        rule = demand.rule
        if rule.statistic != "most":
            return 0 if rule.binds_every_point else None
        count = exempt_count(rule.percent, len(demand.points))
        return count if count <= self._most(demand, demand.scenarios[-1]) / 10 else None

    def of(self, demand: Demand, scenario: Scenario) -> Points:
        points, most = demand.points, self._most(demand, scenario)
        turn = self.task.scenarios.index(scenario)
        if len(points) <= most or demand.alpha_beta is None or demand.kind == "min_bed":
            return points.thinned(most, turn)
        if self.exempt(demand) is None:
            return self.evenly(points, most)
        # A maximum is most likely beside the targets, but a beam's entrance can hold it too.
        nearest = np.argsort(self.task.prices.distance_mm(points), kind="stable")[: 2 * most]
        near = points.where(np.sort(nearest)).thinned(0.7 * most, turn)
        return Points(points.grid, np.union1d(near.voxels, points.thinned(0.3 * most, turn).voxels))
