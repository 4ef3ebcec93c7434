"""The event-time window, and the clock that it trails."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rvgal_engine.holdings import Holdings, Outcome
from rvgal_engine.rows.batch import Batch, Rejection, split_name

WITNESSES = 3
# The share of the window by which one group may run ahead of its witnesses and still set the clock.
LEAD = 0.1


def advance(clock: float | None, latest: Iterable[float], window: float) -> float | None:
    """Move the clock to the latest time that three groups bear out. `latest` has one time for each group."""
    times = sorted(latest, reverse=True)[:WITNESSES]
    if len(times) < WITNESSES:
        return clock
    borne_out = max(time for time in times if time <= times[-1] + LEAD * window)
    return borne_out if clock is None else max(clock, borne_out)


def _cutoffs(model: Holdings) -> np.ndarray:
    """For each posterior, and last for one not yet known: rows at or before this time are out of the window."""
    clocks = [*map(model.posteriors.clock, range(len(model.posteriors.index))), None]
    return np.array([-np.inf if clock is None else clock - (model.spec.window or np.inf) for clock in clocks])


def without_late(model: Holdings, batch: Batch, outcome: Outcome) -> Batch:
    """A wholly late record still replaces the one with its id, so it becomes a withdrawal."""
    if model.spec.window is None or not len(batch):
        return batch
    posterior = [model.posteriors.index.get(split_name(name)[0], -1) for name in batch.names]
    late = batch.rows[:, model.spec.design.time] <= np.repeat(_cutoffs(model)[posterior], batch.count)
    count = np.bincount(batch.record_of_row[~late], minlength=len(batch))
    message = f"Every row's {model.spec.time!r} is already out of the window. Widen the window to count such rows."
    outcome.reject(batch, (count == 0) & (batch.count > 0), Rejection("late", message))
    outcome.late_rows += int(late.sum())
    return replace(batch, count=count, rows=batch.rows[~late])


def expire(model: Holdings, outcome: Outcome) -> None:
    """Advance the clocks, which other partitions' rows also move, and drop the rows that fall behind."""
    if (length := model.spec.window) is None:
        return
    posteriors, table = model.posteriors, model.store.table
    live, posterior = table["count"] > 0, posteriors.parent[table["shard"]]
    leading = np.flatnonzero(live & (table["latest"] >= _cutoffs(model)[posterior] + (1 - LEAD) * length))
    leading = leading[np.lexsort((-table["latest"][leading], table["shard"][leading]))]
    shards, times = table["shard"][leading], table["latest"][leading]
    local = np.flatnonzero(posteriors.local).tolist()
    for shard, first, end in zip(local, shards.searchsorted(local), shards.searchsorted(local, "right"), strict=True):
        latest = times[first:end][:WITNESSES].tolist()
        if latest != posteriors.shards[shard].tally.latest:
            posteriors.shards[shard].tally.latest = latest
            posteriors.mark([shard])
    for shard in local:
        own = posteriors.shards[shard]
        latest = [time for tally in posteriors.tallies(own.posterior) for time in tally.latest]
        if (clock := advance(posteriors.clock(own.posterior), latest, length)) != own.tally.clock:
            own.tally.clock = clock
            posteriors.mark([shard])

    cutoff = _cutoffs(model)[posterior]
    if len(slots := np.flatnonzero(live & (table["earliest"] <= cutoff))):
        before = model.store.read(slots)
        after = before.keep(before.rows[:, model.spec.design.time] > np.repeat(cutoff[slots], before.count))
        model.note_dropped(before, after, outcome)
        model.swap(before, after)
    _make_room(model, outcome)


def _make_room(model: Holdings, outcome: Outcome) -> None:
    """An overfull group sheds its oldest records, whole. Refusing new ones instead would stop the clock."""
    limit, table = model.spec.limits.group_rows, model.store.table
    for slot in np.flatnonzero(table["count"] > limit).tolist():
        before = model.store.read(np.array([slot]))
        ids, record, sizes = np.unique(before.ids, return_inverse=True, return_counts=True)
        latest = np.full(len(ids), -np.inf)
        np.maximum.at(latest, record, before.rows[:, model.spec.design.time])
        newest_first = np.argsort(-latest, kind="stable")
        after = before.keep(np.isin(record, newest_first[sizes[newest_first].cumsum() <= limit]))
        model.posteriors.shards[table["shard"][slot]].tally.evicted_rows += len(before.rows) - len(after.rows)
        model.note_dropped(before, after, outcome)
        model.swap(before, after)
