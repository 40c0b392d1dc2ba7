"""The protocol's [biology] table."""

from dicom_bridge.dose.biology import Biology, RbeModel
from dicom_bridge.dose.case import Case
from importers.protocol.names import Names
from importers.protocol.table import Table

_KEYS = ("alpha_beta", "rbe", "rbe_quadratic", "rbe_model", "structure_alpha_beta")


def biology_table(top: Table) -> Table:
    return top.table("biology", _KEYS)


def by_structure(
    table: Table, key: str, quantity: str, names: Names, most: float, may_be_zero: bool = False
) -> dict[str, float]:
    """A table within `table`, of a number for each of some structures."""
    content = table.values.get(key, {})
    if not isinstance(content, dict):
        table.complain(f"has a {key} that is no table, such as {{ Rectum = 3 }}.")
        return {}
    by_name: dict[str, float] = {}
    for typed, value in content.items():
        where = f'[{table.where.strip("[]")}.{key}] "{names.text.readings(typed)[0]}"'
        entry = Table(where, {quantity: value}, [quantity], table.problems)
        structure = None if names.is_lacking(typed) else names.find(entry, typed)
        number = entry.number(quantity, 0, most, open_below=not may_be_zero)
        if structure and structure.name in by_name:
            entry.complain("is given twice.")
        if structure and number is not None:
            by_name[structure.name] = number
    return by_name


def read_biology(
    table: Table, names: Names, rbe: float = 1.0, rbe_model: RbeModel = "constant"
) -> Biology:
    """`rbe` and `rbe_model` hold where the table is silent."""
    rbe = table.number("rbe", 0.5, 5, open_below=False) or rbe
    return Biology(
        table.number("alpha_beta", 0, 1e6) or Biology.alpha_beta,
        rbe,
        table.number("rbe_quadratic", 0.5, 5, open_below=False) or rbe,
        by_structure(table, "structure_alpha_beta", "alpha_beta", names, 1e6),
        table.word("rbe_model", ("constant", "mcnamara", "wedenberg")) or rbe_model,
    )


def read_case_biology(
    top: Table, names: Names, case: Case, is_version_1: bool, notices: list[str]
) -> Biology:
    table = biology_table(top)
    model: RbeModel = "constant" if is_version_1 else case.rbe_model
    biology = read_biology(table, names, case.rbe or 1.0, model)
    if case.rbe is None and "rbe" not in table:
        notices.append("Neither dij nor the protocol gives an RBE: 1 is used, so dose is physical.")
    if biology.needs_let and not case.has_let and case.influence is None:
        table.complain(f'has rbe_model = "{biology.rbe_model}", but the machine file has no LET.')
    elif biology.needs_let and not case.has_let:
        table.complain(
            f"{'has' if 'rbe_model' in table else 'takes from the export'} rbe_model = "
            f'"{biology.rbe_model}", which needs LET, and the export has no dij.mLETDose. Compute '
            "the matrix again with pln.propDoseCalc.calcLET = true in matRad, or with "
            'pln.prop_dose_calc["calc_let"] = True in pyRadPlan; or set rbe_model = "constant".'
        )
    return biology
