"""Readers of the two compacted topics."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Message, TopicPartition

from rvgal_consumer.ops.failures import note_consumer_error
from rvgal_schemas.kafka.client import REQUEST_SECONDS, KafkaSettings
from rvgal_schemas.kafka.log_reader import reader_config
from rvgal_schemas.kafka.polling import guarded
from rvgal_schemas.records.keys import ForgottenKey, Key, ShareKey
from rvgal_schemas.records.latest import Latest

RECORDS_AT_ONCE = 10_000


class LogReader:
    """Reads committed records from the start, and knows how far it has come."""

    def __init__(self, kafka: KafkaSettings, topic: str, partitions: Iterable[int]) -> None:
        self.positions = dict.fromkeys(partitions, 0)
        self.consumer = Consumer(reader_config(kafka))
        self.consumer.list_topics(topic, REQUEST_SECONDS)
        self.consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in self.positions])

    def poll(self, timeout: float) -> list[Message]:
        records = []
        for message in guarded(self.consumer.consume, RECORDS_AT_ONCE, timeout):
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
        self.consumer.close()


class Checkpoints(LogReader):
    """Follows the posteriors topic. `fresh` shares await folding, and `forgotten` has groups' hashes by model."""

    def __init__(self, kafka: KafkaSettings) -> None:
        super().__init__(kafka, kafka.topics.posteriors, [0])
        self.latest = Latest()
        self.fresh: set[ShareKey] = set()
        self.forgotten: dict[str, set[int]] = defaultdict(set)

    def follow(self, timeout: float = 0) -> None:
        for message in self.poll(timeout):
            key = self.latest.take(message.key(), message.value())
            if isinstance(key, ShareKey):
                (self.fresh.add if key in self.latest else self.fresh.discard)(key)
            elif isinstance(key, ForgottenKey):
                hashes = self.forgotten[key.model]
                (hashes.add if key in self.latest else hashes.discard)(key.group_hash)

    def refresh_shares(self) -> None:
        """Have every share folded again."""
        self.fresh = {key for key in self.latest if isinstance(key, ShareKey)}

    def has_read(self, ends: Mapping[Key, int], models: Iterable[str]) -> bool:
        """Whether the log shows these offsets reached, by workers that have no groups left to move."""
        for key, end in ends.items():
            progress = self.latest.progress(key)
            if (progress["next_offset"] if progress else 0) < end:
                return False
            if progress and not progress["run"] and not {*models} <= {*progress["models"]}:
                return False
        return True
