"""Rows of data in, a checked matrix out."""

from collections.abc import Mapping, Sequence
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
    role: Literal["response", "trials", "offset", "time", "series", "predictor", "code"]
    numbers: tuple[Node, ...] = ()
    indicators: tuple[tuple[str, str], ...] = ()
    grouping: tuple[str, ...] = ()  # the columns whose joined label is coded
    bound: float = MAX_MAGNITUDE
    whole: bool = False  # it counts steps

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for node in self.numbers for name in node.columns))

    @cached_property
    def label_inputs(self) -> tuple[str, ...]:
        return (*(name for name, _ in self.indicators), *self.grouping)

    @cached_property
    def is_plain(self) -> bool:
        return len(self.numbers) == 1 and self.numbers[0].operator == "column" and not self.indicators


@dataclass(frozen=True)
class Coder:
    recipes: tuple[Recipe, ...]
    levels: Mapping[str, tuple[str, ...]]
    scaling: Scaling
    unit_columns: tuple[str, ...]
    response_kind: Support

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
                    work[index] = recipe.role == "trials"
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
            self._check_counts(work, recipes, found)
        if found.problems:
            work[:, list(found.problems)] = 0.0
        return Coded(np.ascontiguousarray(work.T), level_names, dict(sorted(found.problems.items())))

    def _read_labels(self, names: Mapping[str, None], found: "_Findings") -> dict[str, Floats]:
        """Check every label, and give each categorical column as positions among its declared levels."""
        positions = {}
        for name in names:
            labels = found.columns.labels[name]
            distinct = set(labels)
            _check_lengths(name, labels, distinct, found)
            if name in self.levels:
                declared = {level: float(index) for index, level in enumerate(self.levels[name])}
                unknown = distinct - declared.keys()
                positions[name] = look_up(labels, declared | dict.fromkeys(unknown, -1.0))
                if unknown:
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

    def _check_counts(self, work: Floats, recipes: Mapping[int, Recipe], found: "_Findings") -> None:
        if self.response_kind == "binary" and 0 in recipes:
            reason = (
                "must be 0 or 1. Recode it, or for counts out of a total use binomial with cbind(successes, failures)."
            )
            found.blame((work[0] != 0) & (work[0] != 1), recipes[0], reason, work[0])
        if self.response_kind != "count":
            return
        for index, recipe in recipes.items():
            if recipe.role not in ("response", "trials"):
                continue
            values = work[index]
            reason = f"must be a whole number from 0 to {MAX_COUNT:,.0f}. Correct the value, or choose another family."
            found.blame((values < 0) | (values > MAX_COUNT) | (values != np.rint(values)), recipe, reason, values)
            if recipe.role == "trials":
                reason = "is below the number of successes, so the failures are negative. Correct the counts."
                found.blame(values < work[0], recipe, reason, values)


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
    return recipe.role not in ("response", "time")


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
