"""Rules that refuse a well-formed record because of what the model already holds."""

import time
from collections.abc import Iterator

import numpy as np

from rvgal_engine.posterior.posteriors import Posteriors
from rvgal_engine.rows.batch import Batch, Flags, Rejection, hash_all, split_name
from rvgal_engine.rows.remembered import condensed_keys, frozen_keys
from rvgal_engine.state import State
from rvgal_kernels.tuning import IMPOSSIBLE_PREDICTOR
from rvgal_model.columns import Ints
from rvgal_model.design.matrix import ONE

FURTHEST_FUTURE_SECONDS = 10 * 365 * 86400

Refusal = tuple[Flags, Rejection]

FROZEN = Rejection(
    "frozen",
    "This record was counted and then frozen, so it can no longer be corrected or withdrawn. If it is a plain resend "
    "nothing is lost. To change it, produce the data again under a new model name.",
)
CONDENSED = Rejection(
    "condensed",
    "This record was counted and then condensed, so it can no longer be corrected or withdrawn. If it is a plain "
    "resend nothing is lost. To change it, forget its whole group and send that again; or raise "
    "limits.kept_rows and limits.group_rows.",
)
PARTLY_FROZEN = Rejection(
    "frozen",
    "Any kept rows of this group were withdrawn, but earlier ones are frozen: erased, yet still part of the "
    "posterior. To take them out, produce the other data again under a new model name.",
)


def refusals(state: State, batch: Batch) -> Iterator[Refusal]:
    """Rules that look at each record alone, under any method."""
    spec = state.spec
    if len(state.remembered):
        yield state.remembered.holds(frozen_keys(hash_all(batch.names), batch.ids)) & ~batch.clears, FROZEN
    if spec.window_is_duration and spec.design.time is not None:
        message = f"The column {spec.time!r} is more than ten years ahead. Give dates, or seconds since 1970."
        ahead = batch.rows[:, spec.design.time] > time.time() + FURTHEST_FUTURE_SECONDS
        yield _any_row(batch, ahead), Rejection("future", message)


def partly_frozen(state: State, batch: Batch) -> Refusal:
    """Requests to forget a group that are carried out as far as they can be, and reported."""
    if not (len(state.remembered) and batch.clears.any()):
        return np.zeros(len(batch), bool), PARTLY_FROZEN
    return batch.clears & state.remembered.holds(hash_all(batch.names)), PARTLY_FROZEN


def condensed_before(state: State, batch: Batch) -> Iterator[Refusal]:
    if len(state.remembered):
        groups, hashes = state.groups.find(batch.names), hash_all(batch.names)
        generations, frozen = state.generations(groups, hashes), state.remembered.holds(hashes)
        known = state.remembered.holds(condensed_keys(hashes, generations, batch.ids))
        # Forgetting a group frees its ids, unless it has ever frozen: then some of them still count.
        for earlier in np.arange(generations[frozen].max(initial=0), dtype=np.uint64):
            known |= frozen & state.remembered.holds(condensed_keys(hashes, 0 * generations + earlier, batch.ids))
        yield known & (frozen | ~_cleared(state, batch, groups)) & ~batch.clears, CONDENSED


def before_the_cut(state: State, batch: Batch) -> Iterator[Refusal]:
    """A series' condensed rows know nothing of the process before their end."""
    if (process := state.spec.design.process) and state.condensed.pieces:
        groups, totals = state.groups.find(batch.names), state.condensed.totals
        cuts = np.where((groups >= 0) & (totals["rows"][groups] > 0), totals["last_end"][groups], -np.inf)
        early = _any_row(batch, batch.rows[:, process.column] <= np.repeat(cuts, batch.count))
        message = (
            "A row is no later than the part of its series that has been condensed, so it can no longer be added. "
            "Send each series in order of time, or raise limits.kept_rows and limits.group_rows."
        )
        yield early & ~_cleared(state, batch, groups), Rejection("condensed", message)


def _cleared(state: State, batch: Batch, groups: Ints) -> Flags:
    """The records that follow, in this batch, a request to forget their group's condensed rows."""
    cleared = np.zeros(len(batch), bool)
    for position in np.flatnonzero(batch.clears & (groups >= 0)).tolist():
        if groups[position] in state.condensed.pieces:
            cleared[position:] |= groups[position:] == groups[position]
    return cleared


def too_many_cells(state: State, batch: Batch) -> Iterator[Refusal]:
    """Rows condense only with those of the same inner group and crossed levels, so ever new ones cannot."""
    design, limit = state.spec.design, state.spec.limits.group_rows
    if (design.inner or design.crossed) and state.spec.window is None:
        groups = state.groups.find(batch.names)
        full = np.zeros(len(batch), bool)
        full[groups >= 0] = state.condensed.totals["stand_in_rows"][groups[groups >= 0]] > limit
        message = (
            f"The group has so many levels of {' and '.join(repr(factor.name) for factor in design.factors[1:])} that "
            f"it cannot be condensed to {limit:,} rows. Set a window, or raise limits.group_rows."
        )
        yield full & (batch.count > 0) & ~_cleared(state, batch, groups), Rejection("group_too_large", message)


def _any_row(batch: Batch, rows: Flags) -> Flags:
    found = np.zeros(len(batch), bool)
    if rows.any():
        found[batch.record_of_row[rows]] = True
    return found


def overflows(state: State, batch: Batch) -> Iterator[Refusal]:
    """Rows whose predictor is beyond floating point however the posterior's uncertainty falls."""
    design, posteriors = state.spec.design, state.posteriors
    size = len(design.fixed)
    if state.spec.link == "identity" or not (size and len(batch.rows) and posteriors.index):
        return
    mean = posteriors.estimates.state.mean[:, :size].numpy()
    steepest = np.zeros(design.width + 1)  # by column, and last for ONE
    np.add.at(steepest, list(design.fixed), np.abs(mean).max(0))
    if (np.abs(batch.rows) @ steepest[:-1]).max() + steepest[ONE] < IMPOSSIBLE_PREDICTOR:
        return
    posterior = np.repeat([posteriors.index.get(split_name(name)[0], -1) for name in batch.names], batch.count)
    x = np.where(np.array(design.fixed) == ONE, 1.0, batch.rows[:, design.fixed])
    reach = np.abs((x * mean[posterior]).sum(1))
    informed = posteriors.estimates.trusted.numpy() & ~posteriors.status["stale"]
    owner = batch.record_of_row
    for row in np.flatnonzero((reach > IMPOSSIBLE_PREDICTOR) & (posterior >= 0) & informed[posterior]):
        sd = np.linalg.norm(x[row] @ posteriors.estimates.state.root[posterior[row], :size].numpy())
        if reach[row] - 5 * sd > IMPOSSIBLE_PREDICTOR:
            name = design.fixed_names[int(np.abs(x[row] * mean[posterior[row]]).argmax())]
            message = f"The value of {name!r} puts the linear predictor beyond floating point. Check it and its units."
            yield np.arange(len(batch)) == owner[row], Rejection("numerics", message)


def beyond_posterior_limit(batch: Batch, posteriors: Posteriors) -> Refusal:
    spec, known = posteriors.spec, set(posteriors.index)
    refused = np.zeros(len(batch), bool)
    for position, name in enumerate(batch.names if spec.by else ()):
        if (by := split_name(name)[0]) not in known and batch.count[position]:
            if len(known) < spec.limits.posteriors:
                known.add(by)
            else:
                refused[position] = True
    message = f"The column {spec.by!r} has more than {spec.limits.posteriors:,} values. Raise limits.posteriors."
    return refused, Rejection("too_many_posteriors", message)


def beyond_level_limit(batch: Batch, posteriors: Posteriors) -> Refusal:
    spec, refused = posteriors.spec, np.zeros(len(batch), bool)
    crossed = spec.design.crossed

    def with_rows(known: list[set[float]], rows: np.ndarray) -> list[set[float]]:
        return [codes | set(rows[:, factor.code].tolist()) for factor, codes in zip(crossed, known, strict=True)]

    def effects(known: list[set[float]]) -> int:
        return sum(len(factor.terms) * len(codes) for factor, codes in zip(crossed, known, strict=True))

    known = [set(levels) for levels in posteriors.levels]
    if effects(with_rows(known, batch.rows)) > spec.limits.levels:
        for position, rows in enumerate(np.split(batch.rows, batch.count.cumsum()[:-1])):
            grown = with_rows(known, rows)
            refused[position] = effects(grown) > max(spec.limits.levels, effects(known))
            known = known if refused[position] else grown
    message = (
        f"The crossed factor {' and '.join(repr(factor.name) for factor in crossed)} would have more than "
        f"{spec.limits.levels} effects (limits.levels). Each is carried in a dense covariance matrix, and only the "
        f"unit, now {spec.design.unit.name!r}, may grow without bound. Name the factor with most levels as `unit` "
        "in the model file, or merge levels."
    )
    return refused, Rejection("too_many_levels", message)
