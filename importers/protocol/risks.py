"""The protocol's [[ntcp]] tables: three published models, and two forms for others."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from dicom_bridge.dose.complications import Lkb, Logistic, MeanDoseTerm, RiskModel
from importers.protocol.names import Names
from importers.protocol.table import Table

_STRUCTURE_KEYS = "structure", "parotids", "submandibulars"
_WIJSMAN_FACTORS = {"female": 1.204, "concurrent_chemotherapy": 2.645, "t3_or_t4": 0.994}
_SUBMANDIBULAR_PER_GY = 0.0182
_LARGEST = 1e4


class _ModelReader:
    """Of one table. What it reads is required, and its problems are the table's."""

    def __init__(self, table: Table, names: Names) -> None:
        self.table, self._names = table, names
        self.stated: dict[str, Any] = {}  # with the structures' own names

    def _required(self, key: str, value: Any) -> Any:
        self.table.require(key)
        self.stated[key] = value
        return value

    def structures(self, key: str, counts: tuple[int, ...] = (1,)) -> tuple[str, ...]:
        matches = [self._names.find(self.table, typed) for typed in self.table.texts(key) or ()]
        names = tuple(dict.fromkeys(structure.name for structure in matches if structure))
        if matches and all(matches) and len(names) not in counts:
            self.table.complain(f"needs {' or '.join(map(str, counts))} structure(s) for {key}.")
        for structure in matches:
            if structure and structure.bounds_mm() is None:
                self.table.complain(f'names "{structure.name}", which is empty.')
        self._required(key, names[0] if len(names) == 1 else names)
        return names or ("",)

    def number(self, key: str, least: float = 0, most: float = _LARGEST) -> float:
        return self._required(key, self.table.number(key, least, most)) or 0.0

    def flag(self, key: str) -> bool:
        return bool(self._required(key, self.table.flag(key)))

    def alpha_beta(self) -> float | None:
        return self.number("alpha_beta") if "alpha_beta" in self.table else None

    def factors(self) -> tuple[tuple[str, float], ...]:
        content = self.table.values.get("factors", {})
        if not isinstance(content, dict):
            self.table.complain("has factors that are no table, such as { smoker = 0.4 }.")
            return ()
        entries = Table(f"{self.table.where}'s factors", {}, (), self.table.problems)
        entries.values = content
        self.stated["factors"] = {name: entries.number(name, -_LARGEST) or 0.0 for name in content}
        return tuple(self.stated["factors"].items())


def _rectal_bleeding(reader: _ModelReader) -> RiskModel:
    return Lkb(
        name="Rectal bleeding, grade 2",
        source="LKB, as in CERR's library of models",
        structure=reader.structures("structure")[0],
        alpha_beta=3,
        td50=76.9,
        m=0.13,
        n=0.09,
    )


def _oesophagitis(reader: _ModelReader) -> RiskModel:
    return Logistic(
        name="Oesophagitis",
        source="Wijsman's model, as in CERR's library",
        alpha_beta=10,
        intercept=-6.418,
        terms=(MeanDoseTerm(reader.structures("structure"), 0.117),),
        constants=tuple((key, value * reader.flag(key)) for key, value in _WIJSMAN_FACTORS.items()),
    )


def _xerostomia(reader: _ModelReader) -> RiskModel:
    """Where the submandibular glands are not contoured, the table states their mean dose."""
    terms = [MeanDoseTerm((gland,), 0.0996, 0.5) for gland in reader.structures("parotids", (2,))]
    constants, table = [], reader.table
    if ("submandibulars" in table) == ("submandibular_dose" in table):
        table.complain("needs either submandibulars, or their assumed mean as submandibular_dose.")
    elif "submandibulars" in table:
        glands = reader.structures("submandibulars", (1, 2))
        terms.append(MeanDoseTerm(glands, _SUBMANDIBULAR_PER_GY))
    else:
        dose = reader.stated["submandibular_dose"] = table.number(
            "submandibular_dose", 0, 100, open_below=False
        )
        assumed = f"an assumed {dose or 0:g} Gy in the submandibular glands"
        constants.append((assumed, _SUBMANDIBULAR_PER_GY * (dose or 0)))
    return Logistic(
        name="Xerostomia, grade 2",
        source="the Dutch protocol's model, for no complaint at baseline",
        intercept=-2.2951,
        terms=tuple(terms),
        constants=tuple(constants),
    )


def _lkb(reader: _ModelReader) -> RiskModel:
    structure = reader.structures("structure")[0]
    return Lkb(
        name=f"LKB of {structure}",
        structure=structure,
        alpha_beta=reader.alpha_beta(),
        td50=reader.number("td50", 0, 1000),
        m=reader.number("m", 0, 10),
        n=reader.number("n", 0.001, 10),
    )


def _logistic(reader: _ModelReader) -> RiskModel:
    structures = reader.structures("structure")
    return Logistic(
        name=f"Logistic model of {structures[0]}",
        alpha_beta=reader.alpha_beta(),
        intercept=reader.number("intercept", -_LARGEST),
        terms=(MeanDoseTerm(structures, reader.number("per_gy")),),
        constants=reader.factors(),
    )


_MODELS: dict[str, Callable[[_ModelReader], RiskModel]] = {
    "rectal_bleeding": _rectal_bleeding,
    "oesophagitis": _oesophagitis,
    "xerostomia": _xerostomia,
    "lkb": _lkb,
    "logistic": _logistic,
}
_COMMON_KEYS = "model", "name", "optional"
_KEYS = (
    *(*_COMMON_KEYS, *_STRUCTURE_KEYS, *_WIJSMAN_FACTORS, "submandibular_dose"),
    *("alpha_beta", "td50", "m", "n", "intercept", "per_gy", "factors"),
)


def read_risks(top: Table, names: Names) -> Iterator[RiskModel]:
    taken: set[str] = set()
    for table in top.tables("ntcp", _KEYS):
        table.require("model")
        typed = (
            n for key in _STRUCTURE_KEYS if "optional" in table for n in table.texts(key) or ()
        )
        if not (kind := table.word("model", tuple(_MODELS))) or names.skips(table, typed):
            continue
        reader, problems = _ModelReader(table, names), len(table.problems)
        model = _MODELS[kind](reader)
        unused = [key for key in table.values if key not in (*_COMMON_KEYS, *reader.stated)]
        if unused and len(table.problems) == problems:
            table.complain(f'has {unused[0]}, which model = "{kind}" does not use.')
        if (name := names.text.readings(table.text("name") or model.name)[0]) in taken:
            table.complain(f'is called "{name}", as another one is. Give it a name of its own.')
        taken.add(name)
        yield replace(model, name=name, table={"model": kind, "name": name, **reader.stated})
