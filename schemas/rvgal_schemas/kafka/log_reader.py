"""Reading a topic from its start to the end that it had when the read began."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, OffsetSpec

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import REQUEST_SECONDS, KafkaSettings, connected_admin, describe_error
from rvgal_schemas.kafka.client_errors import request_failure
from rvgal_schemas.kafka.polling import guarded
from rvgal_schemas.kafka.topics import require_topics_with

# Longer than Kafka takes, by default, to abort the transaction of a producer that has died.
PATIENCE_SECONDS = 90.0
FIRST_WAIT_SECONDS = 2.0
MESSAGES_AT_ONCE = 1000

FIND_HANGING = "Find the producer with `kafka-transactions.sh find-hanging`, and end its transaction with `abort`."

Place = tuple[str, int]  # a topic and a partition

_LEADER_MOVING = (
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError._TRANSPORT,
)


def end_offsets(settings: KafkaSettings, topic: str, partitions: Iterable[int]) -> dict[int, int]:
    """High watermarks. The last stable offset would hide committed records behind another's open transaction."""
    return end_offsets_with(connected_admin(settings), topic, partitions)


def end_offsets_with(admin: AdminClient, topic: str, partitions: Iterable[int]) -> dict[int, int]:
    """As `end_offsets`, on a connection that is already open."""
    places = [(topic, partition) for partition in partitions]
    deadline, seconds = time.monotonic() + REQUEST_SECONDS, FIRST_WAIT_SECONDS
    while True:
        found, errors = _latest_offsets(admin, places, IsolationLevel.READ_UNCOMMITTED, seconds)
        if not errors:
            return {partition: offset for (_, partition), offset in found.items()}
        if errors[0].code() not in (*_LEADER_MOVING, KafkaError._TIMED_OUT) or time.monotonic() > deadline:
            raise request_failure(f"Cannot find the end of {topic}", errors[0])
        # A question waits for the broker that it was put to, although another may lead by now.
        with suppress(KafkaException):
            admin.list_topics(topic, FIRST_WAIT_SECONDS)
        time.sleep(0.1)
        seconds = min(2 * seconds, max(FIRST_WAIT_SECONDS, deadline - time.monotonic()))


def stable_and_end_offsets(admin: AdminClient, places: Iterable[Place], timeout: float) -> dict[Place, tuple[int, int]]:
    """Of the partitions that answer. Where the two differ, a transaction is open."""
    stable, _ = _latest_offsets(admin, places, IsolationLevel.READ_COMMITTED, timeout)
    ends, _ = _latest_offsets(admin, stable, IsolationLevel.READ_UNCOMMITTED, timeout)
    return {place: (stable[place], end) for place, end in ends.items()}


def _latest_offsets(
    admin: AdminClient, places: Iterable[Place], level: IsolationLevel, timeout: float
) -> tuple[dict[Place, int], list[KafkaError]]:
    """The offsets that were given, and why the others were not."""
    request = {TopicPartition(*place): OffsetSpec.latest() for place in places}  # type: ignore[no-untyped-call]
    answers = admin.list_offsets(request, isolation_level=level, request_timeout=timeout) if request else {}
    found, errors = {}, []
    for place, answer in answers.items():
        try:
            offset = answer.result().offset
        except KafkaException as error:
            errors.append(error.args[0])
            continue
        if offset < 0:  # how librdkafka reports a leader that did not answer; it would pass for an empty log
            errors.append(KafkaError(KafkaError._TIMED_OUT, f"Partition {place.partition}'s leader did not answer"))
        else:
            found[place.topic, place.partition] = offset
    return found, errors


def read_to_end(
    settings: KafkaSettings,
    topic: str,
    partitions: Iterable[int] | None = None,
    *,
    starts: Mapping[int, int] | None = None,
    stops: Mapping[int, int] | None = None,
    patience: float = PATIENCE_SECONDS,
) -> Iterator[Message]:
    """Yield the committed records, tombstones included, in order within each partition.

    `starts` and `stops` are offsets by partition.
    Gives up after `patience` seconds without progress. Joins no group and commits nothing.
    """
    admin = connected_admin(settings)
    count = require_topics_with(admin, settings, topic)[topic]
    wanted = list(range(count) if partitions is None else partitions)
    if absent := [partition for partition in wanted if partition not in range(count)]:
        raise RvgalError(f"{topic} has no partition {absent[0]}; it has {count}. Was it deleted and created again?")
    ends, starts = stops or end_offsets_with(admin, topic, wanted), starts or {}
    unread = {partition: end for partition, end in ends.items() if end > starts.get(partition, 0)}
    if not unread:
        return
    with closing(Consumer(reader_config(settings, fetch_wait_max_ms=10))) as consumer:
        consumer.list_topics(topic, timeout=REQUEST_SECONDS)  # with its leaders unknown, an assignment backs off
        consumer.assign(
            [TopicPartition(topic, partition, starts.get(partition, OFFSET_BEGINNING)) for partition in unread]
        )
        deadline, messages = time.monotonic() + patience, _polled(consumer)
        while unread:
            message = next(messages)
            if message is None:
                if time.monotonic() > deadline:
                    raise _stalled(topic, unread, patience)
                continue
            error, partition, offset = message.error(), message.partition(), message.offset()
            if error and error.code() != KafkaError._PARTITION_EOF:
                if error.code() in _LEADER_MOVING:
                    continue
                raise RvgalError(f"Cannot read {topic}. {describe_error(error)}")
            if partition is None or offset is None or partition not in unread:
                continue
            if not error and offset < unread[partition]:
                yield message
            # The last offset can be a marker, aborted or compacted away; the end-of-partition event passes those.
            if (offset if error else offset + 1) >= unread[partition]:
                del unread[partition]
            deadline = time.monotonic() + patience


def _polled(consumer: Consumer) -> Iterator[Message | None]:
    """None after each vain wait. What has already come is taken in bulk, since a guard costs more than a message."""
    while True:
        if messages := guarded(consumer.consume, MESSAGES_AT_ONCE, 0):
            yield from messages
        else:
            yield guarded(consumer.poll, 0.1)


def reader_config(settings: KafkaSettings, **fixed: Any) -> dict[str, Any]:
    """For a consumer that is told its partitions and joins no group. `fixed` has `_` for `.` in its names."""
    prompt = {"fetch.wait.max.ms": 50, "fetch.queue.backoff.ms": 10, "fetch.error.backoff.ms": 50}
    config = settings.consumer_config({"group.id": f"{settings.topic_prefix}.readers", **prompt})
    config.pop("group.instance.id", None)  # it names a worker in its group
    config.update({"enable.partition.eof": True, "auto.offset.reset": "earliest"})
    config.update({name.replace("_", "."): value for name, value in fixed.items()})
    return config


def _stalled(topic: str, unread: dict[int, int], patience: float) -> RvgalError:
    return RvgalError(
        f"Reading {topic} made no progress for {patience:g} s in partition {', '.join(map(str, sorted(unread)))}. "
        "Either a producer holds a transaction open there or the partition's leader is down. Try again once the "
        "transaction has timed out; `kafka-transactions.sh find-hanging` finds one that never will."
    )
