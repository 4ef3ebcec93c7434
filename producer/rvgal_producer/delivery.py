"""An idempotent Kafka producer that accounts for every record."""

from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import KafkaSettings, describe_error
from rvgal_schemas.kafka.polling import guarded

DEFAULTS = {"delivery.timeout.ms": 60_000, "compression.type": "lz4", "queue.buffering.max.kbytes": 65_536}


class NotDelivered(RvgalError):
    """Kafka did not confirm some records. They may or may not have been written."""


class Delivery:
    """After one failure nothing more is queued: a later record could overtake the one that it corrects."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self._queued = self._confirmed = 0
        self._error: KafkaError | None = None
        self._closed = False
        try:
            self._client = Producer(kafka.producer_config(DEFAULTS, {"delivery.report.only.error": False}))
        except KafkaException as error:
            raise RvgalError(describe_error(error)) from None

    def put(self, topic: str, key: bytes | None, value: bytes | None, partition: int = -1, **more: Any) -> None:
        if self._closed:
            raise RvgalError("This producer is closed. Make a new one.")
        self._raise_failure()
        try:
            while not self._offer(topic, key, value, partition, more):
                guarded(self._client.poll, 0.1)
                self._raise_failure()
            guarded(self._client.poll, 0)
        except KafkaException as error:
            self._error = self._error or error.args[0]
        self._raise_failure()

    def flush(self) -> None:
        try:
            # Short waits let Ctrl-C through.
            while self._error is None and not self._closed and guarded(self._client.flush, 0.1):
                pass
        except KafkaException as error:
            self._error = self._error or error.args[0]
        self._raise_failure()

    def close(self) -> None:
        """Give up on whatever is still queued."""
        if not self._closed:
            self._closed = True
            self._client.purge()
            self._client.close()

    def _offer(self, topic: str, key: bytes | None, value: bytes | None, partition: int, more: dict[str, Any]) -> bool:
        self._queued += 1
        try:
            self._client.produce(topic, value, key, partition, on_delivery=self._report, **more)
        except BufferError:
            self._queued -= 1
            return False
        return True

    def _report(self, error: KafkaError | None, _: Message) -> None:
        self._confirmed += error is None
        self._error = self._error or error

    def _raise_failure(self) -> None:
        if self._error is not None:
            raise NotDelivered(
                f"Not everything was delivered: Kafka confirmed {self._confirmed:,} of {self._queued:,} records. "
                f"{describe_error(self._error)} Then send again: a file, or rows under the same ids, count only once."
            )
