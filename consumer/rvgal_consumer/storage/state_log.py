"""Readers of the two compacted topics."""

from collections.abc import Iterable

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Message, TopicPartition

from rvgal_consumer.ops.failures import note_consumer_error
from rvgal_schemas.kafka.client import REQUEST_SECONDS, KafkaSettings
from rvgal_schemas.kafka.log_reader import reader_config
from rvgal_schemas.records.checkpoints import PROGRESS, Progress, read_stored
from rvgal_schemas.records.keys import Key, ProgressKey, ShareKey, parse_key

RECORDS_AT_ONCE = 20_000


class LogReader:
    """Reads committed records from the start, and knows how far it has come."""

    def __init__(self, kafka: KafkaSettings, topic: str, partitions: Iterable[int]) -> None:
        self.positions = dict.fromkeys(partitions, 0)
        self._consumer = Consumer(reader_config(kafka))
        self._consumer.list_topics(topic, REQUEST_SECONDS)
        self._consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in self.positions])

    def poll(self, timeout: float) -> list[Message]:
        records = []
        for message in self._consumer.consume(RECORDS_AT_ONCE, timeout):
            partition, offset, error = message.partition() or 0, message.offset() or 0, message.error()
            if error is None:
                records.append(message)
                self.positions[partition] = offset + 1
            elif error.code() == KafkaError._PARTITION_EOF:  # passes markers, aborted records and compacted gaps
                self.positions[partition] = offset
            else:
                note_consumer_error(error)
        return records

    def has_passed(self, ends: dict[int, int]) -> bool:
        return all(self.positions[partition] >= end for partition, end in ends.items())

    def close(self) -> None:
        self._consumer.close()


class Checkpoints(LogReader):
    """Follows the posteriors topic, keeping each key's latest value undecoded. `fresh` shares await folding."""

    def __init__(self, kafka: KafkaSettings) -> None:
        super().__init__(kafka, kafka.topics.posteriors, [0])
        self.latest: dict[Key, bytes] = {}
        self.fresh: set[ShareKey] = set()

    def follow(self, timeout: float = 0) -> None:
        for message in self.poll(timeout):
            if (key := parse_key(message.key())) is None:
                continue
            value = message.value()
            if value is None:
                self.latest.pop(key, None)
                self.fresh.discard(key)
                continue
            self.latest[key] = value
            if isinstance(key, ShareKey):
                self.fresh.add(key)

    def refresh_shares(self) -> None:
        """Have every share folded again."""
        self.fresh = {key for key in self.latest if isinstance(key, ShareKey)}

    def progress(self, partition: int) -> Progress | None:
        key = ProgressKey(partition)
        return read_stored(PROGRESS, key, self.latest[key]) if key in self.latest else None
