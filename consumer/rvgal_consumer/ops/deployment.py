"""Checks that the topics, and the workers that write to them, are still those that the state belongs with."""

from collections.abc import Iterable

from confluent_kafka import KafkaException

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import REQUEST_SECONDS, KafkaSettings, connected_admin
from rvgal_schemas.kafka.client_errors import is_forbidden
from rvgal_schemas.kafka.log_reader import end_offsets_with
from rvgal_schemas.kafka.topics import check_state_topics_with, require_topics_with
from rvgal_schemas.records.checkpoints import Progress


class Deployment:
    def __init__(self, kafka: KafkaSettings) -> None:
        self.kafka, self._admin = kafka, connected_admin(kafka)
        self.partition_count = check_state_topics_with(self._admin, kafka)
        require_topics_with(self._admin, kafka, kafka.topics.rejected, kafka.topics.effects)

    def reconnect(self) -> None:
        """Only a new connection says why Kafka does not answer, such as a password that has been changed."""
        self._admin = connected_admin(self.kafka)

    def end_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return end_offsets_with(self._admin, topic, partitions)

    def check_topics(self) -> None:
        self._admin.poll(0)  # passes on its log
        self._require_same_count(self.partition_count, check_state_topics_with(self._admin, self.kafka))

    def check_partition_count(self) -> None:
        """Quick enough for every batch: once partitions are added, a known group can arrive as a new one."""
        topic = self.kafka.topics.observations
        self._require_same_count(self.partition_count, require_topics_with(self._admin, self.kafka, topic)[topic])

    def check_stored(self, stored: list[Progress]) -> None:
        """Refuse to take up state that has another partition count, or that another consumer group is keeping."""
        for progress in stored:
            self._require_same_count(progress["partitions"], self.partition_count)
        for group in {progress["consumer_group"] for progress in stored} - {self.kafka.consumer_group}:
            try:
                described = self._admin.describe_consumer_groups([group], request_timeout=REQUEST_SECONDS)
                if described[group].result().members:
                    raise self.second_group(group)
            except KafkaException as error:
                if not is_forbidden(error.args[0]):  # then its next commit gives it away
                    raise

    def second_group(self, group: str) -> RvgalError:
        """Kafka fences workers only within a consumer group, so two groups would both write the same state."""
        return RvgalError(
            f"Workers of the consumer group {group!r} are keeping the state under {self.kafka.topic_prefix!r}, and "
            f"this one's group is {self.kafka.consumer_group!r}. Use one group, or another --topic-prefix."
        )

    def _require_same_count(self, before: int, now: int) -> None:
        if before != now:
            raise RvgalError(
                f"{self.kafka.topics.observations} had {before} partitions when the state was stored, and now has "
                f"{now}. A group's new rows would miss its stored ones. Create topics under a new --topic-prefix "
                "with the count that you want, and produce the data there."
            )
