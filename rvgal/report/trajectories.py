"""How each parameter has moved."""

from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise
from typing import Final, NamedTuple

from rvgal.report.axes import Axis, Tick, line
from rvgal.summary import Parameter, Summary
from rvgal_schemas.records.outputs import Point

SHORTEST_MILLISECONDS = 5 * 60_000
_PARTS: Final = ("mean", "lower", "upper")


class Trajectory(NamedTuple):
    parameter: Parameter
    mean: str
    band: str
    final: float
    ticks: list[Tick]


class Trajectories(NamedTuple):
    against: str
    ticks: list[Tick]
    panels: list[Trajectory]


def trajectories(summary: Summary) -> Trajectories | None:
    points = path_points(summary)
    if len(points) < 2:
        return None
    against, xs, x, ticks = horizontal(points)
    panels = []
    for index, stored in enumerate(summary.parameters):
        parameter = summary.shown(stored)
        factor = parameter.sd / stored.sd if stored.sd else 1
        means, lows, highs = ([factor * point[part][index] for point in points] for part in _PARTS)
        panels.append(trajectory(parameter, x, xs, means, lows, highs))
    return Trajectories(against, ticks, panels)


def path_points(summary: Summary) -> list[Point]:
    """The history, ending with the present."""
    _, mean, _, lower, upper = map(list, zip(*summary.parameters, strict=True))
    now = Point(
        updated_at=summary.record["updated_at"], observations=summary.observations, mean=mean, lower=lower, upper=upper
    )
    points = [point for point in summary.history if point["observations"]]
    if points and (points[-1]["observations"] == now["observations"]):
        points.pop()
    return [*points, now]


def trajectory(
    parameter: Parameter, x: Axis, xs: list[float], means: list[float], lows: list[float], highs: list[float]
) -> Trajectory:
    # The first bands are nearly the prior's, and would flatten all that follows.
    early = len(xs) // 5
    y = Axis.around([*means[early // 2 :], *lows[early:], *highs[early:]])
    band = line(x, y, xs + xs[::-1], lows + highs[::-1])
    return Trajectory(parameter, line(x, y, xs, means), band, 100 - y.at(parameter.mean), y.ticks())


def horizontal(points: Sequence[Point]) -> tuple[str, list[float], Axis, list[Tick]]:
    """Rows while they only grow. Under a window or withdrawals they do not, so time, or else mere order."""
    rows, times = [float(each["observations"]) for each in points], [float(each["updated_at"]) for each in points]
    if all(before < after for before, after in pairwise(rows)):
        axis = Axis(0, rows[-1])
        return "the number of observations", rows, axis, _whole(axis)
    if (span := max(times) - min(times)) >= SHORTEST_MILLISECONDS:
        axis, pattern = Axis(min(times), max(times)), "%H:%M" if span < 2 * 86_400_000 else "%d %b"
        moments = {place: datetime.fromtimestamp((axis.low + span * place / 100) / 1000, UTC) for place in (10, 50, 90)}
        return "the time of the update (UTC)", times, axis, [Tick(at, f"{t:{pattern}}") for at, t in moments.items()]
    axis = Axis(1, len(points))
    return "the recorded updates, in order", [float(each + 1) for each in range(len(points))], axis, _whole(axis)


def _whole(axis: Axis) -> list[Tick]:
    return axis.ticks(min(4, int(axis.high - axis.low) + 1))
