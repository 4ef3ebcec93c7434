"""The answers to a model's questions, and how they have moved."""

import math
from typing import NamedTuple

from rvgal.report.axes import Axis, Tick, line
from rvgal.report.trajectories import Trajectory, horizontal, path_points, trajectory
from rvgal.summary import Answer, Parameter, Summary


class Paths(NamedTuple):
    against: str
    ticks: list[Tick]
    estimate: Trajectory
    probability: str | None
    probability_ticks: list[Tick]


class Card(NamedTuple):
    answer: Answer
    is_defined: bool
    units: str
    paths: Paths | None


def cards(summary: Summary) -> list[Card]:
    return [
        Card(each, math.isfinite(each.mean), summary.about_units(each.name), _paths(summary, each))
        for each in summary.questions.values()
    ]


def _paths(summary: Summary, answer: Answer) -> Paths | None:
    *earlier, now = path_points(summary)
    steps = [(point, point.get("questions", {}).get(answer.expression, [math.nan])) for point in earlier]
    steps = [(point, figures) for point, figures in steps if all(map(math.isfinite, figures))]
    if not steps or not math.isfinite(answer.mean):
        return None
    steps.append((now, [answer.mean, answer.lower, answer.upper, answer.probability or 0.0]))
    against, xs, x, ticks = horizontal([point for point, _ in steps])
    means, lows, highs, *probabilities = map(list, zip(*(figures for _, figures in steps), strict=False))
    estimate = trajectory(
        Parameter("Estimate", answer.mean, answer.sd, answer.lower, answer.upper), x, xs, means, lows, highs
    )
    y = Axis(-0.04, 1.04)
    scale = [Tick(y.at(value), f"{value:g}") for value in (0, 0.5, 1)]
    return Paths(against, ticks, estimate, line(x, y, xs, probabilities[0]) if probabilities else None, scale)
