"""What a batch does to the groups that it touches: append, replace, withdraw."""

import numpy as np

from rvgal_engine.rows.batch import Batch, Flags, mix
from rvgal_engine.rows.row_store import Contents
from rvgal_model.columns import Ints


def merge(before: Contents, batch: Batch, member: Ints) -> tuple[Contents, Flags]:
    """Apply records as if one by one; record i is for the group `before.slots[member[i]]`.

    Returns the groups' new contents, and which records' rows are in them.
    """
    position = np.arange(len(batch))
    cleared_at = np.full(len(before.slots), -1)
    np.maximum.at(cleared_at, member[batch.clears], position[batch.clears])
    keys = batch.ids + mix(before.slots[member].astype(np.uint64))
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
    if (members[1:] < members[:-1]).any():
        by_group = np.argsort(members, kind="stable")
        rows, ids = rows.take(by_group, axis=0), ids[by_group]
    return Contents(before.slots, np.bincount(members, minlength=len(before.slots)), rows, ids), standing


def overflowing(before: Contents, batch: Batch, member: Ints, limit: int) -> Flags:
    """The records that would take their group beyond `limit` rows, were they applied one by one."""
    refused = np.zeros(len(batch), bool)
    most = before.count + np.bincount(member, batch.count, len(before.slots))
    first = before.count.cumsum() - before.count
    for group in np.flatnonzero(most > limit):
        ids, counts = np.unique(before.ids[first[group] :][: before.count[group]], return_counts=True)
        sizes, total = dict(zip(ids.tolist(), counts.tolist(), strict=True)), int(before.count[group])
        for record in np.flatnonzero(member == group):
            record_id, count = int(batch.ids[record]), int(batch.count[record])
            if batch.clears[record]:
                sizes, total = {}, 0
            elif (growth := count - sizes.get(record_id, 0)) > 0 and total + growth > limit:
                refused[record] = True
            else:
                sizes[record_id], total = count, total + growth
    return refused


def vanished(before: Contents, after: Contents) -> tuple[Ints, Ints]:
    """The records that had rows and now have none: each one's slot, and one of its rows in `before`."""
    keys, row = np.unique(before.record_keys, return_index=True)
    row = row[~np.isin(keys, after.record_keys)]
    return before.slots[before.member[row]], row
