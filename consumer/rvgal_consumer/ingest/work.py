"""What one turn of the worker's loop has to commit, and to count once it has."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import Message

from rvgal_consumer.ingest.inputs import header
from rvgal_consumer.ops.deployment import Deployment
from rvgal_engine.results.answers import Arrivals
from rvgal_engine.results.summary import now
from rvgal_engine.rows.batch import Rejection
from rvgal_schemas.kafka.registry import SCHEMA_HEADER
from rvgal_schemas.records.keys import rejected_key
from rvgal_schemas.records.moves import INPUT_HEADER, InputMessage
from rvgal_schemas.records.outputs import REJECTED, Rejected

Write = tuple[Any, ...]
"""Topic, value, key and partition, and perhaps more: the arguments of `Producer.produce`."""

SKIPS = ("filtered", "forgotten", "superseded")


@dataclass
class Work:
    deployment: Deployment
    writes: list[Write] = field(default_factory=list)
    read: int = 0  # messages, and the records or rows that were inside moves
    first_timestamp: int | None = None
    records: Counter[str] = field(default_factory=Counter)
    rows: Counter[str] = field(default_factory=Counter)
    late_rows: Counter[str] = field(default_factory=Counter)
    moved: Counter[str] = field(default_factory=Counter)
    skipped: Counter[tuple[str, str]] = field(default_factory=Counter)  # rows, by model and one of SKIPS
    rejected: list[tuple[str, str, int, int]] = field(default_factory=list)  # reason, topic, partition, offset
    delay_cause: str = ""  # why messages must wait, if that calls for a pause
    earlier_rows: int = 0
    arrivals: list[tuple[Arrivals, set[int]]] = field(default_factory=list)

    def reject_message(self, message: Message, model: str, why: Rejection, source: InputMessage | None = None) -> None:
        """`source` is given for a message of an input topic, read there or replayed."""
        topic, place = self.deployment.kafka.topics.observations, (message.partition() or 0, message.offset() or 0)
        schema_id = header(message, SCHEMA_HEADER)
        headers = [(SCHEMA_HEADER, schema_id[:100])] if schema_id else []
        if source:
            topic, place = self.deployment.input_topics.get(model, topic), (source.partition, source.offset)
            headers.append((INPUT_HEADER, source.encode()[:1000]))
        key = rejected_key(*place, *([model] if source else []))
        self.reject(key, topic, *place, model, why, message.key(), message.value(), headers)

    def reject(
        self,
        name: bytes,
        topic: str,
        partition: int,
        offset: int,
        model: str,
        why: Rejection,
        key: bytes | None,
        value: bytes | None,
        headers: list[tuple[str, bytes]] | None = None,
    ) -> None:
        destination = self.deployment.kafka.topics.rejected
        room = self.deployment.room[destination] - 8000  # for the rest of the record
        kept_key = key and key[: room // 2]
        kept_value = value and value[: room - len(kept_key or b"")]
        record = Rejected(
            topic=topic,
            partition=partition,
            offset=offset,
            rejected_at=now(),
            model=model,
            reason=why.reason,
            message=why.message[:1500].encode(errors="replace").decode(),
            key=kept_key,
            value=kept_value,
            truncated=(kept_key, kept_value) != (key, value),
        )
        self.writes.append((destination, REJECTED.encode(record), name, 0, None, None, 0, headers or None))
        self.rejected.append((why.reason, topic, partition, offset))
