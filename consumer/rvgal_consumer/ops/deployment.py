"""The topics as a worker finds them, and checks that they stay those that its state belongs with."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from rvgal_consumer.ops.failures import Interrupted
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.spec import ModelSpec
from rvgal_schemas.kafka.client import REQUEST_SECONDS, KafkaSettings, connected_admin
from rvgal_schemas.kafka.client_errors import is_forbidden, request_failure
from rvgal_schemas.kafka.log_reader import end_offsets_with
from rvgal_schemas.kafka.topic_ids import describe_topics
from rvgal_schemas.kafka.topics import (
    MAX_MESSAGE_BYTES,
    MORE_PARTITIONS,
    is_in_process,
    no_such_topic,
    partition_counts,
    require_topics_with,
    topic_settings,
)
from rvgal_schemas.records.checkpoints import Progress
from rvgal_schemas.records.keys import Key, progress_key

KAFKA_MESSAGE_BYTES = 1_048_588  # the brokers' default, assumed where the setting may not be seen
_FRAMING_BYTES = 10_000  # a key, headers and the record batch around them


class Topic(NamedTuple):
    id: str
    partitions: int
    allowed: frozenset[str] | None = None  # what this user may do, if the brokers say


def topic_partitions(kafka: KafkaSettings, name: str) -> int:
    """Of a topic that is not rvgal's."""
    admin = connected_admin(kafka)
    if not (counts := partition_counts(admin, name)):
        raise _no_input_topic(admin, kafka, name)
    return counts[name]


def _no_input_topic(admin: AdminClient, kafka: KafkaSettings, name: str) -> RvgalError:
    hint = suggest(name, admin.list_topics(timeout=REQUEST_SECONDS).topics) or " Check the name of the input topic."
    return RvgalError(f"Kafka at {kafka.bootstrap_servers} has no topic {name}.{hint}")


class Deployment:
    def __init__(self, kafka: KafkaSettings, specs: Mapping[str, ModelSpec], also: Iterable[str] = ()) -> None:
        self.kafka, self.specs, self.admin = kafka, specs, connected_admin(kafka)
        self.input_topics = {name: spec.input.topic for name, spec in specs.items() if spec.input}
        own = [name for name in kafka.topics if name != kafka.topics.sources]
        self._in_process = is_in_process(self.admin, kafka.topics.groups)
        self.topics = self._describe(list(dict.fromkeys([*own, *self.input_topics.values(), *also])), with_rights=True)
        self.partition_count = self.topics[kafka.topics.observations].partitions
        self.room = {name: self._largest_message(name) - _FRAMING_BYTES for name in own}  # for a value, in bytes

    def _describe(self, names: list[str], with_rights: bool = False) -> dict[str, Topic]:
        if self._in_process:
            return {name: Topic("", n) for name, n in require_topics_with(self.admin, self.kafka, *names).items()}
        found = {}
        for name, answer in describe_topics(self.admin, names, with_rights).items():
            try:
                topic = answer.result()
            except KafkaException as error:
                if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                    raise request_failure(f"Cannot look up the topic {name}", error) from None
            else:
                rights = frozenset(each.name for each in topic.authorized_operations or ()) or None
                found[name] = Topic(str(topic.topic_id), len(topic.partitions), rights)
        if missing := [name for name in names if name not in found]:
            if own := [name for name in missing if name in self.kafka.topics]:
                raise no_such_topic(self.kafka, own)
            raise _no_input_topic(self.admin, self.kafka, missing[0])
        return found

    def settings(self, topic: str) -> dict[str, str]:
        """Empty where they cannot be seen."""
        return {} if self._in_process else topic_settings(self.admin, topic)

    def _largest_message(self, topic: str) -> int:
        return min(int(self.settings(topic).get("max.message.bytes", KAFKA_MESSAGE_BYTES)), MAX_MESSAGE_BYTES)

    def may(self, operation: str, topic: str) -> bool:
        allowed = self.topics[topic].allowed
        return allowed is None or operation in allowed

    def reconnect(self) -> None:
        """Only a new connection says why Kafka does not answer, such as a password that has been changed."""
        self.admin = connected_admin(self.kafka)

    def end_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return end_offsets_with(self.admin, topic, partitions)

    def input_ends(self) -> dict[Key, int]:
        """Where everything that the workers read ends now, under the keys of its progress."""
        return {
            progress_key(partition, model): end
            for model, topic in [*self.input_topics.items(), ("", self.kafka.topics.observations)]
            for partition, end in self.end_offsets(topic, range(self.topics[topic].partitions)).items()
        }

    def check_identity(self) -> None:
        """Quick enough for every commit. A topic's name does not identify it, and offsets belong to one topic."""
        self.admin.poll(0)  # passes on its log
        topics, grown = self.kafka.topics, []
        for name, now in self._describe(list(self.topics)).items():
            before, self.topics[name] = self.topics[name], now._replace(allowed=self.topics[name].allowed)
            if now.id != before.id and name in (topics.groups, topics.posteriors):
                raise RvgalError(
                    f"{name} was deleted and created again while this worker ran, so the stored state is gone. Before "
                    "retention removes the input, `rvgal restore --replace` a backup; or delete both "
                    f"{topics.groups} and {topics.posteriors} and run `rvgal topics create`, to read it all again."
                )
            if name == topics.observations:
                self.require_same_count(before.partitions, now.partitions)
            if now[:2] != before[:2] and name not in (topics.rejected, topics.effects):
                grown.append(name)
        if grown:
            raise Interrupted(f"{grown[0]} has more partitions, or was made anew")  # the restore finds out which

    def members(self, group: str) -> int | None:
        """How many workers a consumer group has, or None if this user may not see."""
        try:
            described = self.admin.describe_consumer_groups([group], request_timeout=REQUEST_SECONDS)
            return len(described[group].result().members)
        except KafkaException as error:
            if error.args[0].code() == KafkaError.GROUP_ID_NOT_FOUND:
                return 0
            if is_forbidden(error.args[0]):
                return None
            raise

    def check_stored(self, stored: list[Progress]) -> None:
        """Refuse to take up state that has another partition count, or that another consumer group is keeping."""
        for progress in stored:
            self.require_same_count(progress["partitions"], self.partition_count)
        for group in {progress["consumer_group"] for progress in stored} - {self.kafka.consumer_group}:
            if self.members(group):  # if they cannot be seen, their next commit gives them away
                raise self.second_group(group)

    def second_group(self, group: str) -> RvgalError:
        """Kafka fences workers only within a consumer group, so two groups would both write the same state."""
        return RvgalError(
            f"Workers of the consumer group {group!r} are keeping the state under {self.kafka.topic_prefix!r}, and "
            f"this one's group is {self.kafka.consumer_group!r}. Use one group, or another --topic-prefix."
        )

    def require_same_count(self, before: int, now: int) -> None:
        if before != now:
            raise RvgalError(
                f"{self.kafka.topics.observations} had {before} partitions when the state was stored, and now has "
                f"{now}. A group's new rows would miss its stored ones. {MORE_PARTITIONS}"
            )
