"""Alternating IMPT plans, optimised together on cumulative BED: matRad or DICOM in, DICOM out.

Research software, not a medical device. The public API is what `__all__` lists; docs/api.md
describes it. Names load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from multi_impt.clashes import check_names

check_names("dicom_bridge")

from dicom_bridge.errors import InputError, MultiImptError, OutputError, SendError  # noqa: E402
from dicom_bridge.version import VERSION as __version__  # noqa: E402

if TYPE_CHECKING:
    from dicom_bridge.plan.cohort import Cohort
    from dicom_bridge.plan.planset import Goal, Plan, StructureFigures
    from dicom_bridge.plan.verification import Verification
    from exporters.dicom.store import SendReport
    from multi_impt.api.bed import BedResult, bed
    from multi_impt.api.cohort import cohort
    from multi_impt.api.compare import Comparison, compare
    from multi_impt.api.convert import convert
    from multi_impt.api.demo import demo
    from multi_impt.api.init import init
    from multi_impt.api.inspect import inspect
    from multi_impt.api.install_mcsquare import install_mcsquare
    from multi_impt.api.load import Case, load, optimise
    from multi_impt.api.open_set import open_set
    from multi_impt.api.plan import plan
    from multi_impt.api.review import review
    from multi_impt.api.send import send
    from multi_impt.api.validate import Validation, validate
    from multi_impt.api.verify import verify
    from multi_impt.results import PlanSet

__all__ = [
    "BedResult",
    "Case",
    "Cohort",
    "Comparison",
    "Goal",
    "InputError",
    "MultiImptError",
    "OutputError",
    "Plan",
    "PlanSet",
    "SendError",
    "SendReport",
    "StructureFigures",
    "Validation",
    "Verification",
    "__version__",
    "bed",
    "cohort",
    "compare",
    "convert",
    "demo",
    "init",
    "inspect",
    "install_mcsquare",
    "load",
    "open_set",
    "optimise",
    "plan",
    "review",
    "send",
    "validate",
    "verify",
]

_HOMES = {
    **dict.fromkeys(("Goal", "Plan", "StructureFigures"), "dicom_bridge.plan.planset"),
    **dict.fromkeys(("Case", "optimise"), "multi_impt.api.load"),
    "PlanSet": "multi_impt.results",
    "Cohort": "dicom_bridge.plan.cohort",
    "Comparison": "multi_impt.api.compare",
    "SendReport": "exporters.dicom.store",
    "BedResult": "multi_impt.api.bed",
    "Validation": "multi_impt.api.validate",
    "Verification": "dicom_bridge.plan.verification",
}


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'multi_impt' has no attribute {name!r}")
    check_names()
    return getattr(import_module(_HOMES.get(name, f"multi_impt.api.{name}")), name)
