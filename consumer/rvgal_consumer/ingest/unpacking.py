"""From messages of the observations topic to single-object records, each with where it was first sent."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from confluent_kafka import Message

from rvgal_consumer.ingest.inputs import Fetched, header
from rvgal_consumer.ingest.work import Work
from rvgal_engine.rows.batch import Rejection
from rvgal_model.columns import Ints
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.registry import MAGIC, SCHEMA_HEADER, RegistryBusy, RegistryDecoder, RegistryUnavailable
from rvgal_schemas.records.columns import Texts, texts
from rvgal_schemas.records.framing import UnreadableRecord
from rvgal_schemas.records.moves import INPUT_HEADER, MOVE, ORIGIN, InputMessage, Move, Origins
from rvgal_schemas.records.observation import MAX_RECORD_BYTES, OBSERVATION

EMPTY = Rejection("unreadable", "The record has no value. To withdraw rows, send the action FORGET_RECORD.")

IsCurrent = Callable[[str, int, int, str], bool | None]
"""Given a model, partition, offset and run of an input topic: whether those rows count, or None if not known yet."""


class Moved(NamedTuple):
    move: Move
    origins: Origins  # of this record: one, or from an input topic one a row


@dataclass(frozen=True)
class Entries:
    """N observations, still encoded."""

    values: Texts
    carrier: Texts  # the Message that each came as, or Moved
    partition: Ints  # where it has been read now
    time: Ints  # when it was first sent
    source: Ints  # the partition that it was first sent to; -1 - partition in an input topic
    moved: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def take(self, places: Any) -> "Entries":
        return Entries(*(column[places] for column in vars(self).values()))


def moved_entries(move: Move, records: list[bytes], counts: Ints, origins: Origins, partition: int) -> Entries:
    first = counts.cumsum() - counts
    carriers = [
        Moved(move, origins[at : at + count]) for at, count in zip(first.tolist(), counts.tolist(), strict=True)
    ]
    sent_to = origins["partition"][first].astype(np.int64)
    time, source = np.minimum.reduceat(origins["time"], first), -1 - sent_to if move["topic"] else sent_to
    return Entries(texts(records), texts(carriers), np.full(len(first), partition), time, source, first >= 0)


def joined(pieces: list[Entries]) -> Entries:
    return Entries(*map(np.concatenate, zip(*(vars(piece).values() for piece in pieces), strict=True)))


class Unpacked(NamedTuple):
    entries: Entries
    replays: list[tuple[Message, InputMessage]]  # messages of input topics, sent here by `rvgal rejected --replay`
    delayed: dict[int, int]  # partition -> offset to read again


class Unpacker:
    def __init__(self, kafka: KafkaSettings, is_current: IsCurrent) -> None:
        self._registry, self._is_current = RegistryDecoder(kafka), is_current

    def unpack(self, fetched: Fetched, work: Work) -> Unpacked:
        delayed: dict[int, int] = {}
        values: list[Any] = [value or b"" for value in map(Message.value, fetched.messages)]
        partition, time = fetched.origins["partition"].astype(np.int64), fetched.origins["time"]
        largest = min(MAX_RECORD_BYTES, work.deployment.room[work.deployment.kafka.topics.groups])
        usual = np.fromiter(map(bytes.startswith, values, repeat(OBSERVATION.header)), bool, len(values))
        usual &= np.fromiter(map(len, values), np.int64, len(values)) <= largest
        direct = Entries(texts(values), texts(fetched.messages), partition, time, partition, np.zeros(len(time), bool))
        found, pieces, places = Unpacked(direct, [], delayed), [direct], [np.arange(len(values))]
        self._registry.begin_batch()
        for place in np.flatnonzero(~usual).tolist():
            message, at = fetched.messages[place], int(partition[place])
            if fetched.origins["offset"][place] >= delayed.get(at, np.inf):
                continue
            result = self._unpack_one(message, values[place], largest, work, found)
            if isinstance(result, bytes):
                direct.values[place], usual[place] = result, True
            elif result is not None:
                pieces.append(result)
                places.append(np.full(len(result), place))
        for at, offset in delayed.items():
            usual &= (partition != at) | (fetched.origins["offset"] < offset)
        if usual.all():
            return found
        pieces[0], places[0] = direct.take(usual), places[0][usual]
        return found._replace(entries=joined(pieces).take(np.concatenate(places).argsort(kind="stable")))

    def _unpack_one(
        self, message: Message, value: bytes, largest: int, work: Work, found: Unpacked
    ) -> bytes | Entries | None:
        try:
            if value.startswith(MOVE.header):
                move, counts, origins = read_move(value)
                proof = move["model"], move["partition"], move["offset"], move["run"]
                if not move["topic"] or self._counts(proof, len(origins), work):
                    work.read += len(origins)
                    return moved_entries(move, move["records"], counts, origins, message.partition() or 0)
            elif source := InputMessage.decode(header(message, INPUT_HEADER) or b""):
                if self._counts((source.model, source.partition, source.offset, source.run), 1, work):
                    found.replays.append((message, source))
            elif not value:
                work.reject_message(message, "", EMPTY)
            else:
                schema_id = header(message, SCHEMA_HEADER)
                if len(value) <= largest and (schema_id or value.startswith(MAGIC)):
                    value = self._registry.single_object(value, schema_id)
                if len(value) <= largest:
                    return value
                too_large = f"The record is over {largest:,} bytes. Split its rows among several."
                work.reject_message(message, "", Rejection("too_large", too_large))
        except UnreadableRecord as error:
            work.reject_message(message, "", Rejection("unreadable", str(error)))
        except RegistryUnavailable as error:
            found.delayed[message.partition() or 0] = message.offset() or 0
            work.delay_cause = work.delay_cause if isinstance(error, RegistryBusy) else str(error)
        return None

    def _counts(self, proof: tuple[str, int, int, str], rows: int, work: Work) -> bool:
        if (is_current := self._is_current(*proof)) is None:
            raise RegistryUnavailable("An open transaction holds up the posteriors topic.")
        if not is_current:
            work.skipped[proof[0], "superseded"] += rows
        return is_current


def read_move(value: bytes) -> tuple[Move, Ints, Origins]:
    move = MOVE.decode(value)
    if move["records"] and len(move["counts"]) == 4 * len(move["records"]):
        counts = np.frombuffer(move["counts"], "<i4").astype(np.int64)
        if counts.min() > 0 and counts.sum() * ORIGIN.itemsize == len(move["origins"]):
            return move, counts, np.frombuffer(move["origins"], ORIGIN)
    raise UnreadableRecord("The records and origins of this move do not match. Only workers may write moves.")
