"""`init`: a protocol that fits the input."""

from typing import Unpack

from dicom_bridge.errors import InputError, quoted
from dicom_bridge.goals.limits import LIMIT_KINDS
from dicom_bridge.plan.preparation import apply_protocol, prepare
from exporters.protocol_toml import protocol_toml
from importers.anatomy import AnatomyChoice
from importers.discovery import Paths
from importers.inputs import Inputs
from importers.protocol.suggest import Targets, suggest_protocol
from multi_impt.earlier import Counting, read_case, uncovered, used_up


def init(
    inputs: Paths,
    *,
    ct_series: str | None = None,
    structure_set: str | None = None,
    targets: Targets = (),
    fractions: int | None = None,
    earlier: Paths | None = None,
    **counting: Unpack[Counting],
) -> str:
    """Write a protocol that fits a patient: the one that `plan` uses when it is given none.

    Parameters
    ----------
    inputs : path or paths
        MAT files, DICOM files, NIfTI files, or folders of them.
    ct_series : str, optional
        Which CT to use if there are several: its UID, description or folder.
    structure_set : str, optional
        Which structure set to use if there are several: its UID, label or file.
    targets : str, list or mapping, optional
        The targets and their course doses in Gy, as in "CTV=60" or {"CTV": 60}. They replace what
        the input prescribes.
    fractions : int, optional
        The length of the course, in place of the input's.
    earlier : path or paths, optional
        RT Doses with their plans, or a set, that the patient has had. Limits then concern the
        total.
    **counting
        `delivered`, `plan_fractions`, `rbe`, `plan_rbe` and `dose_is` say how `earlier` is counted,
        as for `bed`.

    Returns
    -------
    str
        The protocol as commented TOML.

    Raises
    ------
    InputError
        If a file, the protocol or an argument cannot be used. The message names the cause.
    """
    case = read_case(
        Inputs.read(inputs), AnatomyChoice(ct_series, structure_set), False, earlier, counting
    )
    notices: list[str] = []
    protocol = suggest_protocol(case, notices, targets, fractions)
    present = [s for s in case.anatomy.structures if case.points(s, protocol.judge_on)]
    try:
        case = prepare(case, protocol, notices)
    except InputError as error:  # the user needs the protocol in order to mend it
        case = apply_protocol(case, protocol, notices)
        notices.append(f"This cannot be planned as it stands. {error}")
    remarks = [
        "A multi-impt protocol. Dose is in Gy(RBE), BED in Gy, volumes in percent.",
        f"Structures: {quoted(structure.name for structure in present)}.",
        f"A [[limit]] has a structure, a kind (one of {quoted(LIMIT_KINDS)}), and a bound: bed, "
        "eqd2, dose or course_dose.",
        *dict.fromkeys(notices),
        *uncovered(case, protocol),
        *used_up(case, protocol),
    ]
    return protocol_toml(protocol, case, remarks, commented=True)
