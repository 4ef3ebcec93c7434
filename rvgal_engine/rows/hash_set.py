"""A set of 64-bit hashes that takes and answers whole arrays."""

import numpy as np

from rvgal_engine.rows.batch import Flags, Hashes

LEVEL_RATIO = 8


class HashSet:
    """A few sorted arrays of falling length, merged as they fill. It can only grow, so its user makes it anew."""

    def __init__(self) -> None:
        self._sorted: list[Hashes] = []

    def __len__(self) -> int:
        return sum(map(len, self._sorted))

    def add(self, hashes: Hashes) -> None:
        merged = np.sort(hashes)
        while self._sorted and len(self._sorted[-1]) <= LEVEL_RATIO * len(merged):
            merged = np.concatenate([self._sorted.pop(), merged])
            merged.sort(kind="stable")  # which finds the two runs and merges them
        if len(merged):
            self._sorted.append(merged)

    def holds(self, hashes: Hashes) -> Flags:
        found = np.zeros(len(hashes), bool)
        if self._sorted:
            order = hashes.argsort()
            wanted = hashes[order]
            for known in self._sorted:
                found[order] |= known.take(known.searchsorted(wanted), mode="clip") == wanted
        return found
