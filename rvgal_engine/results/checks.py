"""Checks of the model against its rows, kept up on a stream.

Each share's owner measures a bounded sample of its kept rows. The statistics add over shares, and travel in them.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from rvgal_engine.results.doubtful_rows import CensoringSide, HeavyTailedGroups
from rvgal_engine.results.fast_process import FastProcess
from rvgal_engine.results.misfit import Misfit
from rvgal_engine.results.residuals import Check, Sample
from rvgal_engine.results.serial_correlation import SerialCorrelation
from rvgal_engine.results.uncentred_slopes import UncentredSlopes
from rvgal_engine.state import State
from rvgal_kernels.tuning import (
    CHECK_AFTER_FRACTION,
    CHECKED_ROWS,
    FEWEST_CHECKED_ROWS,
    ROUGH_ERROR,
    UNSETTLED_CHECK_FACTOR,
)
from rvgal_model.columns import Ints
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.outputs import Diagnostic

CHECKS: tuple[type[Check], ...] = (
    UncentredSlopes,
    SerialCorrelation,
    Misfit,
    CensoringSide,
    HeavyTailedGroups,
    FastProcess,
)


@lru_cache(maxsize=64)
def checks_of(spec: ModelSpec) -> list[Check]:
    return [check for kind in CHECKS if spec.traits.keeps_rows and (check := kind(spec)).applies]


def update_checks(state: State) -> None:
    """Measure the local shares that have changed enough, once their posterior is about right."""
    posteriors, shares = state.posteriors, state.posteriors.shares
    due = shares["local"] & (shares["changes"] > 0)
    due &= shares["changes"] >= (enough := np.minimum(CHECK_AFTER_FRACTION * shares["rows"], 5 * CHECKED_ROWS))
    if not due.any() or not (checks := checks_of(state.spec)):
        return
    posteriors.refresh()
    due &= (np.maximum(posteriors.status["error"], posteriors.status["remote_error"]) <= ROUGH_ERROR)[
        shares["posterior"]
    ]
    # In a backlog every batch would bring another look, at a posterior that is still on its way.
    hurried = ~posteriors.settled[shares["posterior"]] & np.array([bool(each) for each in shares.checks])
    due &= ~hurried | (shares["changes"] >= UNSETTLED_CHECK_FACTOR * enough)
    for emptied in np.flatnonzero(due & (shares["rows"] == 0)).tolist():
        shares.checks[emptied] = {}
    shares["changes"][due] = 0
    posteriors.unsaved.update(np.flatnonzero(due).tolist())
    posteriors.changed.update(shares["posterior"][due].tolist())
    if not (found := sample_of(state, due)):
        return
    sample, share = found
    for check in checks:
        by_group = np.nan_to_num(check.statistics(sample), nan=0, posinf=1e150, neginf=-1e150)
        sums = np.zeros((len(shares), by_group.shape[1]))
        np.add.at(sums, share, by_group)
        for own in np.unique(share).tolist():
            shares.checks[own] = shares.checks[own] | {check.name: sums[own].tolist()}


def sample_of(state: State, wanted: np.ndarray) -> tuple[Sample, Ints] | None:
    """Kept rows of the `wanted` shares, and each sampled group's share."""
    groups, count = _sampled(state, wanted)
    if not len(groups):
        return None
    kept = state.store.read(groups, state.store.count[groups] - count)
    return Sample(state.spec, kept, state.situation(groups)), state.groups.table["share"][groups]


def _sampled(state: State, due: np.ndarray) -> tuple[Ints, Ints]:
    """Groups, chosen by their names' hashes so that order does not matter, and how many of each one's last rows."""
    table, shares = state.groups.table, state.posteriors.shares
    groups = np.flatnonzero(state.store.count)
    groups = groups[due[table["share"][groups]]]
    share = table["share"][groups]
    count = np.minimum(
        state.store.count[groups], np.maximum(CHECKED_ROWS // shares["groups"][share], FEWEST_CHECKED_ROWS)
    )
    chance = CHECKED_ROWS / np.bincount(share, count)[share]
    chosen = table["name_hash"][groups] / 2.0**64 < chance
    return groups[chosen], count[chosen]


def findings(state: State, posterior: int) -> Iterator[Diagnostic]:
    by_share = [state.posteriors.shares.checks[share] for share in state.posteriors.shares_of[posterior]]
    for check in checks_of(state.spec):
        if parts := [own[check.name] for own in by_share if check.name in own]:
            yield from check.findings(np.sum(parts, 0))
