"""Updates, many posteriors, and how time grows with the data."""

import time
from collections.abc import Iterator
from functools import partial

import pandas as pd

import rvgal
from benchmarks.speed import data, peers
from benchmarks.speed.fits import fit
from benchmarks.speed.measure import Row, Setup, Trial, alternate, timed
from rvgal_model.spec import ModelSpec

UPDATES = 30


def absorb(setup: Setup) -> Iterator[Row]:
    """Thirty updates in a row, so that the mean holds the revisits that some of them set off."""
    spec, groups = data.logistic_model(), setup.sized(50_000)
    held, new = data.logistic(groups), [data.logistic(100, first=groups + 100 * step) for step in range(UPDATES)]
    fresh, typical = fit(setup, spec, pd.concat([held, *new])), []

    def updates() -> float:
        model, seconds = rvgal.Model(spec, device=setup.device).update(held), []
        for frame in new:
            started = time.perf_counter()
            summary = model.update(frame).summary()
            seconds.append(time.perf_counter() - started)
        data.check_same(summary, fresh)
        typical.append(sorted(seconds)[UPDATES // 2])
        return sum(seconds) / UPDATES

    refit = peers.glmm_fit(pd.concat([held, new[0]]), spec, 9)
    ours, theirs = alternate(min(3, setup.repeats), updates, refit, warm=False)
    work, against = f"Absorb 100 groups after {groups:,}", "refitting with `glmm`, `nagq=9`"
    yield Row(f"{work}: median of {UPDATES}", against, typical, theirs, at_least=1000)
    yield Row(f"{work}: mean, with revisits", against, ours, theirs, at_least=1000)


def many_posteriors(setup: Setup) -> Iterator[Row]:
    """Each site has ten groups, and gains two."""
    sites = setup.sized(1000)
    held, new = data.logistic(10 * sites), data.logistic(2 * sites, first=10 * sites)
    held, new = (frame.assign(site=frame["unit"] % sites) for frame in (held, new))
    spec, single = data.logistic_model(by="site"), data.logistic_model()
    fresh = [fit(setup, single, part) for _, part in pd.concat([held, new]).query("site < 20").groupby("site")]

    def update(parts: list[pd.DataFrame]) -> float:
        model = rvgal.Model(spec, device=setup.device).update(held)
        seconds = timed(lambda: [model.update(part) for part in parts])()
        for site, expected in enumerate(fresh):
            data.check_same(model.summary(by=site), expected)
        return seconds

    trials = partial(update, [new]), partial(update, [part for _, part in new.groupby("site")])
    ours, theirs = alternate(min(3, setup.repeats), *trials, warm=False)
    yield Row(f"Update {sites:,} small posteriors at once", "one at a time", ours, theirs, at_least=10)


def growth(setup: Setup) -> Iterator[Row]:
    def trial(spec: ModelSpec, frame: pd.DataFrame) -> Trial:
        return timed(partial(fit, setup, spec, frame), partial(data.check_truth, observations=len(frame)))

    def row(work: str, spec: ModelSpec, large: pd.DataFrame, small: pd.DataFrame) -> Row:
        return Row(
            work, "a tenth as many", *alternate(setup.repeats, trial(spec, large), trial(spec, small)), at_most=12
        )

    spec, groups, rows, inner = data.logistic_model(), setup.sized(20_000), setup.sized(500), setup.sized(50)
    yield row(f"Fit {10 * groups:,} groups", spec, data.logistic(10 * groups), data.logistic(groups))
    yield row(f"Fit 100 groups of {10 * rows:,} rows", spec, data.logistic(100, 10 * rows), data.logistic(100, rows))
    nested = data.logistic_model(data.FORMULA.replace("unit", "unit/part"))
    large, small = (data.logistic(40, 3 * count, inner=count) for count in (10 * inner, inner))
    yield row(f"Fit 40 groups of {10 * inner:,} inner groups", nested, large, small)
