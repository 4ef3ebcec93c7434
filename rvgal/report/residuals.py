"""Charts of how well the model fits a sample of its rows."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from rvgal.report.axes import Axis, Tick
from rvgal_engine.results.quantile_residuals import Residuals
from rvgal_model.columns import Floats
from rvgal_model.spec import ModelSpec

MOST_DOTS, TAIL_DOTS, BINS, MOST_BARS = 600, 40, 10, 24


class Panel(NamedTuple):
    title: str
    about: str
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    guide: str  # SVG paths
    dots: str
    bars: str = ""


class Fit(NamedTuple):
    rows: int
    panels: list[Panel]


def fit_charts(spec: ModelSpec, found: Residuals | None) -> Fit | None:
    if found is None:
        return None
    levels = spec.design.response_levels
    panels = [_normal_plot(found.residual), _against_expected(found, len(levels) > 0), _frequencies(found, levels)]
    return Fit(len(found.residual), [*panels, _means(found, len(levels) > 0)])


def _dots(x: Axis, y: Axis, xs: Floats, ys: Floats) -> str:
    return "".join(f"M{x.at(a):g},{100 - y.at(b):.4g}h0" for a, b in zip(xs.tolist(), ys.tolist(), strict=True))


def _on_diagonal(title: str, about: str, xs: Floats, ys: Floats) -> Panel:
    x, y = Axis.around(xs), Axis.around([*xs, *ys])
    guide = f"M0,{100 - y.at(x.low):.4g}L100,{100 - y.at(x.high):.4g}"
    return Panel(title, about, x.ticks(), y.ticks(), guide, _dots(x, y, xs, ys))


def _normal_plot(residual: Floats) -> Panel:
    count, ends = len(residual), np.arange(min(TAIL_DOTS, len(residual)))
    ranks = np.unique(np.r_[ends, count - 1 - ends, np.linspace(0, count - 1, MOST_DOTS // 3).astype(int)])
    scores = np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in ranks.tolist()])
    return _on_diagonal("Quantile residuals", "against normal scores", scores, np.sort(residual)[ranks])


def _against_expected(found: Residuals, from_one: bool) -> Panel:
    chosen = np.random.default_rng(0).permutation(len(found.residual))[:MOST_DOTS]
    xs, ys = found.expected[chosen] + from_one, found.residual[chosen]
    x, y = Axis.around(xs), Axis.around([-3, 3, *ys])
    guide = f"M0,{100 - y.at(0):.4g}H100"
    return Panel("Quantile residuals", "against predicted", x.ticks(), y.ticks(), guide, _dots(x, y, xs, ys))


def _frequencies(found: Residuals, levels: tuple[str, ...]) -> Panel:
    """The outermost bars take in everything beyond them."""
    low, high = (0, len(levels) - 1) if levels else np.quantile(found.observed, [0.005, 0.995], method="nearest")
    if found.is_discrete and (found.observed % 1 == 0).all():
        edges = np.arange(low - 0.5, high + (step := (high - low) // MOST_BARS + 1), step)
    else:
        edges = np.linspace(*Axis.around([low, high], 1e-3), MOST_BARS + 1)
    seen, predicted = (
        100 * np.histogram(values.clip(edges[0], edges[-1]), edges)[0] / values.size
        for values in (found.observed, found.simulated)
    )
    x, y = Axis.around(edges, 0.02), Axis(0, 1.05 * max(*seen, *predicted))
    bars = "".join(
        f"M{x.at(left) + 0.3:.4g},100V{100 - y.at(share):.4g}H{x.at(right) - 0.3:.4g}V100Z"
        for left, right, share in zip(edges, edges[1:], seen, strict=False)
    )
    named = [Tick(x.at(place), level[:12]) for place, level in enumerate(levels)]
    ticks = named[:: 1 + sum(len(each.label) + 2 for each in named) // 40] or x.ticks()
    dots = _dots(x, y, (edges[:-1] + edges[1:]) / 2, predicted)
    return Panel("Share of rows, %", "observed (bars), predicted (dots)", ticks, y.ticks(), "", dots, bars)


def _means(found: Residuals, from_one: bool) -> Panel:
    parts = np.array_split(found.expected.argsort(), min(BINS, len(found.expected)))
    xs, ys = (
        np.array([each[..., part].mean() for part in parts]) + from_one for each in (found.simulated, found.observed)
    )
    return _on_diagonal("Observed mean", "against predicted, by tenths", xs, ys)
