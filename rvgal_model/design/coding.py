"""Rows of data in, a checked matrix out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rvgal_model.columns import Columns, Floats
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.families import Support
from rvgal_model.formula.expressions import Node, Scaling, evaluate
from rvgal_model.labels import MAX_NAME_CHARACTERS, join_labels, level_code, look_up

MAX_MAGNITUDE = 1e15
MAX_COUNT = 1e9
PROPORTION_ROUNDING = 0.00501  # two decimals are enough

ResponseKind = Support | Literal["per_trial"]
Role = Literal[
    "response", "trials", "weights", "censoring", "offset", "time", "series", "predictor", "dispersion", "code"
]


class Problem(NamedTuple):
    """Why a row cannot be used. The message is safe to log; `value` is data and is not."""

    column: str
    message: str
    value: str = ""


@dataclass(frozen=True)
class Coded:
    matrix: Floats  # [rows, width]; a row with a problem is all zeros
    level_names: dict[str, dict[float, str]]  # factor -> code -> label
    problems: dict[int, Problem]  # each bad row's first problem, in row order


@dataclass(frozen=True)
class Recipe:
    """One matrix column: a product of numbers and of indicators that a column has a level."""

    name: str
    role: Role
    numbers: tuple[Node, ...] = ()
    indicators: tuple[tuple[str, str], ...] = ()
    grouping: tuple[str, ...] = ()  # the columns whose joined label is coded
    bound: float = MAX_MAGNITUDE
    whole: bool = False  # it counts steps
    ranked: str | None = None  # instead of a product: the place of this column's label among its levels

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for node in self.numbers for name in node.columns))

    @cached_property
    def label_inputs(self) -> tuple[str, ...]:
        return (*(name for name, _ in self.indicators), *self.grouping, *filter(None, [self.ranked]))

    @cached_property
    def is_plain(self) -> bool:
        return len(self.numbers) == 1 and self.numbers[0].operator == "column" and not self.indicators


@dataclass(frozen=True)
class Coder:
    recipes: tuple[Recipe, ...]
    levels: Mapping[str, tuple[str, ...]]
    scaling: Scaling
    unit_columns: tuple[str, ...]
    response_kind: ResponseKind

    def code(self, columns: Columns, response: bool) -> Coded:
        recipes = {index: each for index, each in enumerate(self.recipes) if response or _predicts(each, columns)}
        numeric = dict.fromkeys(name for recipe in recipes.values() for name in recipe.inputs)
        labelled = dict.fromkeys(name for recipe in recipes.values() for name in recipe.label_inputs)
        labelled |= dict.fromkeys(name for name in self.unit_columns if name in columns.labels)
        _require(numeric, columns.numbers, columns.count, "numbers")
        _require(labelled, columns.labels, columns.count, "labels")

        found = _Findings(columns)
        positions = self._read_labels(labelled, found)
        # Filled and checked by column, which is contiguous here, and turned round once at the end.
        work = np.zeros((len(self.recipes), columns.count))
        level_names: dict[str, dict[float, str]] = {}
        with np.errstate(all="ignore"):
            for name in numeric:
                _check_input(name, found)
            for index, recipe in enumerate(self.recipes):
                if index not in recipes:
                    work[index] = recipe.role in ("trials", "weights")
                elif recipe.ranked:
                    work[index] = positions[recipe.ranked]
                elif recipe.role == "code":
                    labels = join_labels([columns.labels[name] for name in recipe.grouping])
                    codes = {label: level_code(label) for label in dict.fromkeys(labels)}
                    work[index] = look_up(labels, codes)
                    level_names[recipe.name] = {code: label for label, code in codes.items()}
                else:
                    self._fill(work[index], recipe, positions, found)
                if recipe.whole:
                    reason = "must be a whole number for ar1(). Count the steps, or use ou(), which takes any times."
                    found.blame(work[index] != np.rint(work[index]), recipe, reason, work[index])
            self._check_response(work, recipes, found)
        if found.problems:
            work[:, list(found.problems)] = 0.0
        return Coded(np.ascontiguousarray(work.T), level_names, dict(sorted(found.problems.items())))

    def _read_labels(self, names: Mapping[str, None], found: "_Findings") -> dict[str, Floats]:
        """Check every label, and give each categorical column as positions among its declared levels."""
        positions = {}
        for name in names:
            labels = found.columns.labels[name]
            if name not in self.levels:
                _check_lengths(name, labels, set(labels), found)
                continue
            declared = {level: float(index) for index, level in enumerate(self.levels[name])}
            try:
                positions[name] = look_up(labels, declared)
            except KeyError:
                _check_lengths(name, labels, distinct := set(labels), found)
                positions[name] = look_up(labels, dict.fromkeys(distinct, -1.0) | declared)
                message = (
                    f"column {name!r} has a level that the model does not declare. Correct the value,"
                    " or add it under [levels] in the model file."
                )
                found.add(positions[name] < 0, name, message, labels)
        if len(self.unit_columns) > 1 and all(name in names for name in self.unit_columns):
            joined = join_labels([found.columns.labels[name] for name in self.unit_columns])
            _check_lengths(":".join(self.unit_columns), joined, set(joined), found)
        return positions

    def _fill(self, values: Floats, recipe: Recipe, positions: Mapping[str, Floats], found: "_Findings") -> None:
        parts: list[Floats | NDArray[np.bool_]] = [
            *(evaluate(node, found.columns.numbers, self.scaling) for node in recipe.numbers),
            *(positions[name] == self.levels[name].index(level) for name, level in recipe.indicators),
        ]
        values[:] = parts[0]
        for part in parts[1:]:
            values *= part
        if (recipe.is_plain and recipe.bound == MAX_MAGNITUDE) or _within(values, recipe.bound):
            return
        for node in recipe.numbers:
            _check_transforms(node, self.scaling, found)
        if recipe.bound == MAX_MAGNITUDE:
            reason = f"is beyond ±{MAX_MAGNITUDE:g}. Correct the value, or use larger units."
        elif recipe.role == "offset":
            reason = f"is beyond ±{recipe.bound:g}. It is on the link's scale: for an exposure x write offset(log(x))."
        else:
            reason = (
                "is far too large for its coefficient's prior. Correct the value, use larger units or narrow the prior."
            )
        found.blame(~(np.abs(values) <= recipe.bound), recipe, reason, values)

    def _check_response(self, work: Floats, recipes: Mapping[int, Recipe], found: "_Findings") -> None:
        kind, y = self.response_kind, work[0]
        for index, recipe in recipes.items():
            values, role = work[index], recipe.role
            if role == "weights":
                reason = f"must be above 0 and at most {MAX_COUNT:,.0f}. Correct the value, or remove the row."
                found.blame((values <= 0) | (values > MAX_COUNT), recipe, reason, values)
            elif role == "censoring":
                reason = "must be -1 if the truth is below the response, 0 if equal to it, or 1 if above. Recode it."
                found.blame(~np.isin(values, (-1, 0, 1)), recipe, reason, values)
            elif role == "response" and kind in _SUPPORTS:
                is_allowed, reason = _SUPPORTS[kind]
                found.blame(~is_allowed(values), recipe, reason, values)
            elif role == "trials" or (role == "response" and kind == "count"):
                least = int(kind == "per_trial")
                reason = (
                    f"must be a whole number from {least} to {MAX_COUNT:,.0f}. Correct the value, or choose another"
                    " family."
                )
                bad = (values < least) | (values > MAX_COUNT) | (values != np.rint(values))
                found.blame(bad, recipe, reason, values)
            if role == "trials" and kind == "count":
                reason = "is below the number of successes, so the failures are negative. Correct the counts."
                found.blame(values < y, recipe, reason, values)
            elif role == "trials" and 0 in recipes:
                reason = f"is no whole number of successes out of {_listed(recipe.inputs)}. Correct one of them."
                found.blame(np.abs(y - np.rint(y * values) / values) > PROPORTION_ROUNDING, recipes[0], reason, y)


_SUPPORTS: dict[ResponseKind, tuple[Callable[[Floats], NDArray[np.bool_]], str]] = {
    "binary": (
        lambda y: (y == 0) | (y == 1),
        "must be 0 or 1. Recode it, or for counts out of a total use binomial with cbind(successes, failures).",
    ),
    "per_trial": (
        lambda y: (y >= 0) & (y <= 1),
        "must be from 0 to 1, since a binomial model's weights are its trials. For counts write successes / trials.",
    ),
    "positive": (
        lambda y: y >= 1e-100,
        "must be above 0. If 0 means too small to measure, give the limit instead and set censored.",
    ),
    "proportion": (
        lambda y: (y >= 1e-100) & (y < 1),
        "must lie strictly between 0 and 1. Write a percentage as I(y / 100). For 0 or 1, give a limit such as 0.99"
        " and set censored, or count the trials and use binomial.",
    ),
}


class _Findings:
    """The first problem of each row."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.problems: dict[int, Problem] = {}

    def add(self, bad: NDArray[np.bool_], name: str, message: str, values: Floats | Sequence[str]) -> None:
        for row in np.flatnonzero(bad).tolist():
            if row not in self.problems:
                value = values[row]
                text = value[:MAX_NAME_CHARACTERS] if isinstance(value, str) else f"{value:.15g}"
                self.problems[row] = Problem(name, message, text)

    def blame(self, bad: NDArray[np.bool_], recipe: Recipe, reason: str, values: Floats) -> None:
        if not bad.any():
            return
        names = (*recipe.inputs, *recipe.label_inputs) or (recipe.name,)
        subject = _listed(names) if recipe.is_plain else f"{recipe.name}, from {_listed(names)},"
        role = {"response": "the response ", "trials": "the number of trials ", "offset": "the offset "}
        self.add(bad, names[-1], f"{role.get(recipe.role, '')}{subject} {reason}", values)


def _listed(names: Sequence[str]) -> str:
    return f"column{'s' * (len(names) > 1)} {' and '.join(map(repr, names))}"


def _predicts(recipe: Recipe, columns: Columns) -> bool:
    if recipe.role == "trials":
        return all(name in columns.numbers for name in recipe.inputs)
    return recipe.role not in ("response", "time", "weights", "censoring")


def _require(names: Mapping[str, None], given: Mapping[str, Floats | Sequence[str]], count: int, kind: str) -> None:
    for name in names:
        if name not in given:
            hint = suggest(name, given.keys() - names.keys())
            raise RvgalError(f"the model needs column {name!r}, as {kind}, and the rows do not have it.{hint}")
        if len(given[name]) != count:
            raise RvgalError(f"column {name!r} has {len(given[name])} values for {count} rows. Give one for each row.")


def _within(values: Floats, bound: float) -> bool:
    return not values.size or bool(-bound <= values.min() and values.max() <= bound)


def _check_input(name: str, found: _Findings) -> None:
    values = np.asarray(found.columns.numbers[name], dtype=np.float64)
    if not _within(values, MAX_MAGNITUDE):
        message = f"column {name!r} is missing, NaN or infinite. Fill in the value or remove the row."
        found.add(~np.isfinite(values), name, message, values)
        message = f"column {name!r} is beyond ±{MAX_MAGNITUDE:g}. Correct the value, or use larger units."
        found.add(np.abs(values) > MAX_MAGNITUDE, name, message, values)


def _check_transforms(node: Node, scaling: Scaling, found: _Findings) -> None:
    remedy = "Correct the value or change the formula"
    if any(piece.operator in ("log", "log2", "log10") for piece in node.walk()):
        remedy += "; a logarithm needs a value above zero, and log1p allows zero"
    name = next(iter(node.columns), node.text)
    values = np.broadcast_to(evaluate(node, found.columns.numbers, scaling), found.columns.count)
    message = f"{node.text} is not a finite number for this value of {_listed(node.columns or [name])}. {remedy}."
    found.add(~np.isfinite(values), name, message, found.columns.numbers.get(name, values))


def _check_lengths(name: str, labels: Sequence[str], distinct: set[str], found: _Findings) -> None:
    if "" in distinct or max(map(len, distinct), default=0) > MAX_NAME_CHARACTERS:
        lengths = np.fromiter(map(len, labels), np.int64, len(labels))
        found.add(lengths == 0, name, f"column {name!r} is empty. Fill in the value or remove the row.", labels)
        message = f"column {name!r} is longer than {MAX_NAME_CHARACTERS} characters. Use a shorter label."
        found.add(lengths > MAX_NAME_CHARACTERS, name, message, labels)
