"""Runs of rows of uneven length, each contiguous in a few shared arrays."""

import numpy as np

from rvgal_engine.rows.batch import spans
from rvgal_model.columns import Ints

HEADROOM, SLACK, LEAST_WITH_SLACK = 1.4, 4, 16
ROWS_AT_ONCE = 1 << 14  # keeps temporaries in cache


def grown(array: np.ndarray, size: int) -> np.ndarray:
    """The array, or a longer copy that ends in zeros."""
    return array if size <= len(array) else _longer(array, int(HEADROOM * size))


def _longer(array: np.ndarray, size: int) -> np.ndarray:
    longer = np.zeros((size, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


class Ragged:
    """Run i is `array[start[i] : start[i] + count[i]]` of each array. With `slack`, a long run has room to grow."""

    def __init__(self, *empty: np.ndarray, slack: bool = False) -> None:
        self.arrays = list(empty)
        self.start, self.count, self._limit = (np.zeros(0, np.int64) for _ in range(3))
        self._end, self._viewed_end, self._slack = 0, 0, slack

    def reserve(self, runs: int) -> None:
        self.start, self.count, self._limit = (grown(each, runs) for each in (self.start, self.count, self._limit))

    def read(self, start: Ints, count: Ints, arrays: slice = slice(None)) -> list[np.ndarray]:
        index = spans(start, count)
        return [array.take(index, axis=0) for array in self.arrays[arrays]]

    def view(self) -> np.ndarray:
        """The first array itself. What it now holds is never written over."""
        self._viewed_end = self._end
        return self.arrays[0]

    def drop_first(self, runs: Ints, count: Ints) -> None:
        self.start[runs] += count
        self.count[runs] -= count

    def splice(self, runs: Ints, keep: Ints, added: Ints, *values: np.ndarray) -> None:
        """Keep each run's first `keep` rows, and follow them with `added` rows of `values`."""
        start, total = self.start[runs], keep + added
        in_place = (start + total <= self._limit[runs]) & ((keep == self.count[runs]) | (start >= self._viewed_end))
        self.count[runs] = keep
        room = self._room(total) * ~in_place
        needed = self._end + int(room.sum())
        if len(self.arrays[0]) < needed <= self.count.sum() + added.sum():
            # With no gaps there is nothing to pack. The new half takes no memory until it is written.
            self.arrays = [_longer(array[: self._end], 2 * needed + 1024) for array in self.arrays]
            self._viewed_end = 0
        if needed > len(self.arrays[0]):
            self._repack(runs, total)
        else:
            self._move(runs[~in_place], room[~in_place], self.arrays)
        first = self.start[runs] + keep
        whole = len(runs) and (first[1:] == (first + added)[:-1]).all()
        index = slice(first[0], first[-1] + added[-1]) if whole else spans(first, added)
        for array, new in zip(self.arrays, values, strict=True):
            array[index] = new
        self.count[runs] = total

    def adopt(self, runs: Ints, count: Ints, *values: np.ndarray) -> None:
        """Begin with these very arrays, which nothing else may hold."""
        self._end, pairs = int(count.sum()), zip(values, self.arrays, strict=True)
        self.arrays = [np.ascontiguousarray(new, old.dtype).reshape(self._end, *old.shape[1:]) for new, old in pairs]
        self.start[runs], self.count[runs], self._limit[runs] = count.cumsum() - count, count, count.cumsum()

    def _room(self, count: Ints) -> Ints:
        return count + count // SLACK * (count >= LEAST_WITH_SLACK) if self._slack else count

    def _repack(self, growing: Ints, total: Ints) -> None:
        sizes = self.count.copy()
        sizes[growing] = total
        room, old = self._room(sizes), self.arrays
        capacity = max(int(HEADROOM * sizes.sum()), int(1.1 * room.sum())) + 1024
        self.arrays = [np.empty((capacity, *array.shape[1:]), array.dtype) for array in old]
        self._end = self._viewed_end = 0
        self._move(np.arange(len(sizes)), room, old)

    def _move(self, runs: Ints, room: Ints, source: list[np.ndarray]) -> None:
        """To the free end of the arrays; in pieces, so that the indexes are not further arrays of their size."""
        start, count = self._end + room.cumsum() - room, self.count[runs]
        filled = np.flatnonzero(count)
        for part in (
            np.array_split(filled, min(len(filled), 1 + int(count.sum()) // ROWS_AT_ONCE)) if len(filled) else ()
        ):
            old, new = spans(self.start[runs[part]], count[part]), spans(start[part], count[part])
            for array, origin in zip(self.arrays, source, strict=True):
                array[new] = origin.take(old, axis=0)
        self.start[runs], self._limit[runs] = start, start + room
        self._end += int(room.sum())
