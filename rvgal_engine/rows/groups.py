"""The groups that a model holds. Each has an index, by which every other table knows it."""

from itertools import repeat

import numpy as np

from rvgal_engine.rows.batch import hash_all
from rvgal_engine.rows.ragged import grown
from rvgal_model.columns import Ints

GROUP = np.dtype(
    [
        ("share", np.int64),
        ("name_hash", np.uint64),
        ("first_seen", np.int64),  # when its oldest kept record came, counted in records
        ("last_seen", np.int64),
        ("records", np.int64),  # how many have come since
    ],
    align=True,
)
SEEN = ("first_seen", "last_seen", "records")


class GroupTable:
    def __init__(self) -> None:
        self.names: list[str] = []
        self.index_of: dict[str, int] = {}
        self.namesakes: dict[str, list[int]] = {}  # further indexes of a group that was sent to several partitions
        self.inner_names: dict[int, dict[float, str]] = {}  # the labels of the groups nested in each, by code
        self._table, self._free, self._records = np.zeros(0, GROUP), list[int](), 0

    @property
    def table(self) -> np.ndarray:
        return self._table[: len(self.names)]

    def held(self) -> Ints:
        return np.delete(np.arange(len(self.names)), self._free)

    def find(self, names: list[str]) -> Ints:
        """-1 for a group that is not held."""
        return np.fromiter(map(self.index_of.get, names, repeat(-1)), np.int64, len(names))

    def open(self, names: list[str], shares: Ints) -> Ints:
        reused = [self._free.pop() for _ in range(min(len(names), len(self._free)))]
        groups = [*reused, *range(len(self.names), len(self.names) + len(names) - len(reused))]
        for group, name in zip(reused, names, strict=False):
            self.names[group] = name
        self.names += names[len(reused) :]
        found = list(map(self.index_of.setdefault, names, groups))
        for place in np.flatnonzero(np.not_equal(found, groups)).tolist() if found != groups else ():
            self.namesakes.setdefault(names[place], []).append(groups[place])
        self._table, index = grown(self._table, len(self.names)), np.array(groups, np.int64)
        new = np.zeros(len(names), GROUP)
        new["share"], new["name_hash"] = shares, hash_all(names)
        self._table[index] = new
        return index

    def close(self, groups: Ints) -> None:
        for group in groups.tolist():
            name, self.names[group] = self.names[group], ""
            self._free.append(group)
            self.inner_names.pop(group, None)
            if rest := [other for other in (self.index_of.pop(name), *self.namesakes.pop(name, ())) if other != group]:
                self.index_of[name] = rest[0]
                if rest[1:]:
                    self.namesakes[name] = rest[1:]

    def note_records(self, groups: Ints) -> None:
        """Records have come for these groups, in this order."""
        moments, new = self._records + 1 + np.arange(len(groups)), self._table["first_seen"][groups] == 0
        self._table["first_seen"][groups[new][::-1]] = moments[new][::-1]
        self._table["last_seen"][groups] = moments
        np.add.at(self._table["records"], groups, 1)
        self._records += len(groups)

    def note_dropped(self, groups: Ints, records: Ints) -> None:
        """So many of each group's oldest records have gone. They are taken to have come at an even pace."""
        own = self._table[groups]
        passed = (records / (own["records"] - 1).clip(1)).clip(max=1)
        self._table["first_seen"][groups] += ((own["last_seen"] - own["first_seen"]) * passed).astype(np.int64)
        self._table["records"][groups] = left = (own["records"] - records).clip(0)
        self._table["first_seen"][groups[left == 0]] = 0

    def restore_moments(self, groups: Ints, seen: Ints) -> None:
        """`seen` [3, groups] is the fields of `SEEN`."""
        for field, values in zip(SEEN, seen, strict=True):
            self._table[field][groups] = values
        self._records = int(seen.max(initial=0))
