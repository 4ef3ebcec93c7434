"""The kept rows, with each group's contiguous in one array.

The array is only ever appended to: a group that changes is written again at the end. So a snapshot is just a
copy of the groups' positions, and a revisit can read it while new rows arrive.
"""

from dataclasses import dataclass

import numpy as np
import torch

from rvgal_engine.rows.batch import Flags, Hashes, hash_all, mix, spans
from rvgal_kernels.core.groups import Groups
from rvgal_model.columns import Floats, Ints

HEADROOM = 1.5
ROWS_AT_ONCE = 1 << 14  # keeps temporaries in cache

SLOT = np.dtype(
    [
        *[(name, np.int64) for name in ("start", "count", "shard", "touched")],
        *[(name, np.uint64) for name in ("name_hash", "pattern", "digest")],
        *[(name, np.float64) for name in ("earliest", "latest")],
    ]
)


@dataclass(frozen=True)
class Contents:
    """The rows of some slots, group after group, with the hash of the record id that brought each row."""

    slots: Ints
    count: Ints
    rows: Floats
    ids: Hashes

    @property
    def member(self) -> Ints:
        """For each row, its group's place in `slots`."""
        return np.repeat(np.arange(len(self.slots)), self.count)

    @property
    def record_keys(self) -> Hashes:
        return self.ids + mix(np.repeat(self.slots, self.count).astype(np.uint64))

    def keep(self, rows: Flags) -> "Contents":
        count = np.bincount(self.member[rows], minlength=len(self.slots))
        return Contents(self.slots, count, self.rows[rows], self.ids[rows])

    def groups(self, shards: Ints, weight: float = 1) -> Groups:
        return as_groups(self.rows, self.count.cumsum() - self.count, self.count, shards, weight)


def as_groups(rows: Floats, start: Ints, count: Ints, shards: Ints, weight: float | Floats = 1) -> Groups:
    parts = (rows, start, count, shards, np.full(len(start), weight, np.float64))
    return Groups(*(torch.from_numpy(np.ascontiguousarray(part)) for part in parts))


def digests(patterns: Hashes, name_hashes: Hashes) -> Hashes:
    """A checksum of each group's name and rows."""
    return mix(patterns + name_hashes)


class RowStore:
    """A group has a slot in `table`. `time` is the column of event times, if there is one."""

    def __init__(self, width: int, time: int | None) -> None:
        self.slot_of: dict[str, int] = {}
        self.namesakes: dict[str, list[int]] = {}  # further slots of a group that was sent to several partitions
        self.names: list[str] = []
        self.row_count = 0
        self.longest = 0  # the most rows that any group has had
        self._time, self._free, self._touches = time, list[int](), 0
        self._table = np.zeros(0, SLOT)
        self._rows, self._ids, self._end = np.empty((0, width)), np.empty(0, np.uint64), 0
        self._multipliers = mix(np.arange(1, width + 1, dtype=np.uint64)) | np.uint64(1)

    @property
    def table(self) -> np.ndarray:
        return self._table[: len(self.names)]

    def open(self, names: list[str], shards: Ints) -> Ints:
        """Give empty slots to new groups."""
        reused = [self._free.pop() for _ in range(min(len(names), len(self._free)))]
        slots = [*reused, *range(len(self.names), len(self.names) + len(names) - len(reused))]
        for slot, name in zip(reused, names, strict=False):
            self.names[slot] = name
        self.names += names[len(reused) :]
        for name, slot in zip(names, slots, strict=True):
            if self.slot_of.setdefault(name, slot) != slot:
                self.namesakes.setdefault(name, []).append(slot)
        if len(self.names) > len(self._table):
            table = np.zeros(int(HEADROOM * len(self.names)), SLOT)
            table[: len(self._table)] = self._table
            self._table = table
        index = np.array(slots, np.int64)
        self._table["shard"][index], self._table["name_hash"][index] = shards, hash_all(names)
        return index

    def read(self, slots: Ints) -> Contents:
        count = self._table["count"][slots]
        index = spans(self._table["start"][slots], count)
        return Contents(slots, count, self._rows.take(index, axis=0), self._ids[index])

    def read_named(self, names: list[str]) -> Contents:
        """The rows of these groups; none, and the slot -1, for one that is not kept."""
        slots = np.array([self.slot_of.get(name, -1) for name in names], np.int64)
        found, count = self.read(slots[slots >= 0]), np.zeros(len(slots), np.int64)
        count[slots >= 0] = found.count
        return Contents(slots, count, found.rows, found.ids)

    def write(self, contents: Contents) -> None:
        """Replace the slots' rows. A slot left empty is closed."""
        table, slots, count = self._table, contents.slots, contents.count
        self.row_count += len(contents.rows) - int(table["count"][slots].sum())
        self.longest = max(self.longest, int(count.max(initial=0)))
        table["count"][slots] = table["digest"][slots] = 0
        if self._end + len(contents.rows) > len(self._rows):
            self._compact()
        first, end = count.cumsum() - count, self._end + len(contents.rows)
        self._rows[self._end : end], self._ids[self._end : end] = contents.rows, contents.ids
        table["start"][slots], table["count"][slots], self._end = self._end + first, count, end

        filled, first = slots[count > 0], first[count > 0]
        table["pattern"][filled] = patterns = self.patterns(contents.rows, count[count > 0])
        table["digest"][filled] = digests(patterns, table["name_hash"][filled])
        if self._time is not None:
            table["earliest"][filled] = np.minimum.reduceat(contents.rows[:, self._time], first)
            table["latest"][filled] = np.maximum.reduceat(contents.rows[:, self._time], first)
        for slot in slots[count == 0].tolist():
            self._close(slot)

    def _close(self, slot: int) -> None:
        name, self.names[slot] = self.names[slot], ""
        self._free.append(slot)
        if rest := [other for other in (self.slot_of.pop(name), *self.namesakes.pop(name, ())) if other != slot]:
            self.slot_of[name] = rest[0]
            if rest[1:]:
                self.namesakes[name] = rest[1:]

    def touch(self, slots: Ints) -> None:
        """Mark the slots as the most recently used, in this order."""
        self._table["touched"][slots] = self._touches + np.arange(len(slots))
        self._touches += len(slots)

    def snapshot(self) -> Groups:
        """Every slot, the closed ones as empty groups."""
        return as_groups(self._rows, *(self.table[name].copy() for name in ("start", "count", "shard")))

    def distinct(self) -> Groups:
        """The kept groups, with those of one shard that have the same rows as one group of greater weight.

        Short series of binary outcomes with discrete covariates fall into few patterns.
        """
        table = self.table
        slots, weight = np.flatnonzero(table["count"] > 0), np.ones(1)
        keys = table["pattern"][slots] + mix(table["shard"][slots].astype(np.uint64))
        if len(np.unique(some := keys[-ROWS_AT_ONCE:])) < 0.8 * len(some):
            _, first, counts = np.unique(keys, return_index=True, return_counts=True)
            slots, weight = slots[first], counts.astype(np.float64)
        return as_groups(self._rows, table["start"][slots], table["count"][slots], table["shard"][slots], weight)

    def view(self, slots: Ints) -> Groups:
        return as_groups(self._rows, *(self._table[name][slots] for name in ("start", "count", "shard")))

    def patterns(self, rows: Floats, count: Ints) -> Hashes:
        """For each group, a checksum of its rows that does not depend on their order."""
        hashes = np.empty(len(rows), np.uint64)
        for first in range(0, len(rows), ROWS_AT_ONCE):
            part = slice(first, first + ROWS_AT_ONCE)
            bits = (rows[part] + 0.0).view(np.uint64)  # adding zero makes -0.0 the same as 0.0
            hashes[part] = mix((bits ^ bits >> np.uint64(32)) @ self._multipliers + np.uint64(1))
        return np.add.reduceat(hashes, count.cumsum() - count)

    def _compact(self) -> None:
        """Move the live rows to a new array, with room for the write in progress."""
        capacity = int(HEADROOM * self.row_count) + 1024
        rows, ids = np.empty((capacity, self._rows.shape[1])), np.empty(capacity, np.uint64)
        start, count = self.table["start"], self.table["count"]
        ends = count.cumsum()
        self._end = 0
        # In pieces, so that the index is not a third array of this size.
        for part in np.array_split(np.arange(len(count)), 1 + int(count.sum()) // ROWS_AT_ONCE):
            index = spans(start[part], count[part])
            end = self._end + len(index)
            self._rows.take(index, axis=0, out=rows[self._end : end], mode="clip")
            ids[self._end : end], self._end = self._ids[index], end
        start[:] = ends - count
        self._rows, self._ids = rows, ids
