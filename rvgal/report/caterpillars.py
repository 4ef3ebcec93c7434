"""Groups' effects in rank order."""

from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from rvgal.report.axes import Axis, Tick

MOST_DRAWN, NAMED = 120, 4
Z = 1.96

Effect = dict[str, Any]


class Caterpillar(NamedTuple):
    factor: str
    term: str
    groups: int
    drawn: int
    intervals: str  # SVG paths
    means: str
    zero: float
    ticks: list[Tick]
    highest: list[Effect]
    lowest: list[Effect]


def caterpillars(effects: list[Effect]) -> list[Caterpillar]:
    by_term: dict[tuple[str, str], list[Effect]] = {}
    for effect in effects:
        by_term.setdefault((effect["factor"], effect["term"]), []).append(effect)
    return [_caterpillar(*key, sorted(own, key=itemgetter("mean"))) for key, own in by_term.items()]


def _caterpillar(factor: str, term: str, ranked: list[Effect]) -> Caterpillar:
    drawn = [ranked[round(rank)] for rank in np.linspace(0, len(ranked) - 1, min(len(ranked), MOST_DRAWN))]
    bounds = [(each["mean"] - Z * each["sd"], each["mean"] + Z * each["sd"]) for each in drawn]
    x, y = Axis(-1, len(drawn)), Axis.around([0, *(value for pair in bounds for value in pair)])
    named = min(NAMED, len(ranked) // 2)
    return Caterpillar(
        factor,
        term,
        len(ranked),
        len(drawn),
        "".join(f"M{x.at(i):g},{100 - y.at(low):.4g}V{100 - y.at(high):.4g}" for i, (low, high) in enumerate(bounds)),
        "".join(f"M{x.at(i):g},{100 - y.at(each['mean']):.4g}h0" for i, each in enumerate(drawn)),
        100 - y.at(0),
        y.ticks(6),
        highest=ranked[::-1][: max(named, 1)],
        lowest=ranked[:named],
    )
