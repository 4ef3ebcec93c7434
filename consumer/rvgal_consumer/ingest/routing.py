"""Sending records on to their group's home partition, in the transaction that reads them.

A group is kept on one partition, whatever key and partitioner its records came with. Those that arrive elsewhere,
and all rows of input topics, are written to that partition of the observations topic, many to a message.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, cast

import numpy as np
from confluent_kafka import Message

from rvgal_consumer.ingest.unpacking import Entries, Moved, moved_entries
from rvgal_consumer.ingest.work import Work
from rvgal_engine.rows.batch import split_name
from rvgal_model.columns import Ints
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.columns import Texts, spans
from rvgal_schemas.records.keys import RowsKey, parse_key
from rvgal_schemas.records.moves import MOVE, ORIGIN, Move, Origins
from rvgal_schemas.records.observation import OBSERVATION, Observation
from rvgal_schemas.records.partitioning import group_homes

MOVE_BYTES = 500_000


def homes_of(spec: ModelSpec, names: list[str], partition_count: int) -> Ints:
    by = [split_name(name)[0] for name in names] if spec.by else []
    return group_homes(spec, by, names, partition_count)


def empty_move(model: str, topic: str = "", run: str = "", partition: int = 0, offset: int = 0) -> Move:
    contents = {"records": [], "counts": b"", "origins": b""}
    origin = {"topic": topic, "run": run, "partition": partition, "offset": offset}
    return cast(Move, {"format": MOVE.format, "model": model} | origin | contents)


def encode_move(like: Move, records: list[bytes], counts: Any, origins: Origins) -> bytes:
    packed = np.asarray(counts, "<i4").tobytes()
    return MOVE.encode(like | {"records": records, "counts": packed, "origins": origins.tobytes()})


def send_home(like: Move, values: Texts, homes: Ints, counts: Ints, origins: Origins, work: Work) -> None:
    """Record i has the next `counts[i]` of the origins. Each home gets its records in this order."""
    topic, first = work.deployment.kafka.topics.observations, counts.cumsum() - counts
    size = np.fromiter(map(len, values), np.int64, len(values)) + ORIGIN.itemsize * counts + 8
    most = min(MOVE_BYTES, work.deployment.room[topic] // 2)
    for home in np.unique(homes).tolist():
        rest = np.flatnonzero(homes == home)
        while len(rest):
            own, rest = np.split(rest, [max(1, int(size[rest].cumsum().searchsorted(most)))])
            value = encode_move(like, values[own].tolist(), counts[own], origins.take(spans(first[own], counts[own])))
            work.writes.append((topic, value, None, home))
    work.moved[like["model"]] += len(values)


def forward(model: str, entries: Entries, homes: Ints, work: Work) -> None:
    """Send on entries that were read on the wrong partition."""
    direct = entries.take(~entries.moved)
    origins = np.empty(len(direct), ORIGIN)
    origins["partition"], origins["time"] = direct.partition, direct.time
    origins["offset"] = list(map(Message.offset, direct.carrier))
    send_home(empty_move(model), direct.values, homes[~entries.moved], np.ones(len(direct), np.int64), origins, work)
    for place in np.flatnonzero(entries.moved).tolist():  # after a replay, or a restore with another partition count
        move, rows = entries.carrier[place]
        send_home(move, entries.values[place, None], homes[place, None], np.array([len(rows)]), rows, work)


def by_message(value: bytes, moved: Moved, partition: int) -> Entries | None:
    """A record that joins several messages of an input topic, as one for each; so a bad one costs no others."""
    origins = moved.origins
    edges = np.flatnonzero(origins[1:] != origins[:-1]) + 1
    if not len(edges):
        return None
    whole, bounds = OBSERVATION.decode(value), [0, *edges.tolist(), len(origins)]

    def part(start: int, stop: int) -> Observation:
        return whole | {
            "id": f"{whole['id']}+{start}",
            "numbers": {name: column[start:stop] for name, column in whole["numbers"].items()},
            "labels": {name: column[start:stop] for name, column in whole["labels"].items()},
        }

    records = [OBSERVATION.encode(each) for each in map(part, bounds, bounds[1:])]
    return moved_entries(moved.move, records, np.diff(bounds), origins, partition)


class Strays:
    """Kept records that are not at home. A release without routing kept each wherever it arrived."""

    def __init__(self, specs: Mapping[str, ModelSpec], partition_count: int) -> None:
        self._specs, self._partition_count = specs, partition_count
        self._found: dict[tuple[int, str], dict[RowsKey, bytes]] = defaultdict(dict)

    def search(self, messages: Iterable[Message], doubted: set[tuple[int, str]]) -> None:
        """Look among messages of the groups topic, for the partitions and models that are in doubt."""
        candidates = defaultdict(list)
        for message in messages if doubted else ():
            key, partition = parse_key(message.key()), message.partition() or 0
            if isinstance(key, RowsKey) and (partition, key.model) in doubted:
                candidates[partition, key.model].append((key, message.value()))
        for (partition, model), records in candidates.items():
            homes = homes_of(self._specs[model], [key.group for key, _ in records], self._partition_count)
            for place in np.flatnonzero(homes != partition).tolist():
                key, value = records[place]
                if value:
                    self._found[partition, model][key] = value
                else:
                    self._found[partition, model].pop(key, None)

    @property
    def partitions(self) -> set[int]:
        return {partition for (partition, _), records in self._found.items() if records}

    def take(self, most: int) -> Iterator[tuple[int, str, list[bytes]]]:
        """Up to `most` records, each list with its partition and model."""
        for (partition, model), records in self._found.items():
            keys = [key for key, _ in zip(records, range(most), strict=False)]
            if keys:
                yield partition, model, [records.pop(key) for key in keys]
                return

    def release(self, partition: int) -> None:
        for place in [place for place in self._found if place[0] == partition]:
            del self._found[place]
