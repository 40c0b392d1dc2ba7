"""Earlier, new and total BED of each structure."""

from functools import partial

import numpy as np

from dicom_bridge.anatomy.points import Where
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import eqd2
from dicom_bridge.dose.course import Course
from dicom_bridge.plan.planset import TotalFigures
from dicom_bridge.plan.protocol import Protocol


def total_figures(protocol: Protocol, course: Course) -> tuple[TotalFigures, ...]:
    case, biology, earlier = course.case, protocol.biology, course.case.earlier_dose
    if earlier is None:
        return ()

    def beds(name: str, where: Where) -> Floats:
        then = earlier.bed(where, name, biology)
        new = course.dose_and_bed(where, biology.alpha_beta_of(name))[1]
        return np.array([then, new, then + new])

    totals = []
    for structure in case.anatomy.structures:
        if points := case.points(structure, protocol.judge_on):
            name, of = structure.name, partial(beds, structure.name)
            means = of(points).mean(axis=1).tolist()
            maxima = case.region(structure, protocol.judge_on).maxima(of)
            most_eqd2 = float(eqd2(maxima[2], biology.alpha_beta_of(name)))
            unknown = float(100 * earlier.is_unknown(points.mm).mean())
            figures = *means, *maxima.tolist(), most_eqd2, earlier.recovery.get(name, 0.0), unknown
            totals.append(TotalFigures(name, *figures))
    return tuple(totals)
