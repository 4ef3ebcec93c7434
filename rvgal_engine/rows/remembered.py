"""The ids of groups and records whose rows have been dropped, so that none is counted twice."""

from bisect import insort
from typing import NamedTuple

import numpy as np

from rvgal_engine.rows.batch import Flags, Hashes, mix
from rvgal_engine.rows.hash_set import HashSet

IDS_A_CHUNK = 100_000
FORMAT_1_NAME_LENGTH = 32


class Chunk(NamedTuple):
    """One stored record's hashes. Names sort by age, except format 1's, which are older than any."""

    name: str
    partition: int
    hashes: Hashes


def frozen_keys(name_hashes: Hashes, ids: Hashes) -> Hashes:
    return mix(name_hashes) + ids


def condensed_keys(name_hashes: Hashes, generations: Hashes, ids: Hashes) -> Hashes:
    """A group that is forgotten starts a new generation, in which its old ids are free again."""
    return mix(ended_keys(name_hashes, generations)) + ids


def ended_keys(name_hashes: Hashes, generations: Hashes) -> Hashes:
    return name_hashes + mix(generations + np.uint64(1))


class Remembered:
    def __init__(self) -> None:
        self._chunks: dict[tuple[str, int], Chunk] = {}
        self._by_age: list[tuple[bool, str, int]] = []
        self._count, self._index = 0, HashSet()

    def __len__(self) -> int:
        return self._count

    def add(self, chunk: Chunk) -> None:
        if (chunk.name, chunk.partition) not in self._chunks:
            self._chunks[chunk.name, chunk.partition] = chunk
            insort(self._by_age, (len(chunk.name) != FORMAT_1_NAME_LENGTH, chunk.name, chunk.partition))
            self._count += len(chunk.hashes)
            self._index.add(chunk.hashes)

    def remove(self, name: str, partition: int) -> None:
        """The index is made anew only now and then, so ids are remembered for up to an eighth longer."""
        if chunk := self._chunks.pop((name, partition), None):
            self._by_age.remove((len(name) != FORMAT_1_NAME_LENGTH, name, partition))
            self._count -= len(chunk.hashes)
            if len(self._index) > 1.125 * self._count:
                self._index = HashSet()
                self._index.add(self.everything())

    def trim(self, most: int) -> list[Chunk]:
        """Forget the oldest chunks, for as long as `most` ids remain. Returns them."""
        gone = []
        while self._by_age and self._count - len((oldest := self._chunks[self._by_age[0][1:]]).hashes) >= most:
            self.remove(oldest.name, oldest.partition)
            gone.append(oldest)
        return gone

    def release(self, partition: int) -> None:
        for place in [place for place in self._chunks if place[1] == partition]:
            self.remove(*place)

    def holds(self, hashes: Hashes) -> Flags:
        return self._index.holds(hashes)

    def generations(self, name_hashes: Hashes) -> Hashes:
        """How many times each group has been forgotten while it had condensed rows."""
        found, ended = np.zeros(len(name_hashes), np.uint64), np.arange(len(name_hashes))
        while len(ended := ended[self.holds(ended_keys(name_hashes[ended], found[ended]))]):
            found[ended] += np.uint64(1)
        return found

    def everything(self) -> Hashes:
        """Oldest first."""
        return np.concatenate([np.zeros(0, np.uint64), *(self._chunks[each[1:]].hashes for each in self._by_age)])
