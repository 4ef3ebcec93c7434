"""The limits on kept rows. Long groups condense their oldest; whole groups freeze only when they no longer fit."""

import numpy as np

from rvgal_engine.outcome import Outcome
from rvgal_engine.results.checks import checks_of, update_checks
from rvgal_engine.rows.condensed import Piece
from rvgal_engine.rows.dropping import drop_first, note_dropped, remember, set_pieces
from rvgal_engine.rows.freezing import freeze
from rvgal_engine.rows.merge import vanished
from rvgal_engine.rows.remembered import condensed_keys
from rvgal_engine.rows.row_store import as_groups
from rvgal_engine.state import State
from rvgal_kernels.tuning import (
    FREEZING_ERROR,
    LEAST_STAND_IN_ROWS,
    ROOM_FRACTION,
    SHORTEST_CONDENSED_GROUP,
    SHORTEST_GROWING_GROUP,
    WINDOW_SLICES,
)
from rvgal_model.columns import Ints


def keep_within_limits(state: State, touched: Ints, outcome: Outcome) -> None:
    limits = state.spec.limits
    if state.kept_rows <= limits.kept_rows and not (state.store.count[touched] > limits.group_rows).any():
        return
    live = state.live()
    if not _ready_to_drop(state, live):
        return
    if (wanted := _oldest_rows(state, live)).any():
        groups, wanted = live[wanted > 0], wanted[wanted > 0]
        if state.spec.design.process and state.spec.window is not None:
            _evict(state, groups, wanted, outcome)
        elif (
            count := (_between_times if state.spec.design.process else _in_whole_records)(state, groups, wanted)
        ).any():
            _condense(state, groups[count > 0], count[count > 0], outcome)
    stand_in_rows = state.condensed.totals["stand_in_rows"][live]
    budgets = (
        (state.store.count[live], limits.kept_rows),
        (
            stand_in_rows * max(1, state.stand_ins.condenser.width // state.spec.design.width),
            max(limits.kept_rows, LEAST_STAND_IN_ROWS),
        ),
        (np.sign(stand_in_rows) * SHORTEST_GROWING_GROUP, max(limits.kept_rows, SHORTEST_CONDENSED_GROUP)),
    )
    leaving = np.zeros(len(live), bool)
    for sizes, limit in budgets:
        if (total := sizes[~leaving].sum()) > limit:
            oldest = np.flatnonzero(sizes * ~leaving)
            oldest = oldest[state.groups.table["last_seen"][live[oldest]].argsort()]
            leaving[oldest[: 1 + sizes[oldest].cumsum().searchsorted(total - ROOM_FRACTION * limit)]] = True
    if leaving.any():
        freeze(state, live[leaving], outcome)


def _ready_to_drop(state: State, live: Ints) -> bool:
    """Rows are not dropped at an estimate that cannot be trusted, until there are twice too many."""
    shares, limits = state.posteriors.shares, state.spec.limits
    unchecked = any(not shares.checks[share] for share in np.flatnonzero(shares["local"])) and checks_of(state.spec)
    if state.stand_ins.condenser.needs_estimate or unchecked:
        state.revisits.run(FREEZING_ERROR)
        update_checks(state)
    overfull = state.kept_rows > 2 * limits.kept_rows or state.store.count[live].max() > 2 * limits.group_rows
    return bool(overfull or not (state.posteriors.stuck.any() and state.stand_ins.condenser.needs_estimate))


def _oldest_rows(state: State, groups: Ints) -> Ints:
    """How many rows each group should give up, taking a group's records to have come at an even pace."""
    limits, count, table = state.spec.limits, state.store.count[groups], state.groups.table[groups]
    most = count
    if state.spec.design.process:  # its newest rows stay, for late ones to join
        most = (count - min(SHORTEST_CONDENSED_GROUP, limits.kept_rows // (2 * len(groups)))).clip(0)
    wanted: Ints = np.where(count > limits.group_rows, count - int(ROOM_FRACTION * limits.group_rows), 0)
    if count.sum() - wanted.sum() <= limits.kept_rows:
        return wanted
    span = table["last_seen"] - table["first_seen"]
    growing = (table["records"] >= SHORTEST_GROWING_GROUP) & (span > count)  # its records came among others'
    long = np.flatnonzero((count >= SHORTEST_CONDENSED_GROUP) | growing | (state.condensed.totals["rows"][groups] > 0))
    excess = count.sum() - wanted.sum() + wanted[long].sum() - ROOM_FRACTION * limits.kept_rows
    first, span, count, least = table["first_seen"][long], span[long].clip(1), count[long], wanted[long]
    records = table["records"][long].clip(1, count.clip(1))

    def older_than(moment: int) -> Ints:
        passed = ((moment - first) * (records - 1) // span + (moment >= first)).clip(0, records)
        older: Ints = np.maximum(least, np.minimum(count * passed // records, most[long]))
        return older

    low, high = 0, int(table["last_seen"].max()) + 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if older_than(middle).sum() >= excess else (middle + 1, high)
    wanted[long] = older_than(low)
    return wanted


def _in_whole_records(state: State, groups: Ints, wanted: Ints) -> Ints:
    """Round down, and then up for as many as make the same total."""
    count, above = state.store.whole_records(groups, wanted)
    count = np.where(state.store.count[groups] - count > state.spec.limits.group_rows, above, count)
    order = ((above - wanted) / np.maximum(above - count, 1)).argsort(kind="stable")
    gains = (above - count)[order]
    raised = order[gains.cumsum() - gains < wanted.sum() - count.sum()]
    count[raised] = above[raised]
    return count


def _between_times(state: State, groups: Ints, wanted: Ints) -> Ints:
    """A series is cut between two times, if need be within a record."""
    store = state.store
    last = store.times(groups, wanted - 1)
    count = store.count_until(groups, last)
    # Readings of the newest time may still be on their way, unless nothing else is left to condense.
    earlier = store.count_until(groups, np.nextafter(last, -np.inf))
    return np.where((count == store.count[groups]) & (earlier > 0), earlier, count)


def _evict(state: State, groups: Ints, wanted: Ints, outcome: Outcome) -> None:
    """A series cannot be condensed in slices, so under a window its oldest records leave early; never its newest."""
    before = state.store.read(groups)
    _, record, sizes = np.unique(before.record_keys, return_inverse=True, return_counts=True)
    last_row = np.zeros(len(sizes), np.int64)
    last_row[record] = np.arange(len(record))
    order = last_row.argsort()
    member, sizes = before.member[last_row[order]], sizes[order]
    passed = sizes.cumsum() - (before.count.cumsum() - before.count)[member]
    leaving = order[(passed - sizes < wanted[member]) & (passed < before.count[member])]
    after = before.keep(~np.isin(record, leaving))
    state.edit(groups)
    state.store.splice(0 * groups, after)
    note_dropped(state, *vanished(before, after), outcome)
    state.groups.note_dropped(groups, np.bincount(before.member[last_row[leaving]], minlength=len(groups)))
    state.posteriors.shares.count("evicted_rows", state.groups.table["share"][groups], before.count - after.count)
    state.commit()


def _condense(state: State, groups: Ints, count: Ints, outcome: Outcome) -> None:
    """Fold each group's first rows into its pieces."""
    store, condensed, table, window = state.store, state.condensed, state.groups.table, state.spec.window
    situation = state.situation(groups, state.stand_ins.condenser.needs_estimate)
    state.edit(groups)
    rows = drop_first(state, groups, count, outcome)[0]

    times = np.zeros(len(rows.rows)) if store.order is None else rows.rows[:, store.order]
    member, slices = rows.member, np.floor(times * (WINDOW_SLICES / window if window else 0)).clip(-(2**62), 2**62)
    starts = np.flatnonzero(np.append(True, (np.diff(member) != 0) | (np.diff(slices) != 0)))
    owner, sizes = member[starts], np.diff(starts, append=len(member))
    places = list(zip(groups[owner].tolist(), slices[starts].astype(np.int64).tolist(), strict=True))
    nothing = Piece(condensed.joined(()), 0, 0, -np.inf)
    old = [condensed.pieces.get(group, {}).get(index, nothing) for group, index in places]
    stand_ins = as_groups(condensed.joined(old), np.array([len(piece.stand_in) for piece in old]), owner)
    ahead = state.stand_ins.ahead(groups[owner], 0 * owner, owner)
    found = state.stand_ins.condenser.condense(stand_ins, as_groups(rows.rows, sizes, owner), ahead, situation)

    pieces = {group: dict(condensed.pieces.get(group, {})) for group in groups.tolist()}
    new = np.split(found.rows.numpy(), found.start[1:].tolist())
    added = zip(
        new, sizes.tolist(), store.patterns_of(rows.rows, sizes)[:, 0].tolist(), times[starts + sizes - 1], strict=True
    )
    for (group, index), earlier, (stand_in, size, pattern, end) in zip(places, old, added, strict=True):
        pattern = (earlier.pattern + pattern) % 2**64
        pieces[group][index] = Piece(stand_in.copy(), earlier.rows + size, pattern, max(earlier.end, float(end)))
    for group, generation in zip(
        groups.tolist(), state.generations(groups, table["name_hash"][groups]).tolist(), strict=True
    ):
        set_pieces(state, group, pieces[group], generation, outcome)
    owners = groups[member]
    keys = condensed_keys(table["name_hash"][owners], condensed.totals["generation"][owners], rows.ids)
    remember(state, keys, state.share_of(owners, "partition"), outcome)
    state.stand_ins.shift(groups, count, condensed=True)
    state.tend(groups, growing=True)
    state.commit()
