"""`load`, `Case` and `optimise`: planning in memory."""

from dataclasses import dataclass, fields
from typing import Any, Unpack

from dicom_bridge.dose import case as cases
from dicom_bridge.errors import InputError, quoted
from importers import pyradplan
from importers.anatomy import Choice
from importers.dicom.file import sort_dicom
from importers.discovery import InputFiles, PathLike, Paths, as_paths, discover
from importers.inputs import Inputs
from importers.matrad.export import gather, open_workspace
from importers.protocol.suggest import Targets
from importers.protocol.text import GivenProtocol, protocol_text
from multi_impt import pipeline
from multi_impt.api.plan import planning_protocol
from multi_impt.earlier import Counting, read_case
from multi_impt.results import PlanSet
from multi_impt.run import Progress, Run
from multi_impt.start import GivenStart, stored_start


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Case(cases.Case):
    """A patient, with or without a matrix. Its files must stay in place while it is used."""

    @staticmethod
    def _of(case: cases.Case) -> "Case":
        return Case(**{own.name: getattr(case, own.name) for own in fields(case) if own.init})

    @staticmethod
    def from_pyradplan(
        ct: Any,
        cst: Any,
        stf: Any = None,
        dij: Any = None,
        pln: Any = None,
        *,
        machine: PathLike | None = None,
        earlier: Paths | None = None,
        **counting: Unpack[Counting],
    ) -> "Case":
        """The objects are left as they are. With no `dij`, the dose is that of `machine`, a matRad
        base data file; else of the machine that `stf` or `pln` names; else of the built-in one."""
        content = pyradplan.workspace({"ct": ct, "cst": cst, "stf": stf, "dij": dij, "pln": pln})
        if dij is not None and stf is None:
            raise InputError("A dij needs the stf that it was computed for.")
        machine = machine or (pyradplan.machine_file(content) if dij is None else None)
        files = discover(as_paths(machine)) if machine else InputFiles()
        workspaces = {pyradplan.SOURCE: content} | {own: open_workspace(own) for own in files.mat}
        found = Inputs(gather(workspaces), sort_dicom([]))
        return Case._of(read_case(found, Choice(), False, earlier, counting))

    def __repr__(self) -> str:
        names = [structure.name for structure in self.anatomy.structures]
        dose = f"a matrix of {len(self.beams)} beams" if self.influence else "no matrix"
        return f"<Case: {dose}; {quoted(names[:8])}{' and more' * (len(names) > 8)}>"


def load(
    inputs: Paths,
    *,
    ct_series: str | None = None,
    structure_set: str | None = None,
    earlier: Paths | None = None,
    **counting: Unpack[Counting],
) -> Case:
    """Read what `plan` reads."""
    choice = Choice(ct_series, structure_set)
    return Case._of(read_case(Inputs.read(inputs), choice, False, earlier, counting))


def optimise(
    case: Case,
    protocol: GivenProtocol | None = None,
    *,
    targets: Targets = (),
    fractions: int | None = None,
    progress: Progress | None = None,
    start: GivenStart | None = None,
) -> PlanSet:
    """As `plan`, but nothing is written. The case keeps its sample points and its beams' depths
    and kernels for the next call, which they make quicker without changing its result."""
    if not isinstance(case, cases.Case):
        raise InputError(f"optimise takes a Case, not a {type(case).__name__}. Use load() first.")
    run, notices = Run(progress), list[str]()
    text = None if protocol is None else protocol_text(protocol)
    resolved = planning_protocol(case, text, notices, targets, fractions)
    return pipeline.optimise(run, case, resolved, notices, stored_start(start))
