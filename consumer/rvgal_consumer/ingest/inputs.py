"""Which partitions this worker has, and how far it has read each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from itertools import compress, count
from operator import itemgetter

import numpy as np
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition
from xxhash import xxh3_64_hexdigest

from rvgal_consumer.ingest.membership import Membership
from rvgal_consumer.ops.failures import Interrupted, note_consumer_error
from rvgal_schemas.kafka.client import REQUEST_SECONDS, KafkaSettings
from rvgal_schemas.kafka.log_reader import reader_config
from rvgal_schemas.records.checkpoints import Progress
from rvgal_schemas.records.keys import Key, progress_key
from rvgal_schemas.records.moves import ORIGIN, Origins

READINGS_A_RECORD = 10  # a message of an input topic costs about a tenth of an observation


class Phase(Enum):
    """A partition's life in one worker, in order. It can be lost at any point, and a failure starts it again."""

    RESTORING = auto()  # its state is being read
    MOVING = auto()  # it holds groups whose home is elsewhere, as a release without routing could leave them
    RUNNING = auto()
    LOST = auto()  # another worker's, but still in memory


@dataclass
class Position:
    first: int  # where the restore left it
    progress: Progress  # as the next commit will store it
    saved: Progress | None = None  # as this worker last committed it

    @property
    def committed(self) -> int:
        return self.first if self.saved is None else self.saved["next_offset"]


@dataclass(frozen=True)
class Fetched:
    messages: list[Message]
    origins: Origins

    def __len__(self) -> int:
        return len(self.messages)


def origins_of(messages: list[Message]) -> Origins:
    origins = np.empty(len(messages), ORIGIN)
    origins["partition"] = np.fromiter(map(Message.partition, messages), np.int64, len(messages))
    origins["offset"] = np.fromiter(map(Message.offset, messages), np.int64, len(messages))
    origins["time"] = np.fromiter(map(itemgetter(1), map(Message.timestamp, messages)), np.int64, len(messages))
    return origins


def message_hash(message: Message) -> str:
    """The same in a mirror of the topic, where the offset is not."""
    return xxh3_64_hexdigest(b"%d/%b/%b" % (message.timestamp()[1], message.key() or b"", message.value() or b""))


def header(message: Message, name: str) -> bytes | None:
    try:
        value = dict(message.headers() or ()).get(name)
    except (SystemError, UnicodeError):  # a header's name is not UTF-8
        return None
    return value if isinstance(value, bytes) else None


class Reader:
    """Reads the observations, or one model's input topic."""

    def __init__(self, kafka: KafkaSettings, topic: str, model: str = "") -> None:
        self.topic, self.model = topic, model
        self.positions: dict[int, Position] = {}
        self._fetching = False  # whether the consumer stands at those positions
        self._ends: dict[int, int] = {}  # the ends of the log that the last `read` met
        # Any other reset policy would hide input lost to retention.
        self.consumer = Consumer(reader_config(kafka, auto_offset_reset="error"))

    def key(self, partition: int) -> Key:
        return progress_key(partition, self.model)

    def set_positions(self, positions: dict[int, Position]) -> None:
        self.positions, self._fetching = positions, False

    def read(self, most: int, timeout: float) -> Fetched:
        """The next messages. Positions move only in `advance`."""
        if not self._fetching:
            self.consumer.assign(self.offsets())
            self._fetching = True
        messages, self._ends = self.consumer.consume(most, timeout), {}
        for place in reversed(list(compress(count(), map(Message.error, messages)))):
            self._note(messages.pop(place))
        origins, wanted = origins_of(messages), np.zeros(len(messages), bool)
        for partition, position in self.positions.items():
            wanted |= (origins["partition"] == partition) & (origins["offset"] >= position.progress["next_offset"])
        if wanted.all():
            return Fetched(messages, origins)
        return Fetched([messages[place] for place in np.flatnonzero(wanted)], origins[wanted])

    def _note(self, event: Message) -> None:
        error = event.error()
        assert error is not None
        if error.code() == KafkaError._PARTITION_EOF:  # passes the transaction markers that end a log
            self._ends.setdefault(event.partition() or 0, event.offset() or 0)  # the last comes first
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            raise Interrupted("the position is no longer in the log")  # the restore finds out why
        else:
            note_consumer_error(error)

    def advance(self, fetched: Fetched, delayed: Mapping[int, int]) -> None:
        """Move past what was fetched, but in each `delayed` partition only as far as that offset."""
        offsets = fetched.origins["offset"]
        for partition, position in self.positions.items():
            progress = position.progress
            done = np.flatnonzero(
                (fetched.origins["partition"] == partition) & (offsets < delayed.get(partition, np.inf))
            )
            if len(done):
                last, times = fetched.messages[done[-1]], fetched.origins["time"][done]
                earlier = progress["last_count"] if progress["last_time"] == times[-1] else 0
                progress["last_count"] = earlier + int((times == times[-1]).sum())
                progress["next_offset"] = int(offsets[done[-1]]) + 1
                progress["last_time"], progress["last_hash"] = last.timestamp()[1], message_hash(last)
            if partition in delayed:
                self._fetching = False
            else:
                progress["next_offset"] = max(progress["next_offset"], self._ends.get(partition, 0))

    def refresh(self) -> None:
        """Left alone, the consumer would not hear of added partitions for minutes."""
        self.consumer.list_topics(self.topic, REQUEST_SECONDS)

    def extent(self, partition: int) -> tuple[int, int]:
        return self.consumer.get_watermark_offsets(TopicPartition(self.topic, partition), REQUEST_SECONDS)

    def last_seen_end(self, partition: int) -> int:
        return self.consumer.get_watermark_offsets(TopicPartition(self.topic, partition), cached=True)[1]

    def first_at(self, partition: int, milliseconds: int) -> int:
        """The first offset with this timestamp or a later one, or else the end."""
        end = self.extent(partition)[1]
        (found,) = self.consumer.offsets_for_times(
            [TopicPartition(self.topic, partition, milliseconds)], REQUEST_SECONDS
        )
        if found.error:
            raise KafkaException(found.error)
        return found.offset if found.offset >= 0 else end

    def offsets(self) -> list[TopicPartition]:
        return [TopicPartition(self.topic, each, at.progress["next_offset"]) for each, at in self.positions.items()]

    def close(self) -> None:
        self.consumer.close()


class Inputs:
    """The group hands out the N partitions of the observations. Partition q of an input topic goes with q % N."""

    def __init__(self, kafka: KafkaSettings, partition_count: int, input_topics: Mapping[str, str]) -> None:
        self.partition_count = partition_count
        self.phases: dict[int, Phase] = {}
        self._regained: set[int] = set()  # lost, and assigned again before it was released
        self.observations = Reader(kafka, kafka.topics.observations)
        self.topics = {model: Reader(kafka, topic, model) for model, topic in input_topics.items()}
        self.group = Membership(kafka, self._gain, self._lose)

    @property
    def readers(self) -> list[Reader]:
        return [*self.topics.values(), self.observations]

    def having(self, phase: Phase) -> set[int]:
        return {partition for partition, now in list(self.phases.items()) if now is phase}

    def positions(self) -> Iterator[tuple[Reader, int, Position]]:
        return ((reader, *item) for reader in self.readers for item in reader.positions.items())

    def _gain(self, partitions: set[int]) -> None:
        self._regained |= partitions & self.having(Phase.LOST)
        self.phases |= dict.fromkeys(partitions - self._regained, Phase.RESTORING)

    def _lose(self, partitions: set[int]) -> None:
        self._regained -= partitions
        self.phases |= dict.fromkeys(partitions, Phase.LOST)
        for reader in self.readers:
            positions = reader.positions.items()
            reader.set_positions({each: at for each, at in positions if each % self.partition_count not in partitions})

    def start(self, stored: Mapping[str, Mapping[int, Progress]]) -> None:
        """Go on from restored progress, which is given for each reader's model."""
        for reader in self.readers:
            new = {each: Position(at["next_offset"], at) for each, at in stored[reader.model].items()}
            reader.set_positions(reader.positions | new)
        self.phases |= dict.fromkeys(stored[""], Phase.MOVING)

    def run(self, partitions: set[int], models: list[str]) -> None:
        """These partitions hold no group of these models that belongs elsewhere."""
        for partition in partitions:
            self.phases[partition] = Phase.RUNNING
            self.observations.positions[partition].progress["models"] = sorted(models)

    def read(self, most: int, timeout: float) -> list[tuple[Reader, Fetched]]:
        """Input topics share the wait. Their rows come back through the observations, which then need none."""
        readers = [reader for reader in self.topics.values() if reader.positions]
        fetched = [(reader, reader.read(READINGS_A_RECORD * most, timeout / len(readers))) for reader in readers]
        return [*fetched, (self.observations, self.observations.read(most, 0 if readers else timeout))]

    def start_again(self, partitions: set[int]) -> None:
        """Have these released from memory, and restored anew if they are still this worker's."""
        own = partitions - self.having(Phase.LOST)
        self._lose(own)
        self._gain(own)

    def released(self) -> None:
        """The lost partitions have left memory."""
        self.phases = {each: phase for each, phase in self.phases.items() if phase is not Phase.LOST}
        self.phases |= dict.fromkeys(self._regained, Phase.RESTORING)
        self._regained = set()

    def offsets(self) -> list[TopicPartition]:
        """For the consumer group, where they show as lag. Models that share a topic show the one furthest behind."""
        places = sorted((place for reader in self.readers for place in reader.offsets()), key=lambda at: -at.offset)
        return list({(place.topic, place.partition): place for place in places}.values())

    def close(self) -> None:
        try:
            self.group.close()
        finally:
            for reader in self.readers:
                reader.close()
