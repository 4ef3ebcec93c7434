"""The charts of the parameters: forest, densities and pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rvgal.report.axes import Axis, Tick, line
from rvgal.summary import Parameter, Summary
from rvgal_schemas.columns import Floats

# On a shared axis, no interval may be narrower than this share of it.
THINNEST_INTERVAL = 0.015
CURVE_POINTS = 90
MOST_PAIRED, DOTS = 6, 350


class Forest(NamedTuple):
    title: str
    rows: list[tuple[Parameter, Axis]]
    ticks: list[Tick]  # none if each row has a scale of its own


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
    kinds = list(zip(summary._spec.parameters, summary.parameters, strict=True))

    def of_kind(*wanted: str) -> list[Parameter]:
        return [parameter for declared, parameter in kinds if declared.kind in wanted]

    fixed, blocks = of_kind("fixed"), []
    if fixed and fixed[0].name == "Intercept" and not _shared_axis(fixed) and _shared_axis(fixed[1:]):
        blocks.append(("Baseline", [fixed.pop(0)]))
    blocks += [
        ("Fixed effects", fixed),
        ("Standard deviations", of_kind("log_scale", "log_sigma")),
        ("Dispersion", of_kind("log_shape")),
    ]
    found = [_forest(title, parameters) for title, parameters in blocks if parameters]
    if correlations := of_kind("off_diagonal"):
        axis = Axis.around([-1, 1])
        found.append(Forest("Correlations", [(each, axis) for each in correlations], axis.ticks()))
    return found


def _shared_axis(parameters: Sequence[Parameter]) -> Axis | None:
    axis = Axis.around([0, *(value for each in parameters for value in (each.lower, each.upper))])
    visible = all(each.upper - each.lower >= THINNEST_INTERVAL * (axis.high - axis.low) for each in parameters)
    return axis if visible or len(parameters) == 1 else None


def _forest(title: str, parameters: Sequence[Parameter]) -> Forest:
    if axis := _shared_axis(parameters):
        return Forest(title, [(each, axis) for each in parameters], axis.ticks())
    left = any(each.lower < 0 for each in parameters)
    reaches = [max(abs(each.lower), abs(each.upper)) for each in parameters]
    return Forest(title, [(each, Axis.around([-r * left, r])) for each, r in zip(parameters, reaches, strict=True)], [])


def densities(summary: Summary, draws: dict[str, Floats]) -> list[Density]:
    found = []
    for declared, parameter in zip(summary._spec.parameters, summary.parameters, strict=True):
        values = draws[parameter.name]
        x = Axis.around(np.quantile(values, [0.001, 0.999]), 0.02)
        grid = np.linspace(x.low, x.high, CURVE_POINTS)
        if declared.kind == "fixed":
            heights = np.exp(-(((grid - parameter.mean) / parameter.sd) ** 2) / 2)
        else:
            heights = _smoothed(values, grid)
        y = Axis(0, 1.06 * heights.max())
        inside = np.r_[parameter.lower, grid[(parameter.lower < grid) & (grid < parameter.upper)], parameter.upper]
        central = line(x, y, np.r_[inside[0], inside, inside[-1]], np.r_[0, np.interp(inside, grid, heights), 0])
        found.append(Density(parameter, line(x, y, grid, heights), central, x.ticks()))
    return found


def _smoothed(values: Floats, grid: Floats) -> Floats:
    counts, _ = np.histogram(values, len(grid), (grid[0], grid[-1]))
    return np.convolve(counts, np.exp(-((np.arange(-9, 10) / 2.5) ** 2) / 2), "same")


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
