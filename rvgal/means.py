"""Expected responses on a grid of predictors, and their comparisons, in the manner of R's emmeans."""

import itertools
import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime
from numbers import Real
from typing import Any

import numpy as np

from rvgal.summary import Summary
from rvgal_engine.results.population import expected_responses
from rvgal_engine.results.questions import answer_draws, figures
from rvgal_model.columns import Columns, Floats
from rvgal_model.design.coding import Recipe
from rvgal_model.design.dates import LEAST_SECONDS
from rvgal_model.design.spreads import Spread, cycles
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.formula.expressions import Node
from rvgal_model.spec import ModelSpec
from rvgal_tables.table import BadCell, listed
from rvgal_tables.values import spellings
from rvgal_tables.values.labels import as_text, level_key

Value = str | float  # a level, or a number
Axes = dict[str, list[Value]]

MOST_MEANS, MOST_ROWS, ROWS_AT_ONCE = 200, 5_000, 100
ALL_PAIRS_UP_TO = 10
CYCLE_POINTS = 24
_FIGURES = ("mean", "sd", "q2.5", "q97.5")


class Grid:
    """The model's predictors, and where those that are not asked about are held."""

    def __init__(self, summary: Summary, spreads: Mapping[str, Spread]) -> None:
        spec, design = summary.spec, summary.spec.design
        self.summary, self.spec, self.spreads, self.cycles = summary, spec, spreads, cycles(design)
        used = {*design.fixed, design.offset, *(at for factor in design.factors for at in factor.term_columns)}
        self.recipes = [recipe for index, recipe in enumerate(design.coder.recipes) if index in used]
        # The other matrix columns, of the noise, a process's times or the grouping, play no part.
        unused = Recipe("unused", "predictor", (Node("0", "number"),))
        recipes = tuple(recipe if index in used else unused for index, recipe in enumerate(design.coder.recipes))
        self._coder = replace(design.coder, recipes=recipes)
        indicators = dict.fromkeys(indicator for recipe in self.recipes for indicator in recipe.indicators)
        self.levels = {name: _reference_first(name, spec.levels[name], indicators) for name, _ in indicators}
        self.numbers = list(dict.fromkeys(name for recipe in self.recipes for name in recipe.inputs))

    def usual(self, name: str) -> list[Value]:
        """What a column is averaged over: its levels, its two values, a whole cycle, or just its mean."""
        spread = self.spreads.get(name)
        if name in self.levels:
            return list(self.levels[name])
        if name in self.cycles:
            return list(
                (spread.mean if spread else 0) + self.cycles[name] * (np.arange(CYCLE_POINTS) / CYCLE_POINTS - 0.5)
            )
        if not spread:
            raise RvgalError(f"The usual value of {name!r} is not known from the kept rows. Give --at {name}=VALUE.")
        return list(spread.values) if len(spread.values) == 2 else [spread.mean]

    def has_trend(self, name: str) -> bool:
        """Whether the column is a number anywhere but in cyclic()."""
        own = (node for recipe in self.recipes for node in recipe.numbers if name in node.columns)
        return any(node.operator != "basis" or node.options["curve"].operator != "cyclic" for node in own)

    def others(self, chosen: Iterable[str]) -> Axes:
        return {name: self.usual(name) for name in (*self.levels, *self.numbers) if name not in chosen}

    def expected(self, chosen: Axes, others: Axes, draws: Floats, back_transform: bool = False) -> Floats:
        """[combinations of the chosen values, draws], each averaged evenly over the others'."""
        axes, each = chosen | others, math.prod(map(len, others.values()))
        if (count := math.prod(map(len, axes.values()))) > MOST_ROWS:
            raise RvgalError(
                f"That is {count:,} combinations of {listed(list(axes))}, and the limit is {MOST_ROWS:,}. "
                "Fix some of them with --at."
            )
        rows, total = self._code(axes), np.zeros((count // each, len(draws)))
        for first in range(0, count, ROWS_AT_ONCE):
            part = rows[first : first + ROWS_AT_ONCE]
            with np.errstate(all="ignore"):
                found = expected_responses(self.spec, draws, part, back_transform=back_transform)
            np.add.at(total, np.arange(first, first + len(part)) // each, found / each)
        return total

    def _code(self, axes: Axes) -> Floats:
        combinations = list(itertools.product(*axes.values()))
        given = dict(zip(axes, zip(*combinations, strict=True), strict=True))
        numbers = {name: np.array([self.number(name, value) for value in given[name]]) for name in self.numbers}
        labels = {name: list(map(str, given[name])) for name in self.levels}
        coded = self._coder.code(Columns(len(combinations), numbers, labels), response=False)
        for problem in coded.problems.values():
            raise RvgalError(f"At {problem.column} = {problem.value}: {problem.message}")
        return coded.matrix

    def read(self, name: str, given: Any) -> list[Value]:
        """One value, several, or text with commas between them."""
        if isinstance(given, str):
            given = [given] if given in self.levels.get(name, ()) else given.split(",")
        values = list(given) if isinstance(given, Iterable) else [given]
        if not values:
            raise RvgalError(f"No value is given for {name!r}.")
        read = self.level if name in self.levels else self.number
        found = list(dict.fromkeys(read(name, value) for value in values))
        for value in values if name in self.summary.date_columns else ():
            if isinstance(value, Real) and abs(float(value)) < LEAST_SECONDS:
                raise RvgalError(f"{name!r} takes a date, such as 2024-01-31, and {value} is not one.")
        return found

    def level(self, name: str, value: object) -> str:
        levels, text = self.levels[name], str(value)
        with suppress(BadCell):
            text = as_text(value)
        for level in (text, *(level for level in levels if level_key(level) == level_key(text))):
            if level in levels:
                return level
        raise RvgalError(
            f"{text!r} is not a level of {name!r}.{suggest(text, levels) or f' They are: {listed(levels)}.'}"
        )

    def number(self, name: str, value: Any) -> float:
        value = value.astype("datetime64[us]").item() if isinstance(value, np.datetime64) else value
        number = spellings.seconds(value) if isinstance(value, date) else None
        with suppress(BadCell, TypeError, ValueError, OverflowError):
            if isinstance(value, str):
                number = spellings.TRUTH_WORDS.get(
                    value.strip().casefold(), spellings.parse_date(value.strip(), lambda: None)
                )
            if number is None and name in self.summary.date_columns and isinstance(value, str):
                raise ValueError
            number = float(value) if number is None else number
        if number is None or not math.isfinite(number):
            kind = "a date, such as 2024-01-31" if name in self.summary.date_columns else "a number"
            raise RvgalError(f"{name!r} takes {kind}, and {str(value)[:60]!r} is not one.")
        return number

    def spell(self, name: str, value: Value) -> Value:
        if isinstance(value, str):
            return value
        if name in self.summary.date_columns and abs(value) < 6e10:
            return datetime.fromtimestamp(round(value), UTC).isoformat(" ")[:19].removesuffix(" 00:00:00")
        return int(value) if float(value).is_integer() else float(value)

    def require(self, name: str) -> None:
        if name not in (predictors := [*self.levels, *self.numbers]):
            hint = suggest(name, predictors) or f" They are: {listed(predictors) or 'none'}."
            raise RvgalError(f"{name!r} is not one of the model's predictors.{hint}")


def _reference_first(name: str, levels: Sequence[str], indicators: Container[tuple[str, str]]) -> list[str]:
    """relevel() can make any level the reference."""
    without_own = [level for level in levels if (name, level) not in indicators]
    return sorted(levels, key=lambda level: [level] != without_own)


def population_means(grid: Grid, vary: Sequence[str], at: Mapping[str, Any], back_transform: bool) -> dict[str, Any]:
    """What `rvgal means --json` prints."""
    summary, vary = grid.summary, list(dict.fromkeys(vary))
    for name in (*vary, *at):
        grid.require(name)
    within = {name: grid.read(name, values) for name, values in at.items() if name not in vary}
    compared = {name: grid.read(name, at[name]) if name in at else _all_values(grid, name) for name in vary}
    chosen, others = within | compared, grid.others([*within, *compared])
    if (count := math.prod(map(len, chosen.values()))) > MOST_MEANS:
        raise RvgalError(f"That is {count:,} means, and the limit is {MOST_MEANS}. Ask for fewer values.")
    values = grid.expected(chosen, others, answer_draws(summary.spec, summary.record), back_transform)

    def places(axes: Axes) -> list[dict[str, Value]]:
        spelt = [[grid.spell(name, value) for value in each] for name, each in axes.items()]
        return [dict(zip(axes, each, strict=True)) for each in itertools.product(*spelt)]

    cells, contrasts = places(compared), []
    pairs = list(itertools.combinations(range(len(cells)), 2))
    pairs = pairs if len(cells) <= ALL_PAIRS_UP_TO else pairs[: len(cells) - 1]
    for place, block in zip(places(within), values.reshape(-1, len(cells), values.shape[1]), strict=True):
        for first, second in pairs:
            for kind, contrast, neutral in _contrasts(summary.spec, block[second], block[first], back_transform):
                names = {"kind": kind, "of": cells[second], "versus": cells[first], "at": place}
                contrasts.append(names | _figures(contrast) | {"probability": float(np.mean(contrast > neutral))})
    return {
        "model": summary.model,
        **({"by": summary.by} if summary.by else {}),
        "settled": summary.settled,
        "quantity": quantity(summary.spec, back_transform),
        "held": {name: grid.spell(name, each[0]) for name, each in others.items() if len(each) == 1},
        "averaged_over": [name for name, each in others.items() if len(each) > 1],
        "means": [{"at": place} | _figures(row) for place, row in zip(places(chosen), values, strict=True)],
        "contrasts": contrasts,
        "warnings": [*summary.warnings, *_extrapolations(grid, chosen)],
    }


def _all_values(grid: Grid, name: str) -> list[Value]:
    if name in grid.levels:
        return list(grid.levels[name])
    if name in grid.spreads and grid.spreads[name].values:
        return list(grid.spreads[name].values)
    raise RvgalError(f"{name!r} is a number. Say which values to compare, as in --at {name}=0,12.")


def _figures(values: Floats) -> dict[str, Any]:
    return dict(zip(_FIGURES, figures(values), strict=True))


def _contrasts(
    spec: ModelSpec, one: Floats, other: Floats, back_transform: bool
) -> Iterator[tuple[str, Floats, float]]:
    """Each kind of comparison that makes sense, with its value where the two are equal."""
    yield "difference", one - other, 0
    is_on_own_scale = back_transform or not spec.transformed_response
    if spec.family == "ordinal" or not is_on_own_scale or min(one.min(), other.min()) <= 0:
        return
    if spec.family in ("bernoulli", "binomial"):
        yield "risk ratio", one / other, 1
        if max(one.max(), other.max()) < 1:
            yield "odds ratio", one / (1 - one) * (1 - other) / other, 1
    else:
        yield "rate ratio" if spec.design.coder.response_kind == "count" else "ratio", one / other, 1


def quantity(spec: ModelSpec, back_transform: bool = False) -> str:
    response = spec.design.coder.recipes[0]
    if spec.modelled:
        return f"probability that {spec.modelled}"
    if spec.family == "binomial":
        return f"probability of {response.name} in one trial"
    if spec.family == "ordinal":
        return f"expected place of {response.name} among its levels, from 1"
    return f"expected {response.inputs[0] if back_transform else response.name}"


def _extrapolations(grid: Grid, chosen: Axes) -> Iterator[str]:
    for name, values in chosen.items():
        if (spread := grid.spreads.get(name)) and name not in grid.levels and grid.has_trend(name):
            room = 0.05 * (spread.high - spread.low) + 1e-9 * abs(spread.high)
            if any(not spread.low - room <= float(value) <= spread.high + room for value in values):
                low, high = (grid.spell(name, float(f"{end:.10g}")) for end in (spread.low, spread.high))
                yield f"The rows have {name} from {low} to {high}, so some of these figures are extrapolations."
