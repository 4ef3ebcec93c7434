"""Keeps a record that had to be moved from undoing a correction or withdrawal that was sent after it.

Kafka orders records within a partition only, and a move takes time. So between partitions, timestamps decide. A
record's timestamp is remembered until everything that was sent before it must have arrived.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from rvgal_consumer.ingest.unpacking import Entries
from rvgal_consumer.ingest.work import Write
from rvgal_engine.rows.batch import Batch, Flags, hash_all
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.checkpoints import SEND_TIMES, read_stored
from rvgal_schemas.records.keys import TimesKey

ENTRY = np.dtype([("hash", "<u8"), ("time", "<i8"), ("source", "<i4")])
ENTRIES_A_RECORD = 40_000
MOST_ENTRIES = 2_000_000
# A lap ends when the workers have read all that the topics held at its start. The first lap to begin after an entry
# was made moves every older record, and the second delivers it.
LAPS_KEPT = 3

_ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass
class _Chunk:
    entries: NDArray[np.void]
    withdrawals: bool
    laps: int = 0


class SendTimes:
    """Of one model, on this worker's partitions."""

    def __init__(self, spec: ModelSpec, topic: str) -> None:
        self._spec, self._topic = spec, topic
        self._chunks: dict[tuple[int, str], _Chunk] = {}  # by partition and name, oldest first
        self._size = 0  # entries of records with rows
        self._index: dict[int, tuple[int, int]] | None = None  # hash -> time, source; made when a move needs it

    def __bool__(self) -> bool:
        return bool(self._chunks)

    def screen(self, batch: Batch, entries: Entries, writes: list[Write]) -> Flags:
        """Which of these records something later has overtaken. The others are remembered."""
        groups, withdrawal = hash_all(batch.names), batch.count == 0
        new = np.empty(len(batch), ENTRY)
        new["hash"] = np.where(batch.clears, groups, groups * _ODD ^ batch.ids)
        new["time"], new["source"] = entries.time + withdrawal, entries.source  # in a tie, the withdrawal wins
        # Rows of an input topic without ids are never sent again.
        remembered = (entries.source >= 0) | bool(self._spec.row_id)
        overtaken = np.zeros(len(batch), bool)
        if self._index is None and entries.moved.any():
            self._index = {}
            for chunk in self._chunks.values():
                self._index.update((key, (time, source)) for key, time, source in chunk.entries.tolist())
        if (index := self._index) is not None:
            columns = new.tolist(), groups.tolist(), entries.moved.tolist(), remembered.tolist()
            for place, ((key, time, source), group, moved, remember) in enumerate(zip(*columns, strict=True)):
                rivals = (index.get(key), index.get(group)) if moved else ()
                if any(rivals) and any(rival[0] > time and rival[1] != source for rival in rivals if rival):
                    overtaken[place] = True
                elif remember:
                    index[key] = time, source
        remembered &= ~overtaken
        for partition in np.unique(batch.partition[remembered]).tolist():
            for kind in (False, True):
                own = new[remembered & (batch.partition == partition) & (withdrawal == kind)]
                for start in range(0, len(own), ENTRIES_A_RECORD):
                    self._add(partition, _Chunk(own[start : start + ENTRIES_A_RECORD], kind), writes)
        self._keep_within_limit(writes)
        return overtaken

    def _add(self, partition: int, chunk: _Chunk, writes: list[Write]) -> None:
        # Names are used again, so that tombstones do not pile up.
        name = next(name for name in map(str, count()) if (partition, name) not in self._chunks)
        self._put((partition, name), chunk)
        record = {"format": SEND_TIMES.format, "withdrawals": chunk.withdrawals, "entries": chunk.entries.tobytes()}
        value = SEND_TIMES.encode(record)  # type: ignore[arg-type]
        writes.append((self._topic, value, TimesKey(self._spec.name, name).encode(), partition))

    def _put(self, place: tuple[int, str], chunk: _Chunk | None) -> None:
        for sign, each in ((-1, self._chunks.pop(place, None)), (1, chunk)):
            self._size += sign * len(each.entries) if each and not each.withdrawals else 0
        if chunk:
            self._chunks[place] = chunk

    def _drop(self, place: tuple[int, str], writes: list[Write]) -> None:
        self._put(place, None)
        self._index = None
        writes.append((self._topic, None, TimesKey(self._spec.name, place[1]).encode(), place[0]))

    def _keep_within_limit(self, writes: list[Write]) -> None:
        """Only kept rows can be corrected. Withdrawals are never dropped early, since erasure rests on them."""
        if self._size > (limit := min(MOST_ENTRIES, self._spec.limits.kept_rows)) * 5 // 4:
            for place, chunk in list(self._chunks.items()):
                if not chunk.withdrawals and self._size - len(chunk.entries) >= limit:
                    self._drop(place, writes)

    def end_lap(self, writes: list[Write]) -> None:
        for place, chunk in list(self._chunks.items()):
            chunk.laps += 1
            if chunk.laps >= LAPS_KEPT:
                self._drop(place, writes)

    def load(self, key: TimesKey, partition: int, value: bytes | None) -> None:
        record = read_stored(SEND_TIMES, key, value) if value else None
        chunk = record and _Chunk(np.frombuffer(record["entries"], ENTRY), record["withdrawals"])
        self._put((partition, key.unique), chunk or None)
        self._index = None

    def release(self, partition: int) -> None:
        for place in [place for place in self._chunks if place[0] == partition]:
            self._put(place, None)
        self._index = None
