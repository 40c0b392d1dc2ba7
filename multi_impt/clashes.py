"""Our packages have common names, which a user's own module can hide."""

from importlib.util import find_spec
from pathlib import Path

_PACKAGES = "dicom_bridge", "importers", "optimizer", "exporters"


class NameClashError(ImportError):
    pass


def check_names(*names: str) -> None:
    """Of those packages, or of all."""
    for name in names or _PACKAGES:
        try:
            origin = (spec := find_spec(name)) and spec.origin
        except ValueError:  # a module that was made at run time
            origin = f"The module {name}"
        ours = Path(__file__).resolve().parents[1] / name / "__init__.py"
        if origin and Path(origin).resolve() != ours:
            raise NameClashError(
                f'{origin} hides multi-impt\'s own package "{name}". Rename it, or work in another '
                "folder, and start Python again."
            )
