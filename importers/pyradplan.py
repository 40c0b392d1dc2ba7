"""pyRadPlan's objects in memory, as a matRad workspace."""

import copy
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dicom_bridge.errors import InputError
from importers.mat.memory import as_read
from importers.mat.values import child, records, text

SOURCE = Path("pyRadPlan's objects")  # stands for a file in messages
_MATRICES = "physical_dose", "physical_dose_var", "let_dose", "alpha_dose", "sqrt_beta_dose"


def _for_matrad(name: str, part: Any) -> Any:
    """A dij reorders the matrices in its cells as it converts them, so it gets cells of its own."""
    if not hasattr(part, "to_matrad"):
        raise InputError(f"{name} must be pyRadPlan's object, and is a {type(part).__name__}.")
    if name == "dij":
        part = part.model_copy(update={k: copy.copy(getattr(part, k, None)) for k in _MATRICES})
    return part.to_matrad()


def workspace(parts: Mapping[str, Any]) -> dict[str, Any]:
    return {k: as_read(_for_matrad(k, part)) for k, part in parts.items() if part is not None}


def machine_file(content: Mapping[str, Any]) -> Path | None:
    """The base data in pyRadPlan's package that `stf` or `pln` names."""
    holders = [*records(content.get("stf")), child(content, "pln")]
    name = next(filter(None, (text(holder.get("machine")) for holder in holders)), "")
    package = getattr(sys.modules.get("pyRadPlan"), "__file__", None)
    machines = Path(package).parent.glob("data/machines/protons_*.mat") if package else ()
    return next((path for path in machines if path.stem == f"protons_{name}"), None)
