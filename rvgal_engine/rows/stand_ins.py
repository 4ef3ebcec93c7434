"""What the kernels evaluate of a long group: a stand-in for most of it, and the few rows outside that.

A stand-in covers the group's condensed rows and a range of its kept ones. It is a cache, and any change within
that range undoes it. Behind it are deeper tiers, each further from the group's ends, so that a row that expires
or comes a little late costs a short rebuild and not a whole one.
"""

import numpy as np
import torch

from rvgal_engine.rows.batch import Flags
from rvgal_engine.rows.condensed import Condensed
from rvgal_engine.rows.ragged import Ragged, grown
from rvgal_engine.rows.row_store import RowStore, as_groups
from rvgal_kernels.condense import Condenser, Situation
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.tuning import (
    LARGEST_CACHED_STAND_IN,
    LEAST_STRIDE,
    LOOSE_ROWS,
    STAGGER,
    TIER_RATIO,
    TIERS,
    WORTH_CONDENSING,
)
from rvgal_model.columns import Floats, Ints


class Tier:
    """Each group's stand-in for its condensed rows, and its kept ones from `first` to `stop`."""

    def __init__(self, width: int) -> None:
        self.runs = Ragged(np.empty((0, width)))
        self.first, self.stop = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self.is_own = np.zeros(0, bool)  # or else it is a deeper tier's, or covers no kept row

    def reserve(self, groups: int) -> None:
        self.runs.reserve(groups)
        self.first, self.stop, self.is_own = (grown(each, groups) for each in (self.first, self.stop, self.is_own))

    def read(self, groups: Ints, owner: Ints) -> Groups:
        count = self.runs.count[groups]
        return as_groups(self.runs.read(self.runs.start[groups], count)[0], count, owner)

    def write(self, groups: Ints, values: Floats, count: Ints, first: Ints | int = 0, stop: Ints | int = 0) -> None:
        self.runs.splice(groups, 0 * count, count, values)
        self.first[groups], self.stop[groups], self.is_own[groups] = first, stop, False

    def borrow(self, groups: Ints, deeper: "Tier") -> None:
        count = deeper.runs.count[groups]
        self.write(
            groups,
            deeper.runs.read(deeper.runs.start[groups], count)[0],
            count,
            deeper.first[groups],
            deeper.stop[groups],
        )


class StandIns:
    """`expiring` says that rows leave from a group's start, as under a window."""

    def __init__(self, condenser: Condenser, store: RowStore, condensed: Condensed, expiring: bool) -> None:
        self.condenser, self._store, self._condensed, self._expiring = condenser, store, condensed, expiring
        self._tiers: list[Tier] = []  # made on first use, since most models have no long group
        self._stride, self._lag = max(condenser.size, LEAST_STRIDE), max(condenser.lookahead, LOOSE_ROWS)
        self._worthwhile = condenser.size <= LARGEST_CACHED_STAND_IN and (condenser.can_slice or not expiring)
        self._retry_at = np.zeros(0, np.int64)  # rows, condensed ones included

    def reserve(self, groups: int) -> None:
        self._retry_at = grown(self._retry_at, groups)
        for tier in self._tiers:
            tier.reserve(groups)

    def _tier(self, depth: int) -> Tier:
        while len(self._tiers) <= depth:
            self._tiers.append(Tier(self.condenser.width))
            self._tiers[-1].reserve(len(self._store.count))
        return self._tiers[depth]

    def sizes(self, groups: Ints) -> Ints:
        return self._tiers[0].runs.count[groups] if self._tiers else np.zeros(len(groups), np.int64)

    def cached(self, groups: Ints) -> Flags:
        """Whether the stand-in covers kept rows, and so could be made again."""
        return self._tiers[0].stop[groups] > 0 if self._tiers else np.zeros(len(groups), bool)

    def read(self, groups: Ints, owner: Ints) -> Groups:
        return self._tier(0).read(groups, owner)

    def working(self, groups: Ints, owner: Ints) -> Groups:
        """A copy of the groups, as the kernels evaluate them."""
        if not self.sizes(groups).any():
            kept = self._store.read(groups)
            return as_groups(kept.rows, kept.count, owner)
        tier = self._tiers[0]
        gap = tier.first[groups], tier.stop[groups]
        loose = self._store.outside(groups, 0 * groups, gap, self._store.count[groups])
        return self.condenser.combine(tier.read(groups, owner), as_groups(*loose, owner))

    def reaching_back(self, groups: Ints, earliest: Floats) -> Groups:
        """The same, but with all of a series' kept rows if its stand-in ends after the `earliest` time wanted."""
        whole = np.flatnonzero(self.cached(groups) & (earliest < np.inf))
        if len(whole):
            whole = whole[self._store.times(groups[whole], self._tiers[0].stop[groups[whole]] - 1) > earliest[whole]]
        found = self.working(groups, 0 * groups)
        if not len(whole):
            return found
        kept, index = self._store.read(groups[whole]), np.arange(len(groups))
        stand_ins = as_groups(*self._condensed.stand_ins(groups[whole]), 0 * whole)
        index[whole] = len(groups) + np.arange(len(whole))
        return found.join(self.condenser.combine(stand_ins, as_groups(kept.rows, kept.count, 0 * whole))).take(
            torch.from_numpy(index)
        )

    def undo(self, groups: Ints, changed_from: Ints | int = -1) -> None:
        """Drop the stand-ins that cover a changed row. Without a position, the condensed rows have changed."""
        if not (self._tiers or self._condensed.pieces):
            return
        for depth in reversed(range(max(1, len(self._tiers)))):
            self._reset(depth, groups[self._tier(depth).stop[groups] > changed_from])

    def close(self, groups: Ints) -> None:
        self._retry_at[groups] = 0

    def _reset(self, depth: int, groups: Ints) -> None:
        """Fall back on the next tier, or else on the condensed rows, which only the first tier keeps a copy of."""
        if depth + 1 < len(self._tiers) and (covered := self._tiers[depth + 1].stop[groups] > 0).any():
            self._tiers[depth].borrow(groups[covered], self._tiers[depth + 1])
            groups = groups[~covered]
        if len(groups):
            values, count = self._condensed.stand_ins(groups[: 0 if depth else None])
            self._tiers[depth].write(groups, values, 0 * groups if depth else count)

    def shift(self, groups: Ints, dropped: Ints, condensed: bool) -> None:
        """The groups' first rows have gone: out of the model, or else into their condensed rows."""
        for depth in reversed(range(max(int(condensed), len(self._tiers)))):
            tier = self._tier(depth)
            first, stop = tier.first[groups], tier.stop[groups]
            holds = (first == 0) & (stop > dropped) if condensed else (first >= dropped) & (stop > 0)
            tier.first[groups], tier.stop[groups] = (first - dropped).clip(0), (stop - dropped).clip(0)
            self._reset(depth, groups[~holds & (condensed | (stop > 0))])

    def postpone(self, groups: Ints) -> None:
        """Do without the groups' caches until they are a quarter longer."""
        self.undo(groups)
        self._retry_at[groups] = (self._store.count[groups] + self._condensed.totals["rows"][groups]) * 5 // 4

    def due(self, groups: Ints, growing: bool) -> Flags:
        """Which groups have enough rows outside their stand-in to condense."""
        count, cached = self._store.count[groups], self.cached(groups)
        loose = count - self._lag - (self._tiers[0].stop[groups] if self._tiers else 0)
        first = (2 + self._expiring if growing else WORTH_CONDENSING) * self._stride
        due: Flags = self._worthwhile & (
            loose >= np.where(cached, np.maximum(self._stride, self.sizes(groups) // 4), first)
        )
        if due.any():
            due &= count + self._condensed.totals["rows"][groups] >= self._retry_at[groups]
            due &= cached | growing | (loose[due].sum() >= self.condenser.least_idle_rows)
        return due

    def ahead(self, groups: Ints, first: Ints, owner: Ints) -> Groups:
        """The rows that the condenser wants to see after those that it condenses."""
        found = self._store.read(groups, first, np.minimum(first + self.condenser.lookahead, self._store.count[groups]))
        return as_groups(found.rows, found.count, owner)

    def extend(self, groups: Ints, owner: Ints, situation: Situation, depth: int = 0) -> None:
        """Bring a tier up to the groups' newest rows. `owner` is each group's place in the situation."""
        tier, count, margin = self._tier(depth), self._store.count[groups], self._stride * TIER_RATIO**depth
        fresh = ~tier.is_own[groups]
        if (deeper := fresh & (count > 4 * margin * TIER_RATIO) & (depth + 1 < TIERS)).any():
            self.extend(groups[deeper], owner[deeper], situation, depth + 1)
            tier.borrow(groups[deeper], self._tiers[depth + 1])
        old_first, old_stop = tier.first[groups], tier.stop[groups]
        if depth:
            tier.write(groups[old_stop == 0], *self._condensed.stand_ins(groups[old_stop == 0]))
        lead = margin * (self._expiring & (self._condensed.totals["rows"][groups] == 0))
        first = np.where(old_stop > 0, np.minimum(lead, old_first), lead)
        lag = margin if depth else self._lag + fresh * (groups % STAGGER) * self._stride // STAGGER
        stop = np.maximum(count - lag, old_stop)
        gap = np.where(old_stop > 0, [old_first, old_stop], first)
        rows = as_groups(*self._store.outside(groups, first, (gap[0], gap[1]), stop), owner)
        found = self.condenser.condense(tier.read(groups, owner), rows, self.ahead(groups, stop, owner), situation)
        tier.write(groups, found.rows.numpy(), found.count.numpy(), first, stop)
        tier.is_own[groups] = True
