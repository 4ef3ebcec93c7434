"""What a batch does to the groups that it touches: append, replace, withdraw."""

import numpy as np

from rvgal_engine.rows.batch import Batch, Flags, Hashes, mix, spans
from rvgal_engine.rows.row_store import Contents, RowStore, record_keys, sums_of
from rvgal_model.columns import Floats, Ints


def merge(before: Contents, batch: Batch, member: Ints, order_column: int | None) -> tuple[Contents, Flags]:
    """Apply records as if one by one; record i is for the group `before.groups[member[i]]`.

    Returns the groups' new contents, and which records' rows are in them.
    """
    position = np.arange(len(batch))
    cleared_at = np.full(len(before.groups), -1)
    np.maximum.at(cleared_at, member[batch.clears], position[batch.clears])
    keys = record_keys(before.groups[member], batch.ids)
    order = np.argsort(keys, kind="stable")
    ranked = keys[order]
    last_of_its_id = np.zeros(len(batch), bool)
    last_of_its_id[order[np.append(ranked[1:] != ranked[:-1], True)]] = True
    standing = last_of_its_id & (position > cleared_at[member]) & (batch.count > 0)

    new = np.repeat(standing, batch.count)
    members = np.repeat(member, batch.count)[new]
    rows, ids = batch.rows if new.all() else batch.rows[new], np.repeat(batch.ids, batch.count)[new]
    if len(before.rows):
        old_member, old_keys = before.member, before.record_keys
        replaced = ranked[np.searchsorted(ranked, old_keys).clip(max=len(ranked) - 1)] == old_keys
        old = ~replaced & (cleared_at[old_member] < 0)
        members = np.concatenate([old_member[old], members])
        rows, ids = np.concatenate([before.rows[old], rows]), np.concatenate([before.ids[old], ids])
    return arranged(before.groups, members, rows, ids, order_column), standing


def arranged(groups: Ints, members: Ints, rows: Floats, ids: Hashes, order_column: int | None) -> Contents:
    """Rows by group, and within one by the column, if there is one."""
    steps = np.diff(members)
    if (steps < 0).any() or (order_column is not None and (np.diff(rows[:, order_column])[steps == 0] < 0).any()):
        order = members.argsort(kind="stable") if order_column is None else np.lexsort((rows[:, order_column], members))
        rows, ids = rows.take(order, axis=0), ids[order]
    return Contents(groups, np.bincount(members, minlength=len(groups)), rows, ids)


def first_difference(before: Contents, after: Contents) -> Ints:
    """How many rows each group opens with that are as they were."""
    same = np.minimum(before.count, after.count)
    old, new = (spans(each.count.cumsum() - each.count, same) for each in (before, after))
    differs = np.flatnonzero((before.ids[old] != after.ids[new]) | (before.rows[old] != after.rows[new]).any(1))
    member = np.repeat(np.arange(len(same)), same)[differs]
    np.minimum.at(same, member, differs - (same.cumsum() - same)[member])
    return same


def only_reordered(before: Contents, after: Contents, store: RowStore) -> Flags:
    """The groups whose records were merely sent again."""
    alike: Flags = before.count == after.count
    if not alike.any():
        return alike
    old, new = (
        sums_of(mix(each.ids + store.patterns_of(each.rows, np.ones(len(each.ids), np.int64))[:, 0]), each.count)
        for each in (before, after)
    )
    alike &= old == new
    return alike


def vanished(before: Contents, after: Contents) -> tuple[Ints, Hashes]:
    """The records that had rows and now have none: each one's group and id."""
    keys, row = np.unique(before.record_keys, return_index=True)
    row = row[~np.isin(keys, after.record_keys)]
    return before.groups[before.member[row]], before.ids[row]
