"""The charts of the parameters: forest, densities and pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rvgal.report.axes import Axis, Tick, line
from rvgal.summary import Parameter, Summary
from rvgal_model.columns import Floats

WIDEST_RATIO = 15  # between the parameters on one axis
CURVE_POINTS = 90
MOST_PAIRED, DOTS = 6, 350


class Forest(NamedTuple):
    title: str
    rows: list[Parameter]
    axis: Axis


class Density(NamedTuple):
    parameter: Parameter
    curve: str
    central: str  # the part of the curve within the 95% interval, closed
    ticks: list[Tick]


class Pairs(NamedTuple):
    names: list[str]
    correlations: list[list[float]]
    dots: dict[tuple[int, int], str]  # an SVG path for each cell below the diagonal


def forests(summary: Summary) -> list[Forest]:
    kinds = list(zip(summary.spec.parameters, map(summary.shown, summary.parameters), strict=True))

    def of_kind(*wanted: str) -> list[Parameter]:
        return [parameter for declared, parameter in kinds if declared.kind in wanted]

    found = [
        *_on_like_scales("Fixed effects", of_kind("fixed")),
        *_on_like_scales("Standard deviations", of_kind("log_scale", "log_sigma")),
        *_on_like_scales("Correlation in time", of_kind("log_timescale")),
        *_on_like_scales("Dispersion", of_kind("log_shape", "log_precision", "log_df", "logit_zero")),
        *_on_like_scales("Effects on the noise", of_kind("dispersion")),
        *_on_like_scales("Cuts between levels", of_kind("first_cut", "log_gap")),
    ]
    if correlations := of_kind("off_diagonal"):
        found.append(Forest("Correlations", correlations, Axis.around([-1, 1])))
    return found


def _on_like_scales(title: str, parameters: Sequence[Parameter]) -> list[Forest]:
    """A block for each order of size, so that no interval is lost in the zero line of a far larger one."""
    reaches = {each: max(abs(each.lower), abs(each.upper)) for each in parameters}
    leaders: dict[Parameter, float] = {}
    largest = np.inf
    for each in sorted(parameters, key=reaches.__getitem__, reverse=True):
        leaders[each] = largest = largest if reaches[each] * WIDEST_RATIO >= largest else reaches[each]
    blocks = [
        [each for each in parameters if leaders[each] == leader]
        for leader in dict.fromkeys(map(leaders.get, parameters))
    ]
    return [
        Forest(
            "On another scale" if number else title,
            block,
            Axis.around([0, *(value for each in block for value in (each.lower, each.upper))]),
        )
        for number, block in enumerate(blocks)
    ]


def densities(summary: Summary, draws: dict[str, Floats]) -> list[Density]:
    found = []
    for stored in summary.parameters:
        parameter = summary.shown(stored)
        values = draws[stored.name] * (parameter.sd / stored.sd if stored.sd else 1)
        x = Axis.around(np.quantile(values, [0.001, 0.999]), 0.02)
        grid = np.linspace(x.low, x.high, CURVE_POINTS)
        heights = _smoothed(values, grid)
        y = Axis(0, 1.06 * heights.max())
        inside = np.r_[parameter.lower, grid[(parameter.lower < grid) & (grid < parameter.upper)], parameter.upper]
        central = line(x, y, np.r_[inside[0], inside, inside[-1]], np.r_[0, np.interp(inside, grid, heights), 0])
        found.append(Density(parameter, line(x, y, grid, heights), central, x.ticks()))
    return found


def _smoothed(values: Floats, grid: Floats) -> Floats:
    counts, _ = np.histogram(values, len(grid), (grid[0], grid[-1]))
    quartiles = np.ptp(np.quantile(values, [0.25, 0.75])) / (grid[1] - grid[0])
    width = min(max(quartiles / 6, 0.5), 4)  # in bins; narrow where a long tail has squeezed the bulk
    return np.convolve(counts, np.exp(-((np.arange(-14, 15) / width) ** 2) / 2), "same")


def pairs(draws: dict[str, Floats]) -> Pairs | None:
    """Of many parameters, those in the most strongly correlated pairs."""
    if len(draws) < 2:
        return None
    names, values = list(draws), np.array(list(draws.values()))
    correlations = np.nan_to_num(np.corrcoef(values))
    rows, columns = np.tril_indices(len(names), -1)
    strongest = np.argsort(-np.abs(correlations[rows, columns]))
    ranked = dict.fromkeys(np.stack([rows[strongest], columns[strongest]], 1).ravel().tolist())
    chosen = sorted(list(ranked)[:MOST_PAIRED])
    shown = values[chosen, :DOTS]
    axes = [Axis.around(each, 0.12) for each in shown]
    dots = {
        (row, column): "".join(
            f"M{point}h0" for point in line(axes[column], axes[row], shown[column], shown[row]).split()
        )
        for row in range(len(chosen))
        for column in range(row)
    }
    return Pairs([names[index] for index in chosen], correlations[chosen][:, chosen].tolist(), dots)
