"""Each numeric predictor's fitted curve."""

import math
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from rvgal.means import Axes, Grid
from rvgal.report.axes import Axis, Tick, line
from rvgal_model.columns import Floats
from rvgal_model.errors import RvgalError

POINTS, DRAWS = 49, 1000
MOST_CURVES, MOST_LINES = 12, 4
MOST_AVERAGED = 24  # combinations of the other predictors; beyond that, each is held at one value


class Line(NamedTuple):
    label: str
    mean: str
    band: str


class Curve(NamedTuple):
    title: str
    lines: list[Line]
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    others: str


def curves(grid: Grid, draws: Floats) -> list[Curve]:
    """`draws` are [count, d]. A predictor is left out if its range, or another's usual value, is not known."""
    fixed = {name for recipe in grid.recipes if recipe.name in grid.spec.design.fixed_names for name in recipe.inputs}
    found = []
    for name in [name for name in grid.numbers if name in fixed and name not in grid.levels][:MOST_CURVES]:
        for title, places in _stretches(grid, name):
            with suppress(RvgalError):
                found.append(_curve(grid, name, title, places, draws[:DRAWS]))
    return found


def _stretches(grid: Grid, name: str) -> Iterator[tuple[str, Floats]]:
    spread, period = grid.spreads.get(name), grid.cycles.get(name)
    steps = np.linspace(0, 1, POINTS)
    if period:
        yield f"{name}, over one cycle", period * (steps + (spread.mean // period if spread else 0))
    if spread and grid.has_trend(name) and spread.low < spread.high and len(spread.values) != 2:
        span = spread.high - spread.low
        if period and span > 3 * period:  # whole cycles apart, since so few points would alias the cycle
            yield f"{name}, at one point of the cycle", spread.low + period * np.unique(np.floor(steps * span / period))
        else:
            yield name, spread.low + steps * span


def _curve(grid: Grid, name: str, title: str, places: Floats, draws: Floats) -> Curve:
    partners = (other for recipe in grid.recipes if name in recipe.inputs for other, _ in recipe.indicators)
    partner = next((other for other in partners if len(grid.levels[other]) <= MOST_LINES), None)
    split: Axes = {partner: list(grid.levels[partner])} if partner else {}
    others = grid.others([name, *split])
    if math.prod(map(len, others.values())) > MOST_AVERAGED:
        others = {other: values[:1] for other, values in others.items()}
    values = grid.expected(split | {name: list(places)}, others, draws).reshape(-1, len(places), len(draws))
    if not np.isfinite(values).all():
        raise RvgalError("The curve is beyond floating point.")
    means, (lows, highs) = values.mean(2), np.quantile(values, [0.025, 0.975], axis=2)
    x, y = Axis(places[0], places[-1]), Axis.around([lows.min(), highs.max()])
    lines = [
        Line(str(label), line(x, y, places, mean), line(x, y, np.r_[places, places[::-1]], np.r_[low, high[::-1]]))
        for label, mean, low, high in zip(split.get(partner or "", [""]), means, lows, highs, strict=True)
    ]
    held = [f"{other} = {_short(grid.spell(other, each[0]))}" for other, each in others.items() if len(each) == 1]
    averaged = [other for other, each in others.items() if len(each) > 1]
    words = [f"at {', '.join(held)}"] * bool(held) + [f"averaged over {', '.join(averaged)}"] * bool(averaged)
    ticks = _date_ticks(x) if name in grid.summary.date_columns else x.ticks()
    return Curve(title, lines, ticks, y.ticks(), "; ".join(words))


def _short(value: str | float) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _date_ticks(axis: Axis) -> list[Tick]:
    days = (axis.high - axis.low) / 86_400
    pattern = "%H:%M" if days <= 1 else "%a %H:%M" if days <= 7 else "%d %b" if days <= 366 else "%b %Y"
    moments = {place: axis.low + (axis.high - axis.low) * place / 100 for place in (12.5, 50, 87.5)}
    if max(abs(axis.low), abs(axis.high)) > 6e10:
        return axis.ticks()
    return [Tick(place, f"{datetime.fromtimestamp(moment, UTC):{pattern}}") for place, moment in moments.items()]
