"""The RBE that an export was computed for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dicom_bridge.dose.biology import RbeModel
from importers.mat.values import Opaque, child, first, numbers, text

_CLINICAL_RBE = 1.1
_UNNAMED = "unnamed"
# matRad names a model by an abbreviation, or by its class.
_CONSTANT = {"constrbe", "constantrbe", "const"}
_PHYSICAL = {"", "none", "emptybiologicalmodel"}
_SUPPORTED: dict[str, RbeModel] = {
    "mcn": "mcnamara",
    "mcnamara": "mcnamara",
    "wed": "wedenberg",
    "wedenberg": "wedenberg",
}


def _model_name(pln: Mapping[str, Any]) -> str:
    for field in "bioModel", "bioParam":
        value = pln.get(field)
        kind = value.class_name if isinstance(value, Opaque) else ""
        if kind.startswith("matRad_") and kind != "matRad_BiologicalModel":  # that is any model
            return kind.removeprefix("matRad_")
        if name := text(value) or text(child(pln, field).get("model")):
            return name
    # matRad 2 joins the model and the quantity, as in const_RBExD.
    joined = text(child(pln, "propOpt").get("bioOptimization")) or text(pln.get("bioOptimization"))
    return joined.partition("_")[0]


def read_rbe(dij: Mapping[str, Any], pln: Mapping[str, Any]) -> tuple[float | None, str]:
    """The constant RBE if the export implies one, and the name of its variable model, or ""."""
    name = _model_name(pln)
    key = name.lower()
    alphas = (first(dij[field]) for field in ("mAlphaDose", "alphaDose") if field in dij)
    has_alpha = any(not isinstance(alpha, np.ndarray) for alpha in alphas)
    if key in _CONSTANT:
        model = ""
    elif key in _PHYSICAL:
        model = _UNNAMED if has_alpha else ""
    else:
        model = _SUPPORTED.get(key, name)
    for stated in numbers(dij.get("RBE")), numbers(child(pln, "bioModel").get("RBE")):
        if stated.size == 1 and 0 < stated[0] < np.inf:
            return float(stated[0]), model
    return _CLINICAL_RBE if model or key in _CONSTANT else None, model


def usable_model(model: str, rbe: float | None, has_let: bool, notices: list[str]) -> RbeModel:
    if not model:
        return "constant"
    usable = _SUPPORTED.get(model) if has_let else None
    if usable:
        notices.append(
            f"The export is for a variable RBE ({model}). Targets are prescribed at a constant "
            f"RBE, which is {rbe:g} unless the protocol sets another."
        )
    else:
        cause = "needs dij.mLETDose" if model in _SUPPORTED else "is not McNamara's or Wedenberg's"
        notices.append(
            f"The export's variable-RBE model ({model}) is not used, as it {cause}. The RBE is a "
            f"constant {rbe:g} unless the protocol sets another."
        )
    return usable or "constant"
