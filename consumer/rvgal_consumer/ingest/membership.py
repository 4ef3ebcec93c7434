"""This worker's place in the consumer group, which hands out partitions and fences those who have lost them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import structlog
from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from rvgal_consumer.ops.failures import Interrupted, note_consumer_error
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.reconnecting import Lookout

log = structlog.get_logger("rvgal.worker")

DEFAULTS = {"session.timeout.ms": 10_000, "heartbeat.interval.ms": 500}
REQUIRED = {"group.protocol": "classic", "partition.assignment.strategy": "cooperative-sticky"}
WAIT_SECONDS = 2.0

_NOT_YET = (KafkaError._TIMED_OUT, KafkaError._TIMED_OUT_QUEUE, KafkaError.UNSTABLE_OFFSET_COMMIT)

Listener = Callable[[set[int]], None]


class Membership:
    """A consumer that fetches nothing.

    librdkafka pauses and repositions a group consumer's partitions at every rebalance, even in the middle of a
    batch. With the records read by another consumer, partitions change hands only in `poll`, between batches.
    """

    def __init__(self, kafka: KafkaSettings, on_gain: Listener, on_loss: Listener) -> None:
        self._topic, self._on_gain, self._on_loss = kafka.topics.observations, on_gain, on_loss
        self._member: str | None = None
        self._held, self._is_static = 0, "group.instance.id" in kafka.properties
        self.lookout = Lookout(kafka)  # this consumer is always polled, so it hears of every outage
        self.consumer = Consumer(kafka.consumer_config(DEFAULTS, REQUIRED | {"error_cb": self.lookout.suspect}))
        self.consumer.subscribe([self._topic], on_assign=self._assigned, on_revoke=self._revoked, on_lost=self._lost)

    @property
    def joined(self) -> bool:
        return bool(self._member)

    def poll(self, timeout: float = 0) -> None:
        for message in self.consumer.consume(100, timeout):
            if error := message.error():
                note_consumer_error(error)

    def _assigned(self, consumer: Consumer, places: list[TopicPartition]) -> None:
        self._member = consumer.memberid()
        consumer.incremental_assign([])
        self._held += len(places)
        if places:
            log.info("assigned", partitions=[place.partition for place in places])
            self._on_gain({place.partition for place in places})

    def _revoked(self, consumer: Consumer, places: list[TopicPartition], event: str = "revoked") -> None:
        """Every batch is committed before the next poll, so there is nothing to save."""
        consumer.incremental_unassign([])
        self._held -= len(places)
        if places:
            log.info(event, partitions=[place.partition for place in places])
            self._on_loss({place.partition for place in places})

    def _lost(self, consumer: Consumer, places: list[TopicPartition]) -> None:
        self._member = None
        self._revoked(consumer, places, "lost")

    def committed(self, partitions: set[int]) -> dict[int, int]:
        """The group's offsets; or none, after a short wait, while a transaction holds them. One can hang for ever."""
        try:
            answers = self.consumer.committed([TopicPartition(self._topic, each) for each in partitions], WAIT_SECONDS)
        except KafkaException as error:
            if error.args[0].code() in _NOT_YET:
                log.warning("the group's offsets are held by a transaction, or out of reach; using the stored ones")
                return {}
            raise
        for place in answers:
            if place.error:
                note_consumer_error(place.error)
                raise Interrupted(f"the group's offset is not known yet ({place.error.name()})")
        return {place.partition: place.offset for place in answers}

    def proof(self) -> Any:
        """The proof of ownership that a commit carries. Kafka would not check one that names no member."""
        metadata = self.consumer.consumer_group_metadata()
        if not self._member or self.consumer.memberid() != self._member:
            raise Interrupted("this worker is no longer in the consumer group")
        return metadata

    def close(self) -> None:
        # Closed while it has no partitions, librdkafka stays a member, and the group waits out its session.
        if not (self._held or self._is_static):
            with suppress(KafkaException):
                self.consumer.unsubscribe()
        self.consumer.close()
