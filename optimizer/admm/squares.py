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
    """Masks and positions have a row for each plan, and a column for each of the terms' rows."""

    def __init__(self, terms: RowTerms, shares: Floats) -> None:
        self._terms, self._shares, self.rows = terms, shares, len(terms.aim)

    def choose_working_set(self, doses: Floats) -> Mask:
        terms, own = self._terms, doses[:, : self.rows]
        self._is_used = (terms.deviation > 0) | (own < terms.floor) | (own > terms.cap)
        return self._is_used

    def place(self, position: Indices) -> None:
        terms, (plans, rows) = self._terms, np.nonzero(self._is_used)
        columns = terms.deviation, terms.aim, terms.excess, terms.floor, terms.cap
        self._table, self._places = np.column_stack(columns)[rows], position[plans, rows]
        self._table[:, [0, 2]] *= self._shares[plans, None]

    def value(self, doses: Floats, gradient: Floats) -> float:
        """From the working set's doses. It adds to the gradient."""
        return _add_squares(self._table, self._places, doses, gradient)

    def unseen(self, doses: Floats) -> float:
        """What the rows outside the working set add, from the doses of all rows."""
        terms, own = self._terms, doses[:, : self.rows]
        over = np.where(self._is_used, 0, own - np.minimum(np.maximum(own, terms.floor), terms.cap))
        return float(self._shares @ over**2 @ terms.excess)
