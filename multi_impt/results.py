"""A plan set as a program or a notebook sees it."""

import html
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.delivery.built_in import CAVEAT
from dicom_bridge.delivery.frames import machine_angles, spot_sign
from dicom_bridge.errors import InputError, suggest
from dicom_bridge.file_state import check_unchanged
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan import planset
from dicom_bridge.plan.volumes import CourseVolumes, course_volumes, file_stem
from dicom_bridge.version import DISCLAIMER
from exporters.plots import Plane, draw_histograms, draw_slice
from exporters.staging import check_destination, staged
from exporters.tables import goal_rows, plan_rows, structure_rows
from importers.discovery import PathLike
from multi_impt.job import Job, export
from multi_impt.run import Progress, Run


def _records(columns: Mapping[str, Any]) -> np.recarray:
    kinds = [(name, column.dtype) for name, column in columns.items()]
    return np.rec.fromarrays(list(columns.values()), dtype=kinds)


def _html_table(rows: Sequence[Sequence[str]]) -> str:
    lines = (
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    )
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


@dataclass(frozen=True, eq=False, repr=False)
class PlanSet(planset.PlanSet):
    """The plans of a course, with their dose and their verdict.

    Attributes
    ----------
    plans, schedule : sequence of Plan
        The plans, and that of each fraction.
    goals : tuple of Goal
        What was asked and reached. `goals_met` and `verdict` sum them up, and `conflicts` says why
        any are missed.
    structures : tuple of StructureFigures
        The dose and BED of each.
    dose, bed, eqd2 : ndarray
        Of the whole course, indexed [z, y, x] on `grid`. `masks` has the structures there.
    beams, spots : recarray
        In the machine's terms.
    unevenness, courses, risks
        With uneven fractions, each plan's band; the simulated courses; the complication risks.
    notices, assumptions : tuple
        What a physicist should know besides.
    """

    folder: Path | None = None  # that it was opened from

    @property
    def grid(self) -> Grid:
        return self.case.dose_grid

    @cached_property
    def _volumes(self) -> CourseVolumes:
        return course_volumes(self, self.grid)

    @cached_property
    def volumes(self) -> dict[str, Floats]:
        """`dose`, `bed` and `eqd2`; with earlier dose, `earlier_bed` and the totals too."""
        course = self._volumes
        totals = {file_stem(title): values for title, values in course.with_earlier().items()}
        return {"dose": course.course_dose, "bed": course.bed, "eqd2": course.eqd2} | totals

    @property
    def dose(self) -> Floats:
        """Of the whole course, in Gy(RBE)."""
        return self.volumes["dose"]

    @property
    def bed(self) -> Floats:
        return self.volumes["bed"]

    @property
    def eqd2(self) -> Floats:
        return self.volumes["eqd2"]

    @cached_property
    def masks(self) -> dict[str, Mask]:
        measured = {figures.structure for figures in self.structures}
        return {
            s.name: s.mask(self.grid) for s in self.case.anatomy.structures if s.name in measured
        }

    @cached_property
    def spots(self) -> np.recarray:
        """Those with weight, in the machine's terms, as the RT Ion Plans have them."""
        case, spots, sign = self.case, self.case.spots, spot_sign(self.case.anatomy.position)
        protons = np.array([plan.protons for plan in self.plans])
        plan, spot = np.nonzero(protons)
        angles = np.array([machine_angles(beam, case.anatomy.position) for beam in case.beams])
        columns = {
            "plan": np.array([numbered.number for numbered in self.plans])[plan],
            "beam": spots.beam[spot],
            "gantry": angles[spots.beam[spot], 0],
            "couch": angles[spots.beam[spot], 1],
            "energy_mev": spots.energy_mev[spot],
            "x_mm": sign * spots.x_mm[spot],
            "y_mm": sign * spots.y_mm[spot],
            "range_shifter_mm": spots.shifter_thickness_mm[spot],
            "protons": protons[plan, spot],
        }
        return _records(columns)

    @cached_property
    def beams(self) -> np.recarray:
        """A record for each beam of each plan. `beam` is its place in `case.beams`."""
        spots, names = self.spots, ["plan", "beam", "gantry", "couch"]
        _, first, which, counts = np.unique(spots[names[:2]], True, True, True)
        isocentres = np.array([self.case.beams[k].isocentre_mm for k in spots.beam[first]]).T
        columns = {name: spots[name][first] for name in names}
        columns |= {
            f"isocentre_{k}_mm": coordinate for k, coordinate in zip("xyz", isocentres, strict=True)
        }
        columns |= {"spots": counts, "protons": np.bincount(which, spots.protons)}
        return _records(columns)

    def plot_dvh(
        self,
        ax: Any = None,
        *,
        quantity: str = "dose",
        structures: Sequence[str] | None = None,
        label: str = "",
    ) -> Any:
        """Draw the cumulative histograms.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The default is new axes.
        quantity : {"dose", "bed", "earlier_bed", "total_bed"}
            What the horizontal axis shows.
        structures : list of str, optional
            Those to draw.
        label : str
            What the legend calls this set.

        Returns
        -------
        matplotlib.axes.Axes
            A further set on the same axes gets other dashes.

        Raises
        ------
        InputError
            If there is no such quantity or structure, or matplotlib is not installed.
        """
        return draw_histograms(self, ax, quantity, structures, label)

    def plot_slice(
        self,
        ax: Any = None,
        *,
        quantity: str = "dose",
        plane: Plane = "axial",
        at_mm: float | None = None,
        structures: Sequence[str] | None = None,
    ) -> Any:
        """Draw a slice of one of the volumes over the CT.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The default is new axes.
        quantity : str
            A key of `volumes`, such as "dose" or "bed".
        plane : {"axial", "coronal", "sagittal"}
            The direction of the slice.
        at_mm : float, optional
            Its position. The default is through the high dose.
        structures : list of str, optional
            Those to draw.

        Returns
        -------
        matplotlib.axes.Axes
            With the contours.

        Raises
        ------
        InputError
            If there is no such quantity or structure, or matplotlib is not installed.
        """
        if quantity not in self.volumes:
            raise InputError(f'There is no volume "{quantity}". {suggest(quantity, self.volumes)}')
        volume = quantity, self.volumes[quantity]
        return draw_slice(self, ax, volume, self.masks, plane, at_mm, structures)

    def save(
        self,
        out: PathLike,
        *,
        per_fraction: bool = False,
        grid: str = "dose",
        force: bool = False,
        separate_bed: bool = False,
        progress: Progress | None = None,
    ) -> None:
        """Write what `plan` writes. A set that was opened is copied as it is.

        Parameters
        ----------
        out : path
            The folder to write. It appears whole or not at all.
        per_fraction : bool
            Write an RT Ion Plan for each fraction, and not for each plan.
        grid : {"dose", "ct"}
            The voxels of the volumes that are written.
        force : bool
            Replace `out` if it exists.
        separate_bed : bool
            Put BED and EQD2 in `dicom_bed`, where no folder import takes them for dose.
        progress : callable, optional
            It is called with a line of text at each stage.

        Raises
        ------
        InputError
            If a file has changed since `load` or `open_set` read it. Nothing is written then.
        OutputError
            If `out` cannot be written. Nothing is changed then.
        """
        files = (*self.case.files, *self.case.earlier_files)
        if self.protocol.is_for_finished_doses:
            raise InputError("A reviewed dose has no spots, so it cannot be saved as a set.")
        if self.folder and (per_fraction or separate_bed or grid != "dose"):
            raise InputError(
                "An opened set is saved as it is. `convert` writes it in another form."
            )
        if self.folder and Path(out).resolve().is_relative_to(self.folder.resolve()):
            raise InputError(f"{out} lies in the set itself. Name a folder beside it.")
        check_destination(Path(out), force, [self.folder] if self.folder else files)
        with staged(Path(out), force) as folder:
            if self.folder:
                check_unchanged(self.case.file_states)
                shutil.copytree(self.folder, folder, dirs_exist_ok=True)
            else:
                job = Job(self.case, None, files, grid)
                export(Run(progress), job, self, folder, per_fraction, separate_bed)

    def __repr__(self) -> str:
        met = sum(goal.met for goal in self.goals)
        return (
            f"<PlanSet: {len(self.plans)} plan(s) in {self.protocol.fractions} fractions, "
            f"{met} of {len(self.goals)} goals met>"
        )

    def _repr_html_(self) -> str:
        figures = goal_rows(self.goals) if self.goals else structure_rows(self.structures)
        caveats = dict.fromkeys(
            [*self.notices, *([CAVEAT] if self.case.has_built_in_machine else [])]
        )
        assumed = [assumption.statement for assumption in self.assumptions]
        uneven = [str(self.unevenness)] if self.unevenness else []
        remarks = [*self.conflicts, *uneven, *caveats, *assumed, DISCLAIMER]
        return "".join(
            [
                f"<p><b>{html.escape(self.verdict)}</b></p>",
                *map(_html_table, (figures, plan_rows(self))),
                *(f"<p><small>{html.escape(remark)}</small></p>" for remark in remarks),
            ]
        )
