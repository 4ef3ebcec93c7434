"""A complete model from a formula and a sample of the data."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvgal_model.columns import Columns, Floats, Ints
from rvgal_model.design.contrasts import MAX_PARAMETERS
from rvgal_model.design.curves import fit_constants, needs_constants
from rvgal_model.design.layout import MAX_FACTOR_TERMS
from rvgal_model.design.response import whole_formula
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.families import FAMILIES
from rvgal_model.formula.expressions import Node, evaluate
from rvgal_model.formula.terms import Formula, RandomTerm, parse_formula
from rvgal_model.labels import MAX_NAME_CHARACTERS, join_labels
from rvgal_model.outcomes import failure_first
from rvgal_model.priors.defaults import default_prior, rounded
from rvgal_model.settings import plain, read_settings
from rvgal_model.spec import ModelSpec, build_model
from rvgal_model.spec_text import commented_toml

__all__ = ["FormulaColumns", "commented_toml", "derive_model", "formula_columns", "refuse_reversed"]

_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|subject|subj|patient|person|participant|child|device|unit|group)$)|[a-z]I[dD]$"
)
# So narrow that no predictor is too large for it while the real prior is being found.
_PROVISIONAL_PRIOR = {"fixed": {"sd": 1e-6}, "log_scale": {"mean": -20.0, "sd": 1.0}}


@dataclass(frozen=True)
class FormulaColumns:
    """A formula's columns by role. One column can have several roles, as in `x + (1 | x)`."""

    response: tuple[str, ...]
    numeric: tuple[str, ...]  # inside a transform or an offset, or bare beside factor() of the same column
    grouping: tuple[str, ...]
    categorical: tuple[str, ...]  # inside factor()
    either: tuple[str, ...]  # bare predictors: numbers or labels, as the data have it

    @property
    def all(self) -> tuple[str, ...]:
        return _unique((self.response, self.numeric, self.grouping, self.categorical, self.either))


def formula_columns(formula: str) -> FormulaColumns:
    parsed = parse_formula(formula)
    bare = _unique(node.columns for node in parsed.variables if node.operator == "column")
    categorical = _unique(node.columns for node in parsed.variables if node.operator == "factor")
    recoded = _unique(node.columns for node in parsed.variables if node.operator == "factor" and not node.options)
    computed = [node for node in (*parsed.variables, parsed.offset) if node and node.operator != "factor"]
    computed = [node for node in computed if node.operator != "column" or node is parsed.offset or node.name in recoded]
    numeric = _unique(node.columns for node in (*computed, *([parsed.process.time] if parsed.process else [])))
    return FormulaColumns(
        response=parsed.left.columns,
        numeric=numeric,
        grouping=_unique(parsed.groupings),
        categorical=categorical,
        either=tuple(name for name in bare if name not in (*numeric, *categorical)),
    )


def derive_model(formula: str, family: str, sample: Columns, **settings: Any) -> ModelSpec:
    """Fill in the levels, scaling constants, unit and priors that `settings` does not give.

    Rows that the model could not use play no part here; they are reported when the data are read.
    """
    given = plain(settings) | {"formula": formula, "family": family}
    whole = whole_formula(read_settings(given))
    parsed, roles = parse_formula(whole), formula_columns(whole)
    ranked = roles.response[:1] if FAMILIES[family].support == "ordered" else ()
    sample = _complete(sample, roles, [*given.get("levels", {}), *ranked])
    refuse_reversed(formula, sample)
    given["levels"] = _levels(roles, family, sample, given.get("levels", {}))
    given["levels"] |= {name: _ranks(name, sample.labels[name]) for name in ranked if name not in given["levels"]}
    for node in parsed.variables:
        if "reference" in node.options and node.columns[0] not in (settings.get("levels") or {}):
            given["levels"][node.columns[0]].sort(key=node.options["reference"].__ne__)
    given["scaling"] = _scaling(parsed, sample, given.get("scaling", {}))
    if curves := _curves(parsed, sample, given["scaling"], given.get("curves", {})):
        given["curves"] = curves

    provisional = given | {"prior": _PROVISIONAL_PRIOR, "time": None, "window": None}
    spec = build_model(provisional)
    if spec.design.crossed and "unit" not in given:
        candidates = [build_model(provisional | {"unit": factor.name}) for factor in spec.design.factors]
        counts = {
            frozenset(factor.columns): len(set(join_labels([sample.labels[name] for name in factor.columns])))
            for factor in spec.design.factors
        }
        spec = min(candidates, key=lambda each: sum(counts[frozenset(f.columns)] for f in each.design.crossed))
        given["unit"] = spec.design.unit.name
    return build_model(given | {"prior": default_prior(spec, *_usable_rows(spec, sample), given.get("prior", {}))})


def refuse_reversed(formula: str, sample: Columns) -> None:
    """Raise, with the corrected formula, if the data show that a random term is written (group | x)."""
    parsed = parse_formula(formula)
    for term in parsed.random:
        slopes = [product[0] for product in term.terms.products if product[0].operator == "column"]
        # Writing factor(group) after the bar says that the author is sure.
        if term.source.arguments[1].operator != "column" or term.grouping[0] not in sample.labels:
            continue
        for slope in slopes:
            if evidence := _reversal(parsed, term, slope, sample):
                raise RvgalError(
                    f"{term.source.text} looks reversed: {evidence}. The grouping column goes after the bar, as in"
                    f" '{parsed.turned_round(term, slope)}'. If it is right as it is, group by"
                    f" factor({term.source.arguments[1].text})."
                )


def _reversal(formula: Formula, term: RandomTerm, slope: Node, sample: Columns) -> str:
    group = term.grouping[0]
    group_values = [_number(label) for label in set(sample.labels[group]) if label]
    if None not in group_values and any(value and not value.is_integer() for value in group_values):
        return f"{group!r} holds fractions, like a measurement"
    fixed = {name for product in formula.fixed.products for node in product for name in node.columns}
    if slope.name in fixed:
        return ""
    if slope.name in sample.numbers:
        values = np.unique(sample.numbers[slope.name])
        values = values[np.isfinite(values)]
        count = len(values) if (values == np.rint(values)).all() else 0
    else:
        count = len(set(sample.labels.get(slope.name, ())))
    named_as_id = _ID_NAME.search(slope.name) and not _ID_NAME.search(group)
    if (count > MAX_FACTOR_TERMS and group in fixed) or (count > 2 and named_as_id and None not in group_values):
        return f"{slope.name!r} looks like an identifier"
    return ""


def _unique(groups: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in groups for name in group))


def _number(label: str) -> float | None:
    try:
        value = float(label)
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in label else None


def _complete(sample: Columns, roles: FormulaColumns, declared: Iterable[str]) -> Columns:
    """Check that every column is there, and spell out numbers that serve as labels."""
    if not sample.count:
        raise RvgalError("the data have no rows to take levels and priors from. Give a sample with some.")
    for name in roles.all:
        if name not in sample.numbers and name not in sample.labels:
            hint = suggest(name, [*sample.numbers, *sample.labels])
            raise RvgalError(f"the formula names column {name!r}, and the data do not have it.{hint}")
    for name in roles.numeric:
        if name not in sample.numbers:
            raise RvgalError(f"the formula computes with column {name!r}, which holds text. Give it as numbers.")
    labels = dict(sample.labels)
    for name in (*roles.grouping, *roles.categorical, *declared):
        if name not in labels and name in sample.numbers:
            values = np.asarray(sample.numbers[name], dtype=np.float64).tolist()
            labels[name] = ["" if math.isnan(value) else repr(value).removesuffix(".0") for value in values]
    return Columns(sample.count, sample.numbers, labels)


def _levels(roles: FormulaColumns, family: str, sample: Columns, given: dict[str, list[str]]) -> dict[str, list[str]]:
    binary = FAMILIES[family].support == "binary" and len(roles.response) == 1
    textual = [name for name in (*roles.either, *(roles.response if binary else ())) if name not in sample.numbers]
    levels = dict(given)
    for name in (*textual, *roles.categorical):
        if name not in levels:
            levels[name] = _sorted_levels(name, sample.labels[name], forced=name in roles.categorical)
            if name in roles.response and len(levels[name]) == 2:
                levels[name] = failure_first(levels[name])
    return levels


def _ranks(name: str, labels: Sequence[str]) -> list[str]:
    """An ordinal response's levels. A code may stand before the words, as in "2 moderate"."""
    levels = sorted(set(labels) - {""})
    places = [
        _number(level) if (code := re.match(r"\d+(?=[ ,:=)]|[.-]\D)", level)) is None else float(code[0])
        for level in levels
    ]
    if None in places or len(set(places)) < len(places):
        raise RvgalError(
            f"the order of the response {name!r} cannot be told from its levels: {', '.join(map(repr, levels[:10]))}."
            " List them from lowest to highest, as --order none,mild,severe or under [levels]."
        )
    if len(levels) < 2:
        raise RvgalError(f"the response {name!r} has one level in the sample. List them all, with --order or [levels].")
    return [level for _, level in sorted(zip(places, levels, strict=True))]


def _sorted_levels(name: str, labels: Sequence[str], *, forced: bool) -> list[str]:
    levels = sorted(label for label in set(labels) if 0 < len(label) <= MAX_NAME_CHARACTERS)
    words = [level for level in levels if _number(level) is None]
    if words and len(words) < len(levels) / 2 and not forced:
        raise RvgalError(
            f"column {name!r} holds mostly numbers, but also {words[0]!r}. Correct it, or write factor({name}) if the"
            " values are categories."
        )
    if len(levels) < 2:
        raise RvgalError(
            f"column {name!r} has fewer than two levels in the sample. Remove it from the formula, use a larger"
            " sample, or list its levels under [levels] in a model file."
        )
    if len(levels) > MAX_PARAMETERS:
        raise RvgalError(
            f"column {name!r} has {len(levels)} levels, too many for a categorical predictor. If it identifies"
            f" groups, it goes after the bar: (1 | {name})."
        )
    return levels if words else sorted(levels, key=float)


def _scaling(formula: Formula, sample: Columns, given: Mapping[str, Any]) -> dict[str, Any]:
    table = dict(given)
    for call in formula.scaled:
        operand = call.arguments[0]
        if not sample.numbers.keys() >= set(operand.columns):
            raise RvgalError(f"{call.text} is of a column that holds text. Give it as numbers.")
        known = {name: (each["mean"], each.get("sd", 1.0)) for name, each in table.items()}
        with np.errstate(all="ignore"):
            values = np.atleast_1d(evaluate(operand, sample.numbers, known))
        values = values[np.abs(values) < 1e100]
        mean = float(values.mean()) if values.size else 0.0
        sd = float(values.std(ddof=1)) if values.size and np.ptp(values) else 1.0
        found = {"mean": rounded(mean, sd, 8), "sd": rounded(sd, sd, 8)}
        table[operand.name] = found | table.get(operand.name, {})
    return table


def _curves(formula: Formula, sample: Columns, scaling: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    table, known = dict(given), {name: (each["mean"], each["sd"]) for name, each in scaling.items() if "sd" in each}
    for curve in formula.variables:
        if curve.is_curve and needs_constants(curve) and curve.text not in table:
            with np.errstate(all="ignore"):
                values = evaluate(curve.arguments[0], sample.numbers, known)
            table[curve.text] = fit_constants(curve, values[np.abs(values) < 1e100])
    return table


def _usable_rows(spec: ModelSpec, sample: Columns) -> tuple[Floats, Ints]:
    """The coded rows, and for a process or a noise level a number for each one's group."""
    coded = spec.design.code(sample)
    if len(coded.problems) > sample.count / 2:
        message, _ = Counter(problem.message for problem in coded.problems.values()).most_common(1)[0]
        raise RvgalError(f"{len(coded.problems)} of the sample's {sample.count} rows cannot be used: {message}")
    groups = np.zeros(sample.count, np.int64)
    if spec.design.process or spec.link == "identity":
        groups = np.unique(spec.design.group_labels(sample), return_inverse=True)[1]
    usable = np.delete(np.arange(sample.count), list(coded.problems)) if coded.problems else slice(None)
    return coded.matrix[usable], groups[usable]
