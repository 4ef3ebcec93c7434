"""The event-time window, and the clock that it trails."""

from dataclasses import replace

import numpy as np

from rvgal_engine.outcome import Outcome
from rvgal_engine.rows.batch import Batch, Rejection, split_name
from rvgal_engine.rows.dropping import drop_first, set_pieces
from rvgal_engine.state import State
from rvgal_kernels.tuning import LEAD, WITNESSES
from rvgal_model.columns import Floats, Ints


def advance(clock: float, latest: Floats, window: float) -> float:
    """Move the clock to the latest time that three groups bear out. `latest` has one time for each group."""
    times = np.sort(latest)[-WITNESSES:]
    return max(clock, float(times[times <= times[0] + LEAD * window][-1]))


def without_late(state: State, batch: Batch, outcome: Outcome) -> Batch:
    """A wholly late record still replaces the one with its id, so it becomes a withdrawal."""
    if state.spec.window is None or not len(batch):
        return batch
    cutoffs = np.append(state.posteriors.clocks() - state.spec.window, -np.inf)  # the last is for a new posterior
    posterior = [state.posteriors.index.get(split_name(name)[0], -1) for name in batch.names]
    late = batch.rows[:, state.spec.design.time] <= np.repeat(cutoffs[posterior], batch.count)
    count = np.bincount(batch.record_of_row[~late], minlength=len(batch))
    message = f"Every row's {state.spec.time!r} is already out of the window. Widen the window to count such rows."
    outcome.reject(batch, (count == 0) & (batch.count > 0), Rejection("late", message))
    outcome.late_rows += int(late.sum())
    return replace(batch, count=count, rows=batch.rows[~late])


def expire(state: State, outcome: Outcome) -> None:
    """Advance the clocks, and drop the rows that fall behind. The edit is still to be committed."""
    if (length := state.spec.window) is None:
        return
    live, condensed = state.live(), state.condensed
    _advance_clocks(state, live, length)
    cutoff = state.posteriors.clocks()[state.share_of(live, "posterior")] - length
    before = state.store.count[live] + condensed.totals["rows"][live]
    groups, count = expired_rows(state, live, cutoff)
    state.edit(groups)
    drop_first(state, groups, count, outcome)
    state.stand_ins.shift(groups, count, condensed=False)
    due = (condensed.totals["rows"][live] > 0) & (condensed.totals["first_end"][live] <= cutoff)
    state.edit(live[due])
    for group, end in zip(live[due].tolist(), cutoff[due].tolist(), strict=True):
        pieces = {index: piece for index, piece in condensed.pieces[group].items() if piece.end > end}
        set_pieces(state, group, pieces, int(condensed.totals["generation"][group]), outcome)
    state.stand_ins.undo(live[due])
    # In a steady window as many rows leave as arrive, and the checks must still be measured again.
    left = before - state.store.count[live] - condensed.totals["rows"][live]
    state.posteriors.shares.count("changes", state.groups.table["share"][live], left)
    if (inner := state.spec.design.inner) and len(groups := np.union1d(groups, live[due])):
        kept = state.working(groups)
        for group, codes in zip(groups.tolist(), kept.packed()[:, inner.code].split(kept.count.tolist()), strict=True):
            names = state.groups.inner_names[group]
            state.groups.inner_names[group] = {code: names[code] for code in set(codes.tolist())}


def expired_rows(state: State, groups: Ints, cutoff: Floats) -> tuple[Ints, Ints]:
    """The groups that keep rows at or before their cutoff, and how many."""
    due = np.flatnonzero(state.store.count[groups])
    due = due[state.store.times(groups[due], 0) <= cutoff[due]]
    return groups[due], state.store.count_until(groups[due], cutoff[due])


def _advance_clocks(state: State, live: Ints, length: float) -> None:
    posteriors, shares, count = state.posteriors, state.posteriors.shares, state.store.count[live]
    latest = np.where(state.condensed.totals["rows"][live] > 0, state.condensed.totals["last_end"][live], -np.inf)
    latest[count > 0] = np.maximum(latest[count > 0], state.store.times(live[count > 0], count[count > 0] - 1))
    clocks, share = posteriors.clocks(), state.groups.table["share"][live]
    leading = np.flatnonzero(latest >= clocks[shares["posterior"][share]] - LEAD * length)
    leading = leading[np.lexsort((-latest[leading], share[leading]))]
    rank = np.arange(len(leading)) - share[leading].searchsorted(share[leading])
    witnesses, leading = np.full(shares["latest"].shape, -np.inf), leading[rank < WITNESSES]
    witnesses[share[leading], rank[rank < WITNESSES]] = latest[leading]
    local = np.flatnonzero(shares["local"])
    posteriors.mark(local[(witnesses[local] != shares["latest"][local]).any(1)])
    shares["latest"][local] = witnesses[local]
    for posterior in np.unique(shares["posterior"][local]).tolist():
        clocks[posterior] = advance(
            clocks[posterior], shares["latest"][posteriors.shares_of[posterior]].ravel(), length
        )
    posteriors.mark(local[clocks[shares["posterior"][local]] != shares["clock"][local]])
    shares["clock"][local] = clocks[shares["posterior"][local]]


def already_condensed(state: State, groups: Ints) -> tuple[Ints, Ints]:
    """A series' record stays stored until its last row is condensed. Which groups have such rows, and how many."""
    groups = state.condensed.held(groups if state.spec.design.process else groups[:0])
    return expired_rows(state, groups, state.condensed.totals["last_end"][groups]) if len(groups) else (groups, groups)
