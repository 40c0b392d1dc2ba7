"""Which structures get a stopping power of their own, in place of the CT's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.structures import Structure
from dicom_bridge.dose.materials import stopping_power_of
from dicom_bridge.dose.settings import OverrideChoice

_DENSEST_TISSUE = 1.8  # as a stopping power: cortical bone has 1.7


@dataclass(frozen=True, eq=False)
class Override:
    structure: Structure
    stopping_power: float
    origin: str  # in words

    def __str__(self) -> str:
        return f'"{self.structure.name}" {self.stopping_power:.3g} ({self.origin})'


@dataclass(frozen=True, eq=False)
class Overrides:
    used: tuple[Override, ...] = ()
    unused: tuple[Structure, ...] = ()  # although the structure set states their density


def _stated(structure: Structure) -> Override | None:
    if density := structure.density:
        origin = f"the structure set's {density.quantity} of {density.value:g}"
        return Override(structure, stopping_power_of(density), origin)
    if structure.accessory == "bolus":
        return Override(structure, 1.0, "a bolus with no density is water")
    return None


def _are_blanket_defaults(structures: Sequence[Structure]) -> bool:
    """Some planning systems give every ROI a density that they never use. That shows in the body
    and most others having one, or in all the others having one."""
    bodies = [s for s in structures if s.role == "body"]
    others = [s for s in structures if s.role != "body" and not s.accessory]
    stating = sum(s.density is not None for s in others)
    if any(body.density for body in bodies):
        return 2 * stating >= len(others)
    return stating == len(others) > 1


def _is_meant(override: Override, among_defaults: bool) -> bool:
    """No default is an accessory's, or denser than any tissue."""
    if override.structure.accessory or override.stopping_power > _DENSEST_TISSUE:
        return True
    return not among_defaults and override.structure.role != "body"


def choose_overrides(
    anatomy: Anatomy, choice: OverrideChoice, of_protocol: Mapping[Structure, float]
) -> Overrides:
    """The protocol's stopping powers, and those of the structure set that `choice` admits."""
    volumes = [structure for structure in anatomy.drawn if structure.bounds_mm() is not None]
    among_defaults, named = _are_blanket_defaults(volumes), {s.name for s in of_protocol}
    used = [Override(s, power, "the protocol") for s, power in of_protocol.items()]
    unused = []
    for override in filter(None, (_stated(s) for s in volumes if s.name not in named)):
        if choice == "all" or (choice == "auto" and _is_meant(override, among_defaults)):
            used.append(override)
        elif override.structure.density:
            unused.append(override.structure)
    return Overrides(tuple(sorted(used, key=lambda item: item.structure.name)), tuple(unused))
