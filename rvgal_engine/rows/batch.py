"""A batch of records for one model, coded as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from rvgal_model.columns import Floats, Ints

Hashes = NDArray[np.uint64]
Flags = NDArray[np.bool_]

BY_SEPARATOR = "\0"


class Rejection(NamedTuple):
    reason: str
    message: str


def group_name(by: str, group: str) -> str:
    """One string for a group of one posterior."""
    return f"{by}{BY_SEPARATOR}{group}" if by else group


def split_name(name: str) -> tuple[str, str]:
    by, _, group = name.rpartition(BY_SEPARATOR)
    return by, group


def hash_all(texts: Sequence[str]) -> Hashes:
    return np.fromiter(map(xxh3_64_intdigest, map(str.encode, texts)), np.uint64, len(texts))


def mix(values: Hashes) -> Hashes:
    """Spread every bit of a word over all of it."""
    values = (values ^ values >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ values >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return values ^ values >> np.uint64(32)


def distinct(values: NDArray[Any]) -> NDArray[Any]:
    """As `np.unique`, whose hash table is several times slower than sorting."""
    values = np.sort(values)
    return np.concatenate([values[:1], values[1:][values[1:] != values[:-1]]])


def spans(start: Ints, count: Ints) -> Ints:
    """The ranges `start[i] : start[i] + count[i]`, end to end."""
    shifts: Ints = np.repeat(start - (count.cumsum() - count), count)
    return shifts + np.arange(len(shifts))


@dataclass(frozen=True)
class Batch:
    """N records in order of arrival. One with no rows withdraws its id, or with `clears` its whole group."""

    names: list[str]  # [N], as from `group_name`
    partition: Ints  # [N]
    ids: Hashes  # [N]
    clears: Flags  # [N]
    count: Ints  # [N]
    rows: Floats  # [sum of count, width]
    level_names: dict[str, dict[float, str]]
    origin: Ints  # [N]: the caller's number for each record

    def __len__(self) -> int:
        return len(self.names)

    @property
    def record_of_row(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.count)

    def take(self, keep: Flags) -> "Batch":
        if keep.all():
            return self
        return Batch(
            [name for name, kept in zip(self.names, keep.tolist(), strict=True) if kept],
            *(self.partition[keep], self.ids[keep], self.clears[keep], self.count[keep]),
            self.rows[np.repeat(keep, self.count)],
            self.level_names,
            self.origin[keep],
        )


def join_batches(batches: Sequence[Batch]) -> Batch:
    """One after the other."""
    names = [name for batch in batches for name in batch.names]
    partition, ids, clears, count, rows = (
        np.concatenate([getattr(batch, field) for batch in batches])
        for field in ("partition", "ids", "clears", "count", "rows")
    )
    level_names: dict[str, dict[float, str]] = {}
    for factor, labels in (item for batch in batches for item in batch.level_names.items()):
        level_names.setdefault(factor, {}).update(labels)
    return Batch(names, partition, ids, clears, count, rows, level_names, np.arange(len(names)))
