"""One self-contained HTML page about a posterior."""

import os
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from rvgal.display import as_probability, counted
from rvgal.means import Grid, quantity
from rvgal.report import charts, words
from rvgal.report.axes import figure
from rvgal.report.caterpillars import caterpillars
from rvgal.report.curves import curves
from rvgal.report.questions import cards
from rvgal.report.residuals import fit_charts
from rvgal.report.series import series_charts
from rvgal.report.trajectories import trajectories
from rvgal.summary import Summary
from rvgal.writing import replacing
from rvgal_engine.results.quantile_residuals import Residuals
from rvgal_model.design.spreads import Spread

if TYPE_CHECKING:
    from rvgal_engine.results.recent_series import RecentSeries

DRAWS = 20_000


def write_report(
    path: str | os.PathLike[str],
    summary: Summary,
    effects: list[dict[str, Any]] | None,
    series: Sequence["RecentSeries"] = (),
    spreads: Mapping[str, Spread] | None = None,
    residuals: Residuals | None = None,
) -> None:
    page = render_report(summary, effects, series, spreads, residuals)
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def render_report(
    summary: Summary,
    effects: list[dict[str, Any]] | None,
    series: Sequence["RecentSeries"] = (),
    spreads: Mapping[str, Spread] | None = None,
    residuals: Residuals | None = None,
) -> str:
    """`effects` are the rows of `Model.effects`, or None if there are too many. `spreads` give the curves' ranges."""
    pages = Environment(
        loader=PackageLoader("rvgal.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {"figure": figure, "counted": counted, "probability": as_probability}
    draws, record = summary.sample(DRAWS, seed=0), summary.record
    flagged = {name for found in record["diagnostics"] if found["warning"] for name in found["parameters"]}
    return pages.get_template("page.html").render(
        summary=summary,
        record=record,
        spec=summary.spec,
        updated=f"{datetime.fromtimestamp(record['updated_at'] / 1000, UTC):%Y-%m-%d %H:%M} UTC",
        flagged={summary.shown(each).name for each in summary.parameters if each.name in flagged},
        questions=cards(summary),
        curves=curves(Grid(summary, spreads or {}), np.column_stack(list(draws.values()))),
        quantity=quantity(summary.spec),
        findings=words.fixed_effects(summary),
        variation=words.variation(summary),
        scale=words.scale(summary.spec),
        forests=charts.forests(summary),
        densities=charts.densities(summary, draws),
        pairs=charts.pairs(draws),
        fit=fit_charts(summary.spec, residuals),
        trajectories=trajectories(summary),
        series=series_charts(summary, series),
        caterpillars=None if effects is None else caterpillars(effects),
    )
