"""What a set remembers of its patient and CT, so that another can be told from them."""

import hashlib
import re
from dataclasses import dataclass

import numpy as np

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.patient import Ct, Identity
from dicom_bridge.arrays import Floats
from dicom_bridge.geometry.grid import Grid, resample_linear

_SAMPLES_PER_AXIS = 32
_COMPARED_HU = -1000, 1500
_LEAST_CORRELATION = 0.9


@dataclass(frozen=True, eq=False, kw_only=True)
class CtSketch:
    """A CT's hash and extent, and a coarse sample of its numbers."""

    digest: str
    bounds_mm: Floats
    grid: Grid
    hu: Floats

    @staticmethod
    def of(ct: Ct) -> "CtSketch":
        k, j, i = (-(-size // _SAMPLES_PER_AXIS) for size in ct.grid.shape)
        return CtSketch(
            digest=_digest(ct),
            bounds_mm=ct.grid.bounds_mm,
            grid=Grid(ct.grid.x[::i], ct.grid.y[::j], ct.grid.z[::k], ct.grid.spacing_mm),
            hu=ct.hu[::k, ::j, ::i].astype(np.float32),
        )

    def _has_extent_of(self, ct: Ct, slack_mm: Floats | float) -> bool:
        return bool((np.abs(ct.grid.bounds_mm - self.bounds_mm) <= slack_mm).all())

    def is_of(self, ct: Ct) -> bool:
        return self._has_extent_of(ct, 0.05) and self.digest == _digest(ct)

    def resembles(self, ct: Ct) -> bool:
        """Whether a CT covers the same space and shows much the same in it."""
        if not self._has_extent_of(ct, np.maximum(ct.grid.spacing_mm, self.grid.spacing_mm)):
            return False
        sampled = resample_linear(ct.hu, ct.grid, self.grid, np.nan)
        a, b = (hu[np.isfinite(sampled)].clip(*_COMPARED_HU) for hu in (sampled, self.hu))
        if not (a.size and np.ptp(a) and np.ptp(b)):
            return bool(a.size) and np.array_equal(a, b)
        return bool(np.corrcoef(a, b)[0, 1] >= _LEAST_CORRELATION)


def _digest(ct: Ct) -> str:
    return hashlib.sha256(np.ascontiguousarray(ct.hu, "<i2").data).hexdigest()


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanningScan:
    identity: Identity  # as the input stated it
    set_frame: str  # of the set's files, which is made up if the input stated none
    position: str
    images: frozenset[str]  # the CT's UIDs, if it came as DICOM
    ct: CtSketch | None

    @staticmethod
    def of(anatomy: Anatomy, set_frame: str) -> "PlanningScan":
        ct = anatomy.ct
        return PlanningScan(
            identity=anatomy.identity,
            set_frame=set_frame,
            position=anatomy.position,
            images=frozenset(image.instance_uid for image in (ct.images if ct else ())),
            ct=CtSketch.of(ct) if ct else None,
        )


def _name_parts(identity: Identity) -> set[str]:
    return set(re.findall(r"\w+", identity.patient_name.casefold()))


def are_different_patients(a: Identity, b: Identity) -> bool:
    """By ID, birth date or name, wherever both have one. A name may gain or lose parts, and may
    change altogether if ID and birth date agree."""
    pairs = (a.patient_id, b.patient_id), (a.birth_date, b.birth_date)
    if any(first and second and first != second for first, second in pairs):
        return True
    if all(first and second for first, second in pairs):
        return False
    return not (_name_parts(a) <= _name_parts(b) or _name_parts(b) <= _name_parts(a))


def describe_patient(identity: Identity) -> str:
    details = [f'ID "{identity.patient_id}"' if identity.patient_id else "no ID"]
    details += [f"born {identity.birth_date}"] if identity.birth_date else []
    name = f'"{identity.patient_name}"' if identity.patient_name else "an unnamed patient"
    return f"{name} ({', '.join(details)})"
