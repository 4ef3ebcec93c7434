"""Digests of parsed rows, by which a file is known again in any format. They are stored, so they never change."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest, xxh3_128

from rvgal_model.columns import Columns, Ints

SKETCH_SIZE = 256


class RowDigest:
    """Follows a stream of rows. `prefixes` gains the digest of the first n rows, for each n in `stops`."""

    def __init__(self, stops: Iterable[int] = ()) -> None:
        self.rows = 0
        self.columns: list[str] = []
        self.prefixes: dict[int, bytes] = {}
        self.sketch: Ints = np.empty(0, dtype=np.int64)
        self._running = xxh3_128()
        self._stops = sorted(set(stops), reverse=True)

    @property
    def digest(self) -> bytes:
        return self._running.digest()

    def add(self, columns: Columns, positions: Ints) -> None:
        self.columns = sorted({*columns.numbers, *columns.labels})
        digests = _row_digests(columns).view(np.int64)
        self.sketch = np.union1d(self.sketch, np.unique(digests)[:SKETCH_SIZE])[:SKETCH_SIZE]
        # A row's position decides its window, and so its record.
        pairs = np.column_stack([positions, digests]).astype("<i8")
        done = 0
        while self._stops and (upto := self._stops[-1] - self.rows) <= columns.count:
            self._running.update(pairs[done:upto].tobytes())
            self.prefixes[self._stops.pop()] = self.digest
            done = upto
        self._running.update(pairs[done:].tobytes())
        self.rows += columns.count


def shared_fractions(one: Sequence[int], other: Sequence[int]) -> tuple[float, float]:
    """From two sketches, estimate what share of each file's distinct rows the other file holds."""
    # Below the end of the shorter-reaching sketch, both list every row that their file has.
    end = min((sketch[-1] for sketch in (one, other) if len(sketch) == SKETCH_SIZE), default=2**63)
    first, second = ({digest for digest in sketch if digest <= end} for sketch in (one, other))
    shared = len(first & second)
    return shared / max(len(first), 1), shared / max(len(second), 1)


def _row_digests(columns: Columns) -> NDArray[np.uint64]:
    state = np.zeros(columns.count, dtype=np.uint64)
    for name in sorted(columns.numbers):
        state = _mix(state ^ (columns.numbers[name] + 0.0).view(np.uint64))  # adding zero makes -0.0 into 0.0
    for name in sorted(columns.labels):
        digest_of = {label: xxh3_64_intdigest(label.encode()) for label in set(columns.labels[name])}
        state = _mix(state ^ np.array([digest_of[label] for label in columns.labels[name]], dtype=np.uint64))
    return state


def _mix(state: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """One step of SplitMix64, on whole columns."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
