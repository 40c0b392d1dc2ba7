"""The objective's squares on the rows, of which those inside their band are not read."""

import numpy as np

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.compiled import kernel
from optimizer.problem.problem import RowTerms


@kernel
def _add_squares(table: Floats, places: Indices, doses: Floats, gradient: Floats) -> float:
    total = 0.0
    for n, place in enumerate(places):
        deviation, aim, excess, floor, cap = table[n]
        off, over = doses[place] - aim, doses[place] - min(max(doses[place], floor), cap)
        gradient[place] += 2 * (deviation * off + excess * over)
        total += deviation * off * off + excess * over * over
    return total


class Squares:
    """On each plan's dose. Masks and positions have a row for each plan, and a column for each of
    the terms' rows."""

    def __init__(self, terms: RowTerms, shares: Floats) -> None:
        self._terms, self._shares, self.rows = terms, shares, len(terms.aim)
        self._columns = np.column_stack(
            [terms.deviation, terms.aim, terms.excess, terms.floor, terms.cap]
        )

    def choose_working_set(self, doses: Floats) -> Mask:
        terms, doses = self._terms, doses[:, : self.rows]
        is_outside = (doses < terms.floor) | (doses > terms.cap)
        self._is_used = (terms.deviation > 0) | (is_outside & (terms.excess > 0))
        return self._is_used

    def place(self, position: Indices) -> None:
        plans, rows = np.nonzero(self._is_used)
        self._table, self._places = self._columns[rows], position[plans, rows]
        self._table[:, [0, 2]] *= self._shares[plans, None]

    def value(self, doses: Floats, gradient: Floats) -> float:
        """From the working set's doses. It adds to the gradient."""
        return _add_squares(self._table, self._places, doses, gradient)

    def unseen(self, doses: Floats) -> float:
        """What the rows outside the working set add, from the doses of all rows."""
        terms, doses = self._terms, doses[:, : self.rows]
        over = np.where(self._is_used, 0, doses - doses.clip(terms.floor, terms.cap))
        return float(self._shares @ over**2 @ terms.excess)


class CourseSquares:
    """As `Squares`, but on the plans' mean dose, which it treats as the dose of a single plan."""

    def __init__(self, terms: RowTerms, shares: Floats) -> None:
        self._of_mean, self._shares = Squares(terms, np.ones(1)), shares

    def choose_working_set(self, doses: Floats) -> Mask:
        self._is_used = self._of_mean.choose_working_set(self._shares[None] @ doses)
        return self._is_used

    def place(self, position: Indices) -> None:
        self._places = position[:, np.flatnonzero(self._is_used)]
        self._of_mean.place(np.cumsum(self._is_used, axis=1) - 1)

    def value(self, doses: Floats, gradient: Floats) -> float:
        slopes = np.zeros(self._places.shape[1])
        value = self._of_mean.value(self._shares @ doses[self._places], slopes)
        gradient[self._places] += self._shares[:, None] * slopes
        return value

    def unseen(self, doses: Floats) -> float:
        return self._of_mean.unseen(self._shares[None] @ doses)
