"""Where the state topics end, asked again and again. Having read that far, a copy is as fresh as the question."""

import time
from collections import deque
from contextlib import suppress
from threading import Event, Thread
from typing import NamedTuple

import structlog
from confluent_kafka import KafkaException

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import KafkaSettings, connected_admin
from rvgal_schemas.kafka.client_errors import describe_error
from rvgal_schemas.kafka.log_reader import end_offsets_with
from rvgal_schemas.kafka.topic_ids import describe_topics
from rvgal_schemas.kafka.topics import require_topics_with

log = structlog.get_logger("rvgal.serve")

EVERY_SECONDS = 0.5
MOST_WAITING = 7200  # a copy that is further behind is said to be staler than it is


class Ends(NamedTuple):
    asked_at: float  # on the monotonic clock
    posteriors: dict[int, int]
    groups: dict[int, int]


class EndWatch:
    """A thread of its own, since in an outage each question takes seconds to fail."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self._kafka, self.admin, self._closed = kafka, connected_admin(kafka), Event()
        self._names = [kafka.topics.posteriors, kafka.topics.groups]
        self.partitions = range(require_topics_with(self.admin, kafka, *self._names)[kafka.topics.groups])
        self._identity = self._identify()
        self.waiting: deque[Ends] = deque(maxlen=MOST_WAITING)
        self.replaced = False  # the topics are no longer those that were being read
        Thread(target=self._run, daemon=True).start()

    def _identify(self) -> list[tuple[str, int]]:
        answers = describe_topics(self.admin, self._names)
        topics = [answers[name].result() for name in self._names]
        return [(str(topic.topic_id), len(topic.partitions)) for topic in topics]

    def vouches(self) -> bool:
        """Whether Kafka says now that the topics are the same. A reader passes from an old topic to a new unawares."""
        with suppress(KafkaException):
            return self._are_the_same()
        return False

    def _are_the_same(self) -> bool:
        if self._identify() != self._identity:
            self.replaced = True
        return not self.replaced

    def _run(self) -> None:
        failing = False
        while not self.replaced:
            try:
                self._ask()
            except (KafkaException, RvgalError) as error:
                if not failing and not self._closed.is_set():
                    cause = describe_error(error) if isinstance(error, KafkaException) else str(error)
                    log.warning("the state topics cannot be reached; answers grow stale", cause=cause)
                failing = True
            else:
                if failing:
                    log.info("the state topics can be reached again")
                failing = False
            self.admin.poll(0)  # passes on its log
            if self._closed.wait(EVERY_SECONDS):
                return

    def _ask(self) -> None:
        asked_at, topics = time.monotonic(), self._kafka.topics
        if not self._are_the_same():
            return
        posteriors = end_offsets_with(self.admin, topics.posteriors, [0])
        self.waiting.append(Ends(asked_at, posteriors, end_offsets_with(self.admin, topics.groups, self.partitions)))

    def close(self) -> None:
        self._closed.set()
