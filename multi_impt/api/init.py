"""`init`: a protocol that fits the input."""

from typing import Unpack

from dicom_bridge.errors import InputError, quoted
from dicom_bridge.plan.preparation import apply_protocol, prepare
from exporters.protocol_toml import protocol_toml
from importers.anatomy import Choice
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
    """The text of a commented protocol: the one that `plan` uses when it is given none.

    `targets` is as in `["CTV=60"]` or `{"CTV": 60}`, with course doses in Gy. It and `fractions`
    replace what the input prescribes.
    """
    case = read_case(
        Inputs.read(inputs), Choice(ct_series, structure_set), False, earlier, counting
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
        'A [[limit]] has a structure, a kind ("max", "mean" or "volume"), and bed, eqd2 or dose.',
        *dict.fromkeys(notices),
        *uncovered(case, protocol),
        *used_up(case, protocol),
    ]
    return protocol_toml(protocol, case, remarks, commented=True)
