"""Updates, many posteriors, threads, and how time grows with the data."""

import statistics
import time
from collections.abc import Iterator
from functools import partial

import pandas as pd
import torch

import rvgal
from benchmarks.accuracy.designs import SLOPES
from benchmarks.speed import checks, data, fits
from benchmarks.speed.fits import fit
from benchmarks.speed.measure import Row, Setup, alternate, timed
from benchmarks.speed.peers import GLMM
from rvgal_model.spec import ModelSpec

UPDATES = 30


def absorb(setup: Setup) -> Iterator[Row]:
    """Thirty updates in a row, so that the mean holds the revisits that some of them set off."""
    GLMM.require_installed()
    spec, groups = data.logistic_model(), setup.sized(50_000)
    held, new = data.logistic(groups), [data.logistic(100, first=groups + 100 * step) for step in range(UPDATES)]
    refit = fits.simulated("", spec, pd.concat([held, new[0]], ignore_index=True), data.LOGISTIC_TRUTH)
    fresh, medians, own_refits = fit(setup, spec, pd.concat([held, *new])), [], []

    def updates() -> float:
        model, seconds = rvgal.Model(spec, device=setup.device).update(held), []
        for frame in new:
            started = time.perf_counter()
            summary = model.update(frame).summary()
            seconds.append(time.perf_counter() - started)
        checks.same(summary, fresh)
        medians.append(statistics.median(seconds))
        own_refits.append(refit.trial(setup)())
        return statistics.mean(seconds)

    means, peer_refits = alternate(setup.turns(3), updates, GLMM.trial(refit.frame, spec, refit.answer(setup)))
    for kind, ours in ((f"median of {UPDATES}", medians), ("mean, with revisits", means)):
        work = f"Absorb 100 groups after {groups:,}: {kind}"
        yield Row(work, "refitting with rvgal", ours, own_refits)
        yield Row(work, f"refitting with {GLMM.label}", ours, peer_refits, at_least=1000)


def many_posteriors(setup: Setup) -> Iterator[Row]:
    """Each site has ten groups, and gains two."""
    sites = setup.sized(1000)
    held, new = data.logistic(10 * sites), data.logistic(2 * sites, first=10 * sites)
    held, new = (frame.assign(site=pd.factorize(frame["unit"])[0] % sites) for frame in (held, new))
    spec, single = data.logistic_model(by="site"), data.logistic_model()
    fresh = [fit(setup, single, part) for _, part in pd.concat([held, new]).query("site < 20").groupby("site")]

    def update(parts: list[pd.DataFrame]) -> float:
        model = rvgal.Model(spec, device=setup.device).update(held)

        def check(_: object) -> None:
            for site, expected in enumerate(fresh):
                checks.same(model.summary(by=site), expected)

        return timed(lambda: [model.update(part) for part in parts], check)()

    singly = [part for _, part in new.groupby("site")]
    costs = alternate(setup.turns(3), partial(update, [new]), partial(update, singly))
    yield Row(f"Update {sites:,} small posteriors at once", "one at a time", *costs, at_least=10)


def second_thread(setup: Setup) -> Iterator[Row]:
    work = fits.logistic(20_000, setup)

    def trial(threads: int) -> float:
        torch.set_num_threads(threads)
        try:
            return work.trial(setup)()
        finally:
            torch.set_num_threads(1)

    trial(2)  # starts the second thread
    costs = alternate(setup.turns(9), partial(trial, 2), partial(trial, 1))
    yield Row(f"Fit {work.label}, on two threads", "one thread", *costs)


def _growth(setup: Setup, label: str, spec: ModelSpec, large: pd.DataFrame, small: pd.DataFrame) -> Row:
    first, second = (fits.simulated(label, spec, frame, SLOPES) for frame in (large, small))
    second.answer(setup)
    costs = alternate(setup.turns(5), first.trial(setup), second.trial(setup))
    return Row(f"Fit {label}", "a tenth as many", *costs, at_most=12)


def more_groups(setup: Setup) -> Iterator[Row]:
    groups = setup.sized(200_000)
    yield _growth(
        setup, f"{groups:,} groups", data.logistic_model(), data.logistic(groups), data.logistic(groups // 10)
    )


def more_rows(setup: Setup) -> Iterator[Row]:
    rows = setup.sized(5000)
    large, small = data.logistic(100, rows), data.logistic(100, rows // 10)
    yield _growth(setup, f"100 groups of {rows:,} rows", data.logistic_model(), large, small)


def more_inner_groups(setup: Setup) -> Iterator[Row]:
    inner, nested = setup.sized(500, least=30), data.logistic_model(data.FORMULA.replace("unit", "unit/part"))
    large, small = (data.logistic(40, 3 * count, inner=count) for count in (inner, inner // 10))
    yield _growth(setup, f"40 groups of {inner:,} inner groups", nested, large, small)
