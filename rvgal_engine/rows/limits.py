"""The limits on kept rows. Long groups condense their oldest; whole groups freeze only when they no longer fit."""

import numpy as np

from rvgal_engine.outcome import Outcome
from rvgal_engine.rows.condensed import Piece
from rvgal_engine.rows.dropping import drop_first, remember, set_pieces
from rvgal_engine.rows.freezing import freeze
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
    if (wanted := _oldest_rows(state, live)).any():
        can_condense = state.spec.window is None or state.stand_ins.condenser.can_slice
        (_condense if can_condense else _evict)(
            state, *_in_whole_records(state, live[wanted > 0], wanted[wanted > 0]), outcome
        )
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


def _oldest_rows(state: State, groups: Ints) -> Ints:
    """How many rows each group should give up, taking a group's records to have come at an even pace."""
    limits, count, table = state.spec.limits, state.store.count[groups], state.groups.table[groups]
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
        older: Ints = np.maximum(least, count * passed // records)
        return older

    low, high = 0, int(table["last_seen"].max()) + 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if older_than(middle).sum() >= excess else (middle + 1, high)
    wanted[long] = older_than(low)
    return wanted


def _in_whole_records(state: State, groups: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """Round down, and then up for as many as make the same total. Returns those that give up any, and how many."""
    count, above = state.store.whole_records(groups, wanted)
    count = np.where(state.store.count[groups] - count > state.spec.limits.group_rows, above, count)
    order = ((above - wanted) / np.maximum(above - count, 1)).argsort(kind="stable")
    gains = (above - count)[order]
    raised = order[gains.cumsum() - gains < wanted.sum() - count.sum()]
    count[raised] = above[raised]
    return groups[count > 0], count[count > 0]


def _evict(state: State, groups: Ints, count: Ints, outcome: Outcome) -> None:
    """A series cannot be condensed in slices, so under a window its oldest records leave early."""
    state.edit(groups)
    drop_first(state, groups, count, outcome)
    state.posteriors.shares.count("evicted_rows", state.groups.table["share"][groups], count)
    state.commit()


def _condense(state: State, groups: Ints, count: Ints, outcome: Outcome) -> None:
    """Fold each group's first rows, as whole records, into its pieces."""
    store, condensed, table, window = state.store, state.condensed, state.groups.table, state.spec.window
    if state.stand_ins.condenser.needs_estimate:
        state.revisits.run(FREEZING_ERROR)
    situation = state.situation(groups, state.stand_ins.condenser.needs_estimate)
    state.edit(groups)
    rows, record_groups, record_ids = drop_first(state, groups, count, outcome)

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
    keys = condensed_keys(table["name_hash"][record_groups], condensed.totals["generation"][record_groups], record_ids)
    remember(state, keys, state.share_of(record_groups, "partition"), outcome)
    state.stand_ins.shift(groups, count, condensed=True)
    state.tend(groups, growing=True)
    state.commit()
