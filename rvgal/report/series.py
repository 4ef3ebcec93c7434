"""Groups' readings in time, with their forecasts."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, NamedTuple

from rvgal.report.axes import Axis, Tick, line
from rvgal.summary import Summary

if TYPE_CHECKING:
    from rvgal_engine.results.recent_series import RecentSeries

LAST_DATE = 2.5e11  # seconds: the year 9892


class SeriesChart(NamedTuple):
    group: str
    readings: str  # SVG paths and points
    path: str
    band: str
    now: float
    x_ticks: list[Tick]
    y_ticks: list[Tick]


def series_charts(summary: Summary, series: Sequence["RecentSeries"]) -> list[SeriesChart]:
    return [_chart(each, summary.series_is_dated) for each in series]


def _chart(series: "RecentSeries", dated: bool) -> SeriesChart:
    known = len(series.readings)
    ahead, future = series.predictions[known:], series.times[known:]
    means, lows, highs = (
        [each["mean"] for each in series.predictions],
        *([each[end] for each in ahead] for end in ("lower", "upper")),
    )
    x, y = Axis.around(series.times, 0.01), Axis.around([*series.readings, *means, *lows, *highs])
    ticks = x.ticks(6)
    if dated and x.low >= 0 and x.high < LAST_DATE:
        span = x.high - x.low
        pattern = "%d %b %Y" if span > 5 * 86_400 else "%d %b %H:%M" if span > 600 else "%H:%M:%S"
        ticks = [Tick(at, f"{datetime.fromtimestamp(x.low + span * at / 100, UTC):{pattern}}") for at in (15, 50, 85)]
    dots = "".join(
        f"M{x.at(time):g},{100 - y.at(value):.4g}h0" for time, value in zip(series.times, series.readings, strict=False)
    )
    band = line(x, y, future + future[::-1], lows + highs[::-1])
    return SeriesChart(
        series.group, dots, line(x, y, series.times, means), band, x.at(series.times[known - 1]), ticks, y.ticks()
    )
