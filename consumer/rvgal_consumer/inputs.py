"""The input topic: which partitions this worker has, and how far it has read each."""

import time
from dataclasses import dataclass, field
from typing import Any

import structlog
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Message, TopicPartition

from rvgal_schemas.client import REQUEST_SECONDS, KafkaSettings, describe_error
from rvgal_schemas.client_errors import is_forbidden
from rvgal_schemas.errors import RvgalError

log = structlog.get_logger("rvgal.worker")

DEFAULTS = {"session.timeout.ms": 10_000, "heartbeat.interval.ms": 500, "fetch.wait.max.ms": 50}
PROMPT_READS = {"fetch.queue.backoff.ms": 10, "fetch.error.backoff.ms": 50}
REQUIRED = {
    "partition.assignment.strategy": "cooperative-sticky",
    "auto.offset.reset": "error",  # anything else would hide input lost to retention
    "enable.partition.eof": True,  # the only way to learn that the log ends in transaction markers
}


class Interrupted(Exception):
    """Kafka did not do what was asked, so memory may be ahead of it. The worker starts again from stored state."""


def raise_if_hopeless(error: KafkaError) -> None:
    if is_forbidden(error):
        raise RvgalError(describe_error(error))


@dataclass
class Position:
    first: int  # where the restore left it
    next_offset: int
    saved: int | None = None  # what this worker last committed


@dataclass
class Partitions:
    """A partition is `restoring` from assignment until its state is in memory, and then `running`."""

    restoring: set[int] = field(default_factory=set)
    running: dict[int, Position] = field(default_factory=dict)
    taken_away: set[int] = field(default_factory=set)  # revoked or lost, and still in memory
    joined: bool = False


class Inputs:
    """The callbacks only take notes; the worker acts on them between polls."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self.topic, self.partitions = kafka.topics.observations, Partitions()
        self._member: str | None = None
        self._consumer = Consumer(kafka.consumer_config(DEFAULTS | PROMPT_READS, REQUIRED))
        self._consumer.subscribe([self.topic], on_assign=self._assigned, on_revoke=self._removed, on_lost=self._removed)

    def _assigned(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        places = [TopicPartition(self.topic, place.partition, OFFSET_BEGINNING) for place in assigned]
        consumer.incremental_assign(places)
        consumer.pause(places)
        self.partitions.restoring.update(place.partition for place in places)
        self.partitions.joined, self._member = True, consumer.memberid()
        if places:
            log.info("assigned", partitions=[place.partition for place in places])

    def _removed(self, _: Consumer, removed: list[TopicPartition]) -> None:
        """Every batch is committed before the next poll, so a revoked partition needs no more than a lost one."""
        for place in removed:
            self.partitions.restoring.discard(place.partition)
            self.partitions.running.pop(place.partition, None)
            self.partitions.taken_away.add(place.partition)
        self.partitions.joined = False
        log.info("revoked", partitions=[place.partition for place in removed])

    def poll(self, most: int, timeout: float) -> list[Message]:
        """Records of running partitions, whose positions move past them."""
        records, running = [], self.partitions.running
        for message in self._consumer.consume(most, timeout):
            error, position = message.error(), running.get(message.partition())  # type: ignore[arg-type]
            offset = message.offset() or 0
            if error is None:
                if position and offset >= position.next_offset:
                    position.next_offset = offset + 1
                    records.append(message)
            elif error.code() == KafkaError._PARTITION_EOF:
                if position:
                    position.next_offset = max(position.next_offset, offset)
            else:
                raise_if_hopeless(error)
                if error.fatal():
                    raise RvgalError(describe_error(error))
                if error.code() == KafkaError._AUTO_OFFSET_RESET:
                    raise Interrupted("the position is no longer in the log")  # the restore finds out why
                log.warning("consumer error", error=error.name())
        return records

    def await_pending_commits(self, partitions: set[int]) -> dict[int, int]:
        """The group's offsets. Kafka answers only once no earlier owner's transaction can still change them."""
        places = [TopicPartition(self.topic, partition) for partition in partitions]
        return {place.partition: place.offset for place in self._consumer.committed(places, 2 * REQUEST_SECONDS)}

    def extent(self, partition: int) -> tuple[int, int]:
        return self._consumer.get_watermark_offsets(TopicPartition(self.topic, partition), REQUEST_SECONDS)

    def lag(self, partition: int) -> int:
        end = self._consumer.get_watermark_offsets(TopicPartition(self.topic, partition), cached=True)[1]
        position = self.partitions.running[partition]
        return max(0, end - (position.next_offset if position.saved is None else position.saved))

    def hold(self) -> None:
        self._consumer.pause([TopicPartition(self.topic, partition) for partition in self.partitions.running])

    def proceed(self) -> None:
        """Read every running partition from its position."""
        places = self.offsets()
        self._consumer.resume(places)
        for place in places:
            self._seek(place)

    def rewind(self, partition: int, offset: int) -> None:
        self.partitions.running[partition].next_offset = offset
        self._seek(TopicPartition(self.topic, partition, offset))

    def _seek(self, place: TopicPartition) -> None:
        deadline = time.monotonic() + REQUEST_SECONDS
        while True:
            try:
                return self._consumer.seek(place)
            except KafkaException as error:  # a new assignment's fetcher starts in the background
                if error.args[0].code() != KafkaError._STATE or time.monotonic() > deadline:
                    raise
            time.sleep(0.01)

    def start_over(self) -> None:
        """Treat every partition as newly assigned."""
        self.hold()
        self.partitions.restoring |= self.partitions.running.keys()
        self.partitions.running.clear()
        self.partitions.taken_away.clear()

    def offsets(self) -> list[TopicPartition]:
        return [TopicPartition(self.topic, each, at.next_offset) for each, at in self.partitions.running.items()]

    def membership(self) -> Any:
        """The proof of ownership that a commit carries. Kafka would not check one that names no member."""
        metadata = self._consumer.consumer_group_metadata()
        if not self._member or self._consumer.memberid() != self._member:
            raise Interrupted("this worker is no longer in the consumer group")
        return metadata

    def close(self) -> None:
        self._consumer.close()
