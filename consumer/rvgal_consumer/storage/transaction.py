"""Commits a batch's outputs, state and input offsets as one Kafka transaction."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from threading import Thread
from typing import Any
from uuid import uuid4

from confluent_kafka import KafkaError, KafkaException, Producer

from rvgal_consumer.ingest.inputs import Inputs
from rvgal_consumer.ingest.work import Write
from rvgal_consumer.ops.deployment import Deployment
from rvgal_consumer.ops.failures import Interrupted
from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.polling import guarded
from rvgal_schemas.kafka.topics import alter_command

DEFAULTS = {"transaction.timeout.ms": 10_000, "linger.ms": 5, "retry.backoff.ms": 10}
CALL_SECONDS, RETRY_SECONDS, ABORT_SECONDS = 10.0, 30.0, 2.0
OVERDUE_SECONDS = 2.0
ATTEMPTS = 3

_REBALANCING = (KafkaError.ILLEGAL_GENERATION, KafkaError.REBALANCE_IN_PROGRESS)


class Transactions:
    def __init__(self, deployment: Deployment) -> None:
        self._deployment, kafka = deployment, deployment.kafka
        batch = {"batch.size": min(1_000_000, *deployment.room.values())}  # a topic's limit is on whole batches
        # An id of its own, so that no two workers fence each other. The consumer group does the fencing.
        self._config = kafka.producer_config(
            DEFAULTS | batch, {"transactional.id": f"{kafka.topic_prefix}.{uuid4().hex}"}
        )
        for name in ("message.timeout.ms", "delivery.timeout.ms"):  # meant for `produce`; the transaction's rules here
            self._config.pop(name, None)
        self._producer: Producer | None = None

    def open(self) -> Producer:
        """Connect if need be. Kafka then ends any transaction that an earlier producer with this id left open."""
        if self._producer is None:
            producer = Producer(self._config)
            # A topic first met while producing waits a second for its metadata, and a producer that is not yet
            # connected waits half a second to find its coordinator.
            for topic in self._deployment.room:
                producer.list_topics(topic, CALL_SECONDS)
            _retrying(producer.init_transactions)
            self._producer = producer
        return self._producer

    def commit(self, writes: list[Write], inputs: Inputs) -> None:
        """A rebalance may overtake a commit. The partitions are still this worker's, so it need not restore."""
        self._refuse_unwritable(writes)
        producer = self.open()
        for attempt in range(1, ATTEMPTS + 1):
            try:
                return _transact(producer, writes, inputs)
            except KafkaException as error:
                if error.args[0].code() not in _REBALANCING or attempt == ATTEMPTS:
                    raise
            _retrying(producer.abort_transaction)

    def _refuse_unwritable(self, writes: list[Write]) -> None:
        """Kafka's own errors would not name the topic."""
        room, observations = self._deployment.room, self._deployment.kafka.topics.observations
        for topic, value, *_ in [
            each for each in writes if each[0] == observations or len(each[1] or "") > room[each[0]]
        ]:
            if topic == observations and not self._deployment.may("WRITE", topic):
                raise RvgalError(
                    f"Some records of {topic} are not on their group's partition, and this user may not write them "
                    f"there. Grant it WRITE on {topic}. Nothing has been lost."
                )
            if len(value) > room[topic]:
                remedy = alter_command(topic, f"max.message.bytes={2 * len(value)}")
                raise RvgalError(f"A record of {len(value):,} bytes does not fit the topic {topic}. {remedy}")

    def abandon(self) -> None:
        """After any failure. Whether the transaction committed is left for the restore to find out."""
        if self._producer is not None:
            producer, self._producer = self._producer, None
            with suppress(KafkaException, Interrupted):  # left open, it holds up every reader until it times out
                _bounded(producer.abort_transaction, ABORT_SECONDS)
            producer.purge()


def _transact(producer: Producer, writes: list[Write], inputs: Inputs) -> None:
    # 1. Begin. Everything has been computed already, so the transaction is short.
    producer.begin_transaction()
    # 2. Queue the state and the outputs.
    for write in writes:
        while True:
            try:
                producer.produce(*write)
                break
            except BufferError:
                guarded(producer.poll, 0.01)
    # 3. Wait for them. The next owner's restore must find them in the log if step 4 has passed. Also, a producer that
    #    aborts with records in flight loses its sequence and cannot try again.
    if guarded(producer.flush, RETRY_SECONDS):
        raise Interrupted("Kafka did not confirm a transaction's records")
    # 4. Add the offsets, moved or not: without them Kafka would let a replaced worker commit.
    _retrying(producer.send_offsets_to_transaction, inputs.offsets(), inputs.group.proof())
    # 5. Commit.
    _retrying(producer.commit_transaction)


def _retrying(call: Callable[..., Any], *arguments: Any) -> None:
    deadline = time.monotonic() + RETRY_SECONDS
    while True:
        try:
            return _bounded(call, *arguments, CALL_SECONDS)
        except KafkaException as error:
            if not error.args[0].retriable() or time.monotonic() > deadline:
                raise
        time.sleep(0.05)


def _bounded(call: Callable[..., Any], *arguments: Any) -> None:
    """Call with a timeout as the last argument, which librdkafka can overrun for ever once a coordinator has gone.

    A call that is left behind can do no harm: the next producer fences it before the restore reads anything.
    """
    outcome: Future[None] = Future()

    def run() -> None:
        try:
            outcome.set_result(call(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    try:
        outcome.result(arguments[-1] + OVERDUE_SECONDS)
    except TimeoutError:
        raise Interrupted(f"{call.__name__} did not return") from None
