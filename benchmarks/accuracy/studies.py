"""The paper's studies, as plots."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde, norm

from benchmarks.accuracy.cases import Case, feed, table_head, table_row
from benchmarks.references.expected import misses
from rvgal import Model, Summary
from rvgal_model.errors import RvgalError

DRAW_COUNTS = (50, 100, 500)
DAMPINGS = {"damped": (10, "tab:blue"), "not damped": (0, "tab:orange")}
TRACED_GROUPS = 200


def run(cases: list[Case], out: Path, repeats: int) -> None:
    """Method paper needs shuffled groups, so all three studies shuffle them."""
    out.mkdir(parents=True, exist_ok=True)
    cases = [case for case in cases if len(case.spec.design.factors) == 1]
    for case in cases:
        _posteriors(case).savefig(out / f"{case.spec.name}-posteriors.png")
        _trajectories(case, repeats).savefig(out / f"{case.spec.name}-trajectories.png")
    # The most costly study, so only on the paper's own case for it if that is there, or else on the first.
    case = next((each for each in cases if each.spec.name == "polypharmacy"), cases[0])
    _spread(case, repeats).savefig(out / f"{case.spec.name}-spread.png")


def _panels(case: Case, title: str) -> tuple[Figure, list[tuple[Axes, dict[str, Any]]]]:
    wanted = case.reference["parameters"]
    rows = -(-len(wanted) // 4)
    figure = Figure(figsize=(12, 0.5 + 2.6 * rows), dpi=80, layout="constrained")
    figure.suptitle(f"{case.spec.name}: {title}")
    return figure, [(figure.add_subplot(rows, 4, at, title=each["name"]), each) for at, each in enumerate(wanted, 1)]


def _paper_fit(case: Case, **settings: Any) -> Summary | None:
    try:
        return feed(case.paper(**settings), case.batches("shuffled", 1000))
    except RvgalError as error:
        print(f"{case.spec.name} with {settings}: {error}")
        return None


def _posteriors(case: Case) -> Figure:
    fits = {"adaptive": Model(case.spec).update(case.frame).summary(), "paper": _paper_fit(case)}
    if case.spec.family == "gaussian":
        fits["paper, exact derivatives"] = _paper_fit(case, exact=True)
    draws = {label: summary.sample(20_000, seed=0) for label, summary in fits.items() if summary is not None}
    figure, panels = _panels(case, "posteriors")
    for axes, wanted in panels:
        grid = wanted["mean"] + wanted["sd"] * np.linspace(-5, 5, 120)
        axes.fill_between(grid, norm.pdf(grid, wanted["mean"], wanted["sd"]), color="0.85", label="NUTS mean and sd")
        for label, values in draws.items():
            axes.plot(grid, gaussian_kde(values[wanted["name"]])(grid), label=label)
        axes.set_yticks([])
    panels[0][0].legend(fontsize="x-small", loc="upper left")
    return figure


def _trajectories(case: Case, repeats: int) -> Figure:
    figure, panels = _panels(case, "the mean under method paper for several seeds; grey is NUTS ± 2 sd")
    for (label, (n_damp, colour)), seed in product(DAMPINGS.items(), range(repeats)):
        model, path = Model(case.paper(n_damp=n_damp, seed=seed), device="cpu"), []
        try:
            for _, group in zip(range(TRACED_GROUPS), case.batches("shuffled", 1), strict=False):
                path.append(model.update(group).summary())
        except RvgalError as error:
            print(f"{case.spec.name}, {label}, seed {seed}: {error}")
        for axes, wanted in panels:
            means = [summary[wanted["name"]].mean for summary in path]
            axes.plot(range(1, len(path) + 1), means, color=colour, linewidth=0.8, label=None if seed else label)
    for axes, wanted in panels:
        mean, sd = wanted["mean"], wanted["sd"]
        axes.axhspan(mean - 2 * sd, mean + 2 * sd, color="0.85")
        axes.set(xlabel="groups", ylim=(mean - 20 * sd, mean + 20 * sd))
    panels[0][0].legend(fontsize="x-small")
    return figure


def _spread(case: Case, repeats: int) -> Figure:
    figure, panels = _panels(case, "final means under method paper for several seeds; grey is NUTS ± 1 sd")
    pairs = list(product(DRAW_COUNTS, repeat=2))
    table_head("Case", "S", "S_alpha", "Median worst error", "Widest spread between seeds")
    for place, (outer, inner) in enumerate(pairs):
        tried = (_paper_fit(case, S=outer, S_alpha=inner, seed=seed) for seed in range(repeats))
        if not (fits := [summary for summary in tried if summary is not None]):
            continue
        spreads = []
        for axes, wanted in panels:
            means = [summary[wanted["name"]].mean for summary in fits]
            axes.plot([place] * len(means), means, ".", color="tab:blue")
            spreads.append(np.std(means, ddof=1) / wanted["sd"])
        errors = [max(miss.error for miss in misses(summary, case.reference)) for summary in fits]
        table_row(case.spec.name, outer, inner, f"{np.median(errors):.2f}", f"{max(spreads):.2f}")
    for axes, wanted in panels:
        axes.axhspan(wanted["mean"] - wanted["sd"], wanted["mean"] + wanted["sd"], color="0.85")
        axes.set_xticks(range(len(pairs)), [f"{outer}, {inner}" for outer, inner in pairs], rotation=90)
        axes.set_xlabel("S, S_alpha")
    return figure
