"""The kept rows of each group: in order of time where that matters, and otherwise of arrival."""

from dataclasses import dataclass

import numpy as np
import torch

from rvgal_engine.rows.batch import Flags, Hashes, distinct, mix, spans
from rvgal_engine.rows.hash_set import HashSet
from rvgal_engine.rows.ragged import ROWS_AT_ONCE, Ragged, grown
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.tuning import SHORT_GROUP
from rvgal_model.columns import Floats, Ints

COARSE_BITS = np.uint64(0xFFFFFFFF00000000)
HALF_A_COARSE_STEP = np.uint64(0x80000000)


@dataclass(frozen=True)
class Contents:
    """Rows of some groups, group after group, with the hash of the record id that brought each row."""

    groups: Ints
    count: Ints
    rows: Floats
    ids: Hashes

    @property
    def member(self) -> Ints:
        """For each row, its group's place in `groups`."""
        return np.repeat(np.arange(len(self.groups)), self.count)

    @property
    def position(self) -> Ints:
        """For each row, its place among these rows of its group."""
        return spans(0 * self.count, self.count)

    @property
    def record_keys(self) -> Hashes:
        return record_keys(np.repeat(self.groups, self.count), self.ids)

    def keep(self, rows: Flags) -> "Contents":
        if rows.all():
            return self
        count = np.bincount(self.member[rows], minlength=len(self.groups))
        return Contents(self.groups, count, self.rows[rows], self.ids[rows])


def record_keys(groups: Ints, ids: Hashes) -> Hashes:
    return ids + mix(groups.astype(np.uint64))


def as_groups(rows: Floats, count: Ints, owner: Ints, start: Ints | None = None) -> Groups:
    """For the kernels. Without `start`, the groups follow each other."""
    parts = (rows, count.cumsum() - count if start is None else start, count, owner, np.ones(len(count)))
    return Groups(*(torch.from_numpy(np.ascontiguousarray(part)) for part in parts))


def sums_of(values: Hashes, count: Ints) -> Hashes:
    """Of consecutive runs, modulo 2^64."""
    sums, filled = np.zeros(len(count), np.uint64), np.flatnonzero(count)
    sums[filled] = np.add.reduceat(values, (count.cumsum() - count)[filled])
    return sums


class RowStore:
    """`order` is the column that rows are sorted by, if any. `computed` are those whose last bits vary by machine."""

    def __init__(self, width: int, order: int | None, computed: list[int]) -> None:
        self.order, self._computed = order, computed
        self._runs = Ragged(np.empty((0, width)), np.empty(0, np.uint64), np.empty(0, bool), slack=True)
        self.patterns = np.zeros((0, 2), np.uint64)  # as from `patterns_of`
        self._index, self._indexed = HashSet(), np.zeros(0, bool)  # of long groups' record keys
        self._multipliers = mix(np.arange(1, width + 1, dtype=np.uint64)) | np.uint64(1)

    @property
    def count(self) -> Ints:
        return self._runs.count

    def reserve(self, groups: int) -> None:
        self._runs.reserve(groups)
        self.patterns, self._indexed = grown(self.patterns, groups), grown(self._indexed, groups)

    def read(self, groups: Ints, first: Ints | int = 0, stop: Ints | None = None) -> Contents:
        count = (self.count[groups] if stop is None else stop) - first
        rows, ids = self._runs.read(self._runs.start[groups] + first, count, slice(2))
        return Contents(groups, count, rows, ids)

    def outside(self, groups: Ints, first: Ints, gap: tuple[Ints, Ints], stop: Ints) -> tuple[Floats, Ints]:
        """The rows from `first` to `stop` that are not in the `gap`, and how many each group has."""
        start = np.stack([first, gap[1]], 1) + self._runs.start[groups, None]
        count = np.stack([gap[0] - first, stop - gap[1]], 1)
        return self._runs.read(start.ravel(), count.ravel(), slice(1))[0], count.sum(1)

    def view(self, owner: Ints) -> Groups:
        """Every group as it now stands, without copying its rows."""
        return as_groups(
            self._runs.view(), self.count[: len(owner)].copy(), owner, self._runs.start[: len(owner)].copy()
        )

    def times(self, groups: Ints, position: Ints | int) -> Floats:
        times: Floats = self._runs.arrays[0][self._runs.start[groups] + position, self.order]
        return times

    def count_until(self, groups: Ints, time: Floats) -> Ints:
        """How many of each group's rows are at or before its time."""
        low, high = np.zeros(len(groups), np.int64), self.count[groups]
        while len(open_ := np.flatnonzero(low < high)):
            middle = (low[open_] + high[open_]) // 2
            early = self.times(groups[open_], middle) <= time[open_]
            low[open_[early]], high[open_[~early]] = middle[early] + 1, middle[~early]
        return low

    def may_hold(self, groups: Ints, ids: Hashes) -> Flags:
        """False only where a group certainly has no record with the id. Short groups are not looked at."""
        long = self.count[groups] > SHORT_GROUP
        if not long.any():
            return ~long
        if len(self._index) > 1.25 * self.count.sum():  # many of its records have gone
            self._index, self._indexed = HashSet(), np.zeros_like(self._indexed)
        if len(new := distinct(groups[long & ~self._indexed[groups]])):
            ids_held, closes = self._runs.read(self._runs.start[new], self.count[new], slice(1, 3))
            self._index.add(record_keys(np.repeat(new, self.count[new])[closes], ids_held[closes]))
            self._indexed[new] = True
        return ~long | self._index.holds(record_keys(groups, ids))

    def adopt(self, saved: Contents) -> None:
        """Fill an empty store without a copy."""
        self.patterns[saved.groups] = self.patterns_of(saved.rows, saved.count)
        self._runs.adopt(saved.groups, saved.count, saved.rows, saved.ids, self._closes(saved))

    def splice(self, keep: Ints, tail: Contents) -> None:
        """Keep each group's first `keep` rows, and follow them with the `tail`."""
        groups = tail.groups
        if len(cut := np.flatnonzero((keep > 0) & (keep < self.count[groups]))):
            old = self.read(groups[cut], keep[cut])
            self.patterns[groups[cut]] -= self.patterns_of(old.rows, old.count)
        self.patterns[groups[keep == 0]], self._indexed[groups[keep == 0]] = 0, False
        self.patterns[groups] += self.patterns_of(tail.rows, tail.count)
        closes = self._closes(tail)
        if self._indexed[groups].any():
            self._index.add(tail.record_keys[closes & np.repeat(self._indexed[groups], tail.count)])
        self._runs.splice(groups, keep, tail.count, tail.rows, tail.ids, closes)

    def drop_first(self, groups: Ints, count: Ints) -> tuple[Contents, Flags]:
        """Returns the rows, and which of them was the last of its record."""
        rows, ids, closes = self._runs.read(self._runs.start[groups], count)
        self.patterns[groups] -= self.patterns_of(rows, count)
        self._runs.drop_first(groups, count)
        return Contents(groups, count, rows, ids), closes

    def whole_records(self, groups: Ints, wanted: Ints) -> tuple[Ints, Ints]:
        """The counts of each group's first rows, next below and from `wanted` up, that leave no record in two parts."""
        count = self.count[groups]
        ids, clean = self._runs.read(self._runs.start[groups], count, slice(1, 3))
        if self.order is not None and not clean.all():
            opens = np.zeros(len(ids), bool)
            opens[np.unique(record_keys(np.repeat(groups, count), ids), return_index=True)[1]] = True
            clean = opens.cumsum() == clean.cumsum()
        first, ends = count.cumsum() - count, np.append(0, np.flatnonzero(clean) + 1)
        above = ends.searchsorted(first + wanted)
        return ends[above - 1] - first, ends[above] - first

    def _closes(self, tail: Contents) -> Flags:
        """Which rows are the last of their record."""
        closes = np.ones(len(tail.ids), bool)
        if self.order is None:
            closes[:-1] = tail.ids[1:] != tail.ids[:-1]
            closes[tail.count.cumsum()[tail.count > 0] - 1] = True
        else:
            order = (keys := tail.record_keys).argsort(kind="stable")
            closes[order[:-1]] = keys[order[1:]] != keys[order[:-1]]
        return closes

    def patterns_of(self, rows: Floats, count: Ints) -> Hashes:
        """[groups, 2]: a checksum of each group's rows in any order; then one that every machine agrees on."""
        hashes = np.empty((1 + bool(self._computed), len(rows)), np.uint64)
        for first in range(0, len(rows), ROWS_AT_ONCE):
            part = slice(first, first + ROWS_AT_ONCE)
            bits = (rows[part] + 0.0).view(np.uint64)  # adding zero makes -0.0 the same as 0.0
            hashes[0, part] = self._hash(bits)
            if self._computed:
                bits[:, self._computed] = bits[:, self._computed] + HALF_A_COARSE_STEP & COARSE_BITS
                hashes[1, part] = self._hash(bits)
        sums = [sums_of(each, count) for each in hashes]
        return np.stack([sums[0], sums[-1]], 1)

    def _hash(self, bits: Hashes) -> Hashes:
        return mix((bits ^ bits >> np.uint64(32)) @ self._multipliers + np.uint64(1))
