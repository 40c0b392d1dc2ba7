"""`load`, `Case` and `optimise`: planning in memory."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Unpack

from numpy.typing import ArrayLike

from dicom_bridge.dose import case as cases
from dicom_bridge.errors import InputError, some_names
from importers import pyradplan
from importers.anatomy import AnatomyChoice
from importers.arrays.patient import patient_in_memory
from importers.dicom.file import sort_dicom
from importers.discovery import PathLike, Paths, discover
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


def _machine_workspaces(machine: PathLike | None) -> dict[Path, Mapping[str, Any]]:
    return {path: open_workspace(path) for path in (discover(machine).mat if machine else ())}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Case(cases.Case):
    """A patient, with or without a dose-influence matrix, ready for `optimise`.

    Make one with `load`, `Case.from_arrays` or `Case.from_pyradplan`. Its files must stay in place
    while it is used.
    """

    @staticmethod
    def _of(case: cases.Case) -> "Case":
        return Case(
            **{field.name: getattr(case, field.name) for field in fields(case) if field.init}
        )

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
        """Make a case from pyRadPlan's objects, which are left as they are.

        Parameters
        ----------
        ct : pyRadPlan.CT
            The image.
        cst : pyRadPlan.StructureSet
            The structures.
        stf : pyRadPlan.SteeringInformation, optional
            The beams and spots. Without a `dij`, only their angles are kept.
        dij : pyRadPlan.Dij, optional
            The dose-influence matrix. Without it, multi-impt computes the dose.
        pln : pyRadPlan.IonPlan, optional
            For the number of fractions and the machine.
        machine : path, optional
            A matRad base data file. The default is the machine that `stf` or `pln` names, or else
            the built-in one.
        earlier : path or paths, optional
            RT Doses with their plans, or a set, that the patient has had. Limits then concern the
            total.
        **counting
            `delivered`, `plan_fractions`, `rbe`, `plan_rbe` and `dose_is` say how `earlier` is
            counted, as for `bed`.

        Returns
        -------
        Case
            For use with `optimise`.

        Raises
        ------
        InputError
            If the objects do not fit together.
        """
        content = pyradplan.workspace({"ct": ct, "cst": cst, "stf": stf, "dij": dij, "pln": pln})
        if dij is not None and stf is None:
            raise InputError("A dij needs the stf that it was computed for.")
        machine = machine or (pyradplan.machine_file(content) if dij is None else None)
        export = gather({pyradplan.SOURCE: content} | _machine_workspaces(machine))
        return Case._of(
            read_case(Inputs(export, sort_dicom([])), AnatomyChoice(), False, earlier, counting)
        )

    @staticmethod
    def from_arrays(
        ct: ArrayLike,
        spacing_mm: ArrayLike,
        structures: Mapping[str, ArrayLike],
        *,
        origin_mm: ArrayLike = (0, 0, 0),
        targets: Collection[str] | str = (),
        machine: PathLike | None = None,
    ) -> "Case":
        """Make a case from a CT array and masks. The patient is taken to lie head-first supine.

        Parameters
        ----------
        ct : array
            Hounsfield units, indexed [z, y, x]. As in DICOM, x runs to the patient's left, y to the
            back and z to the head.
        spacing_mm : three numbers
            The size of a voxel along x, y and z.
        structures : mapping
            Each structure's name, and its mask in the shape of `ct`.
        origin_mm : three numbers
            The x, y and z of the first voxel's centre.
        targets : names
            Those that are targets. A name with PTV, CTV, GTV, ITV or Target is one anyway.
        machine : path, optional
            A matRad base data file. The default is the built-in machine.

        Returns
        -------
        Case
            It holds copies, so the arrays may be changed afterwards.

        Raises
        ------
        InputError
            If a mask does not fit the CT, a target is empty, or the CT is not in Hounsfield units.
        """
        names = [targets] if isinstance(targets, str) else targets
        patient = patient_in_memory(ct, spacing_mm, structures, origin_mm, names)
        inputs = Inputs(gather(_machine_workspaces(machine)), sort_dicom([]), patient)
        return Case._of(read_case(inputs, AnatomyChoice(), False, None, {}))

    def __repr__(self) -> str:
        names = [structure.name for structure in self.anatomy.structures]
        dose = f"a matrix of {len(self.beams)} beams" if self.influence else "no matrix"
        return f"<Case: {dose}; {some_names(names, 8)}>"


def load(
    inputs: Paths,
    *,
    ct_series: str | None = None,
    structure_set: str | None = None,
    earlier: Paths | None = None,
    **counting: Unpack[Counting],
) -> Case:
    """Read a patient, with any matrix or machine file, for use with `optimise`.

    Parameters
    ----------
    inputs : path or paths
        MAT files, DICOM files, NIfTI files, or folders of them.
    ct_series : str, optional
        Which CT to use if there are several: its UID, description or folder.
    structure_set : str, optional
        Which structure set to use if there are several: its UID, label or file.
    earlier : path or paths, optional
        RT Doses with their plans, or a set, that the patient has had. Limits then concern the
        total.
    **counting
        `delivered`, `plan_fractions`, `rbe`, `plan_rbe` and `dose_is` say how `earlier` is counted,
        as for `bed`.

    Returns
    -------
    Case
        Its files must stay in place while it is used.

    Raises
    ------
    InputError
        If a file cannot be read, or the files are not of one patient.
    """
    choice = AnatomyChoice(ct_series, structure_set)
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
    """Optimise the plans of a course together, and write nothing.

    The case keeps its sample points and its beams' depths and kernels, which make the next call
    quicker without changing its result.

    Parameters
    ----------
    case : Case
        From `load`, `Case.from_arrays` or `Case.from_pyradplan`.
    protocol : path, TOML text or mapping, optional
        The prescription and the goals. The default is what `init` prints.
    targets : str, list or mapping, optional
        In place of a protocol: the targets and their course doses in Gy, as in "CTV=60" or {"CTV":
        60}.
    fractions : int, optional
        In place of a protocol: the length of the course.
    progress : callable, optional
        It is called with a line of text at each stage.
    start : PlanSet or path, optional
        A set of this patient, from which the solve begins.

    Returns
    -------
    PlanSet
        The plans, their dose and the verdict. A missed goal is no error: `goals_met` is then false.

    Raises
    ------
    InputError
        If a file, the protocol or an argument cannot be used. The message names the cause.
    """
    if not isinstance(case, cases.Case):
        raise InputError(f"optimise takes a Case, not a {type(case).__name__}. Use load() first.")
    run, notices = Run(progress), list[str]()
    text = None if protocol is None else protocol_text(protocol)
    resolved = planning_protocol(case, text, notices, targets, fractions)
    return pipeline.optimise(run, case, resolved, notices, stored_start(start))
