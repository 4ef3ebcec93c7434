"""Effects of dates, which are estimated per second, in a unit that a person would use."""

from collections.abc import Mapping
from typing import NamedTuple

from rvgal_model.design.matrix import ONE
from rvgal_model.settings import DATE_UNIT_SECONDS, DateUnit
from rvgal_model.spec import ModelSpec


class PerUnit(NamedTuple):
    column: str
    unit: DateUnit
    factor: float  # the parameter times this is per `unit`
    is_scaled: bool  # the parameter is per sd of the dates, and not per second


def date_effects(spec: ModelSpec, date_columns: Mapping[str, DateUnit]) -> dict[str, PerUnit]:
    """The slopes that are linear in one date, and their sds between groups, by name."""
    design, found = spec.design, {}
    slopes = dict(zip(design.fixed_names, design.fixed, strict=True))
    for factor in design.factors:
        slopes |= {f"sd({term}|{factor.name})": at for term, at in zip(factor.terms, factor.term_columns, strict=True)}
    for name, index in slopes.items():
        numbers = () if index == ONE else design.coder.recipes[index].numbers
        dated = [node for node in numbers if date_columns.keys() & node.columns]
        if len(dated) != 1:
            continue
        is_scaled = dated[0].operator == "scale"
        inner = dated[0].arguments[0] if dated[0].operator in ("scale", "center") else dated[0]
        if inner.operator == "column":
            unit, step = date_columns[inner.name], design.coder.scaling[inner.name][1] if is_scaled else 1
            found[name] = PerUnit(inner.name, unit, DATE_UNIT_SECONDS[unit] / step, is_scaled)
    return found


def duration_unit(seconds: float) -> tuple[str, float]:
    """The largest unit of which this is at least two, and its length in seconds."""
    units: dict[str, float] = {
        "second": 1,
        "minute": 60,
        **{str(unit): each for unit, each in DATE_UNIT_SECONDS.items()},
    }
    return next(((f"{unit}s", each) for unit, each in reversed(units.items()) if seconds >= 2 * each), ("seconds", 1))
