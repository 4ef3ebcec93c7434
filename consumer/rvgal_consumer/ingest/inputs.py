"""The input topic: which partitions this worker has, and how far it has read each."""

from dataclasses import dataclass

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from rvgal_consumer.ingest.membership import Membership
from rvgal_consumer.ops.failures import Interrupted, note_consumer_error
from rvgal_schemas.kafka.client import REQUEST_SECONDS, KafkaSettings
from rvgal_schemas.kafka.log_reader import reader_config


@dataclass
class Position:
    first: int  # where the restore left it
    next_offset: int
    saved: int | None = None  # what this worker last committed


class Inputs:
    """A partition is `restoring` from its assignment until its state is in memory, and then `running`."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self.topic = kafka.topics.observations
        self.restoring: set[int] = set()
        self.running: dict[int, Position] = {}
        self.taken_away: set[int] = set()  # revoked or lost, and still in memory
        self._fetching = False  # whether the reader stands at the running partitions' positions
        # Any other reset policy would hide input lost to retention.
        self._reader = Consumer(reader_config(kafka, auto_offset_reset="error"))
        self.group = Membership(kafka, self._gain, self._give_up)

    def _gain(self, partitions: set[int]) -> None:
        self.restoring |= partitions

    def _give_up(self, partitions: set[int]) -> None:
        self.restoring -= partitions
        self.taken_away |= partitions
        for partition in partitions:
            self.running.pop(partition, None)
        self._fetching = False

    def start(self, offsets: dict[int, int]) -> None:
        """Run restored partitions from these offsets."""
        self.restoring -= offsets.keys()
        self.running |= {partition: Position(offset, offset) for partition, offset in offsets.items()}
        self._fetching = False

    def start_over(self) -> None:
        """Treat every partition as newly assigned."""
        self.restoring |= self.running.keys()
        self.running.clear()
        self.taken_away.clear()
        self._fetching = False

    def rewind(self, partition: int, offset: int) -> None:
        self.running[partition].next_offset = offset
        self._fetching = False

    def read(self, most: int, timeout: float) -> list[Message]:
        """Records of running partitions, whose positions move past them."""
        if not self._fetching:
            self._reader.assign(self.offsets())
            self._fetching = True
        records, running = [], self.running
        for message in self._reader.consume(most, timeout):
            error, position = message.error(), running.get(message.partition())  # type: ignore[arg-type]
            offset = message.offset() or 0
            if error is None:
                if position and offset >= position.next_offset:
                    position.next_offset = offset + 1
                    records.append(message)
            elif error.code() == KafkaError._PARTITION_EOF:  # passes the transaction markers that end a log
                if position:
                    position.next_offset = max(position.next_offset, offset)
            elif error.code() == KafkaError._AUTO_OFFSET_RESET:
                raise Interrupted("the position is no longer in the log")  # the restore finds out why
            else:
                note_consumer_error(error)
        return records

    def extent(self, partition: int) -> tuple[int, int]:
        return self._reader.get_watermark_offsets(TopicPartition(self.topic, partition), REQUEST_SECONDS)

    def lag(self, partition: int) -> int:
        end = self._reader.get_watermark_offsets(TopicPartition(self.topic, partition), cached=True)[1]
        position = self.running[partition]
        return max(0, end - (position.first if position.saved is None else position.saved))

    def offsets(self) -> list[TopicPartition]:
        return [TopicPartition(self.topic, each, at.next_offset) for each, at in self.running.items()]

    def close(self) -> None:
        try:
            self.group.close()
        finally:
            self._reader.close()
