"""`send`: store a set on a DICOM node."""

import warnings
from pathlib import Path

from dicom_bridge.errors import InputError
from exporters.dicom.store import Node, SendReport, store
from importers.dicom.file import open_dicom
from importers.discovery import PathLike, discover
from multi_impt.run import Progress, Run

# Some receivers refuse an object whose references they do not have yet.
_ORDER = {"CT": 0, "RTSTRUCT": 1, "RTPLAN": 2}


def send(
    out: PathLike, to: str, *, calling_title: str = "MULTI_IMPT", progress: Progress | None = None
) -> SendReport:
    """Store a plan set's DICOM files on a DICOM node, over one association.

    Parameters
    ----------
    out : path
        The folder of a plan set.
    to : str
        The node, as AET@HOST:PORT.
    calling_title : str
        Our own AE title.
    progress : callable, optional
        It is called with a line of text at each stage.

    Returns
    -------
    SendReport
        A file that the node refuses is listed there, and is no error.

    Raises
    ------
    InputError
        If the folder or the address cannot be used.
    SendError
        If the node cannot be reached, or rejects the association.
    """
    node, folder = Node.parse(to), Path(out)
    if (folder / "arc").is_dir() and (folder / "summary.json").exists():
        raise InputError(
            f"{out} is a comparison. Send one of its sets, such as {folder / 'multi-impt'}."
        )
    folders = [folder / name for name in ("dicom", "dicom_bed") if (folder / name).is_dir()]
    files = [open_dicom(path) for path in discover(folders or folder).dicom]
    if not files:
        raise InputError(f"{out}: no DICOM file found.")
    for file in files:
        if not (file.reference.class_uid and file.reference.instance_uid):
            raise InputError(f"{file.path}: it has no SOP class or instance UID.")
    files.sort(key=lambda file: _ORDER.get(file.text("Modality"), len(_ORDER)))
    with warnings.catch_warnings(action="ignore"):
        return store(
            [(file.path, file.dataset) for file in files], node, calling_title, Run(progress).say
        )
