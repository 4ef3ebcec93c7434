"""Puts a batch's records into their groups."""

import numpy as np

from rvgal_engine.outcome import Outcome
from rvgal_engine.rows.batch import Batch, Flags, Rejection, distinct
from rvgal_engine.rows.dropping import forget_condensed, note_dropped
from rvgal_engine.rows.merge import first_difference, merge, only_reordered, vanished
from rvgal_engine.rows.row_store import Contents
from rvgal_engine.state import State
from rvgal_model.columns import Ints

ELSEWHERE = Rejection(
    "wrong_partition",
    "This group's earlier rows came on another partition. Give all of a group's records the same key.",
)


def place_records(state: State, batch: Batch, outcome: Outcome) -> Ints:
    """Append, replace and withdraw. Returns the groups touched, whose edit is still to be committed."""
    batch, groups, opened = _find_groups(state, batch, apart=False)
    outcome.reject(batch, groups < 0, ELSEWHERE)
    batch, groups = batch.take(groups >= 0), groups[groups >= 0]
    touched = distinct(groups)
    if not len(batch):
        return touched
    state.edit(touched)
    if batch.clears.any():
        forget_condensed(state, distinct(groups[batch.clears]), outcome)
    before, after, standing = _merge(state, batch, groups, touched)
    kept = batch.take(standing)
    outcome.kept += zip(kept.origin.tolist(), kept.names, kept.ids.tolist(), strict=True)
    if (batch.count == 0).any():
        note_dropped(state, *vanished(before, after), outcome)
    if len(state.remembered):
        new = state.groups.table[opened[state.store.count[opened] > 0]]
        state.posteriors.shares.count("returned_groups", new["share"][state.remembered.holds(new["name_hash"])])
    state.posteriors.learn_levels(
        [
            {code: kept.level_names[factor.name][code] for code in distinct(kept.rows[:, factor.code]).tolist()}
            for factor in state.spec.design.crossed
        ]
    )
    return touched


def place_stored(state: State, batch: Batch) -> None:
    """Put back stored records. Their counts and terms are in the checkpoint, so those are left alone."""
    batch, groups, _ = _find_groups(state, batch, apart=True)
    batch, groups = batch.take(groups >= 0), groups[groups >= 0]
    if len(batch):
        _merge(state, batch, groups, distinct(groups))


def group_on(state: State, name: str, partition: int, may_open: bool) -> int:
    """A group's rows on one partition, or -1. Two workers can each have accepted the same group on their own."""
    table = state.groups
    held = np.array([table.index_of[name], *table.namesakes.get(name, ())] if name in table.index_of else [], np.int64)
    if not len(own := held[state.share_of(held, "partition") == partition]) and may_open:
        own = state.open([name], np.array([partition]))
    return int(own[0]) if len(own) else -1


def _find_groups(state: State, batch: Batch, apart: bool) -> tuple[Batch, Ints, Ints]:
    """The records whose group is held or opened, their groups, and the groups opened.

    A record acts only on its own partition's rows. With none there, it gets -1, or if `apart` a namesake.
    """
    groups = state.groups.find(batch.names)
    backwards = np.flatnonzero((groups < 0) & (batch.count > 0))[::-1].tolist()
    opening = dict(zip(map(batch.names.__getitem__, backwards), backwards, strict=True))
    first = np.sort(np.fromiter(opening.values(), np.int64, len(opening)))
    groups[first] = opened = state.open(list(map(batch.names.__getitem__, first.tolist())), batch.partition[first])
    if len(rest := np.flatnonzero(groups < 0)) and len(opened):
        groups[rest] = state.groups.find(list(map(batch.names.__getitem__, rest.tolist())))
    batch, groups = batch.take(groups >= 0), groups[groups >= 0]
    for position in np.flatnonzero(state.share_of(groups, "partition") != batch.partition).tolist():
        may_open = apart and batch.count[position] > 0
        groups[position] = group_on(state, batch.names[position], int(batch.partition[position]), may_open)
    return batch, groups, opened


def _merge(state: State, batch: Batch, groups: Ints, touched: Ints) -> tuple[Contents, Contents, Flags]:
    """Only as much of each group's end is read as the records can change. Returns that before and after."""
    store, member = state.store, touched.searchsorted(groups)
    keep = store.count[touched]
    keep[member[batch.clears | store.may_hold(groups, batch.ids)]] = 0
    if store.order is not None and len(sorting := np.flatnonzero(keep)):
        earliest = np.full(len(touched), np.inf)
        np.minimum.at(earliest, np.repeat(member, batch.count), batch.rows[:, store.order])
        late = sorting[earliest[sorting] < store.times(touched[sorting], keep[sorting] - 1)]
        keep[late] = store.count_until(touched[late], earliest[late])
    before = store.read(touched, keep)
    after, standing = merge(before, batch, member, store.order)
    if len(before.rows):
        same = np.where(only_reordered(before, after, store), after.count, first_difference(before, after))
        keep, tail = keep + same, after.keep(after.position >= np.repeat(same, after.count))
        state.stand_ins.undo(touched, keep)
    else:
        tail = after
    store.splice(keep, tail)
    state.groups.note_records(groups)
    if (inner := state.spec.design.inner) and len((kept := batch.take(standing)).rows):
        pairs = zip(np.repeat(groups[standing], kept.count).tolist(), kept.rows[:, inner.code].tolist(), strict=True)
        for group, code in set(pairs):
            state.groups.inner_names.setdefault(group, {})[code] = kept.level_names[inner.name][code]
    return before, after, standing
