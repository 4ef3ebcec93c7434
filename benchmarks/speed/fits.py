"""From a data frame to a settled posterior, beside other fitters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
from numpy.random import RandomState

import rvgal
from benchmarks.accuracy.cases import BUNDLED, Case
from benchmarks.references.scenarios import slopes
from benchmarks.references.simulate import Scenario
from benchmarks.speed import checks, data
from benchmarks.speed.measure import NotRun, Row, Setup, Trial, alternate, timed
from benchmarks.speed.peers import LME4_LAPLACE, Peer
from rvgal_model.spec import ModelSpec

GROUSE_TERMS = {
    "nested": "(1 | LOCATION/BROOD/INDEX)",
    "as three terms": "(1 | LOCATION) + (1 | BROOD) + (1 | INDEX)",
}


@dataclass(frozen=True)
class Fit:
    label: str
    spec: ModelSpec
    frame: pd.DataFrame
    check: Callable[[rvgal.Summary], None]

    def answer(self, setup: Setup) -> rvgal.Summary:
        """Checked. It also serves to warm up."""
        self.check(summary := fit(setup, self.spec, self.frame))
        return summary

    def trial(self, setup: Setup) -> Trial:
        return timed(partial(fit, setup, self.spec, self.frame), self.check)


def fit(setup: Setup, spec: ModelSpec, frame: pd.DataFrame) -> rvgal.Summary:
    return rvgal.Model(spec, device=setup.device).update(frame).summary()


def simulated(label: str, spec: ModelSpec, frame: pd.DataFrame, truth: dict[str, float]) -> Fit:
    return Fit(label, spec, frame, partial(checks.near_truth, truth=truth, rows=len(frame)))


def find(name: str, setup: Setup) -> Path:
    for folder in (*setup.folders, *(case.parent for case in BUNDLED)):
        if (folder / name).exists():
            return folder / name
    raise NotRun(f"pass `--cases` a folder that holds `{name}`")


def case(name: str, setup: Setup) -> Fit:
    found = Case.load(find(name, setup))
    return Fit(name, found.spec, found.frame, partial(checks.near_reference, case=found))


def logistic(groups: int, setup: Setup) -> Fit:
    groups = setup.sized(groups, least=200)
    return simulated(f"{groups:,} logistic groups", data.logistic_model(), data.logistic(groups), data.LOGISTIC_TRUTH)


def _only_settled(label: str, found: Scenario) -> Fit:
    """With neither a reference nor the truth, the comparison with the peer is the check on both."""
    return Fit(label, found.spec(), found.frame, partial(checks.settled, rows=len(found.frame)))


def binary_slopes(count: int, setup: Setup) -> Fit:
    groups = setup.sized(100, least=20)
    label = f"{count} correlated slopes and an intercept, {groups} groups of 20 binary rows"
    return _only_settled(label, slopes(RandomState(0), "bernoulli", count, groups, 20))


def _race(work: Fit, ours: rvgal.Summary, peer: Peer, target: float | None, setup: Setup) -> Row:
    costs = alternate(setup.turns(peer.turns), work.trial(setup), peer.trial(work.frame, work.spec, ours))
    return Row(f"Fit {work.label}", peer.label, *costs, at_least=target)


def against(make: Callable[[Setup], Fit], peer: Peer, target: float | None, setup: Setup) -> Iterator[Row]:
    peer.require_installed()
    work = make(setup)
    yield _race(work, work.answer(setup), peer, target, setup)


def grouse_ticks(setup: Setup) -> Iterator[Row]:
    """Three nested factors. The two spellings are one model, so their posteriors must agree."""
    LME4_LAPLACE.require_installed()
    frame, answers = pd.read_csv(find("grouse-ticks.csv", setup)), []
    if setup.quick:
        frame = frame[frame["LOCATION"] % 3 == 0]
    for spelling, terms in GROUSE_TERMS.items():
        found = Scenario(frame, f"TICKS ~ factor(YEAR) + HEIGHT + {terms}", "poisson")
        work = _only_settled(f"grouse-ticks, {spelling}", found)
        answers.append(work.answer(setup))
        yield _race(work, answers[-1], LME4_LAPLACE, 1, setup)
    checks.same_spelt_otherwise(*answers)
