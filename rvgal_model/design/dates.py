"""A date is seconds since 1970, so a formula's small numbers beside one never mean what their author thought."""

from collections.abc import Collection

from rvgal_model.design.matrix import Design
from rvgal_model.errors import RvgalError
from rvgal_model.formula.expressions import COMPARISONS

LEAST_SECONDS = 1e8  # 1973
LONGEST_MISTAKEN_PERIOD = 366


def check_dates(design: Design, date_columns: Collection[str]) -> None:
    for node in (piece for recipe in design.coder.recipes for each in recipe.numbers for piece in each.walk()):
        dated = [each.name for each in node.arguments if each.operator == "column" and each.name in date_columns]
        if not dated:
            continue
        curve = node.options.get("curve")
        if curve and curve.operator == "cyclic" and curve.options["period"] <= LONGEST_MISTAKEN_PERIOD:
            raise RvgalError(
                f"{curve.text} would repeat every few seconds, since {dated[0]!r} is a date. Give the period as "
                '"hour", "day", "week" or "year".'
            )
        constants = [float(each.text) for each in node.arguments if each.operator == "number"]
        if node.operator in (*COMPARISONS, "pmin", "pmax") and any(each < LEAST_SECONDS for each in constants):
            raise RvgalError(f'{node.text} compares a date with a number. Write the date in quotes, as "2024-02-01".')
