"""Creating the topics, and refusing ones that would lose state."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType
from confluent_kafka.cimpl import NewTopic

from rvgal_model.errors import RvgalError, suggest
from rvgal_schemas.kafka.client import REQUEST_SECONDS, KafkaSettings, connected_admin, describe_error
from rvgal_schemas.kafka.client_errors import is_forbidden, request_failure
from rvgal_schemas.kafka.topic_names import MAX_MESSAGE_BYTES as MAX_MESSAGE_BYTES
from rvgal_schemas.kafka.topic_names import Topics as Topics

DEFAULT_PARTITIONS = 6
MAX_PARTITIONS = 1024
MORE_PARTITIONS = "For another count, `rvgal backup`, then `rvgal restore --partitions` under a new --topic-prefix."

_DELETE = {"cleanup.policy": "delete"}
_COMPACT = {"cleanup.policy": "compact"}
_LARGE = {"max.message.bytes": str(MAX_MESSAGE_BYTES)}
# Without a deadline a quiet log is never compacted, and withdrawn rows stay on disk.
_ERASED_DAILY = {"max.compaction.lag.ms": str(24 * 3600 * 1000), "segment.bytes": str(128 * 2**20)}
# Readers scan the whole topic, and only closed segments are compacted. A segment must hold the largest message.
_KEPT_SHORT = {"segment.bytes": str(2 * MAX_MESSAGE_BYTES), "segment.ms": "60000", "min.cleanable.dirty.ratio": "0.1"}


@dataclass(frozen=True)
class _Layout:
    partitions: int
    config: dict[str, str]


def _layouts(topics: Topics, partitions: int) -> dict[str, _Layout]:
    return {
        topics.observations: _Layout(partitions, _DELETE),
        topics.groups: _Layout(partitions, _COMPACT | _LARGE | _ERASED_DAILY),
        topics.posteriors: _Layout(1, _COMPACT | _LARGE | _KEPT_SHORT),
        topics.rejected: _Layout(1, _DELETE | _LARGE),
        topics.effects: _Layout(partitions, _DELETE | _LARGE),
        topics.sources: _Layout(1, _COMPACT),
    }


def create_topics(
    settings: KafkaSettings,
    partitions: int | None = None,
    replication_factor: int | None = None,
    config: Sequence[str] = (),
    usual: int = DEFAULT_PARTITIONS,
) -> dict[str, int]:
    """Create the topics that are missing, and return every topic's partition count.

    With no `partitions`, follow the topics that exist, or else `usual`. With no `replication_factor`, the brokers'.
    Each of `config` is NAME=VALUE for every topic, or ROLE:NAME=VALUE for one. An empty value is the brokers' own.
    """
    if partitions is not None and not 1 <= partitions <= MAX_PARTITIONS:
        raise RvgalError(f"The number of partitions must be from 1 to {MAX_PARTITIONS}.")
    topics = settings.topics
    overrides = parse_overrides(topics, config)
    admin = connected_admin(settings)
    existing = partition_counts(admin, *topics)
    count = partitions or existing.get(topics.groups) or existing.get(topics.observations) or usual
    _require_count(topics, existing, count)
    missing = [
        NewTopic(
            name, layout.partitions, replication_factor or -1, config=_without_empty(layout.config | overrides[name])
        )
        for name, layout in _layouts(topics, count).items()
        if name not in existing
    ]
    for name, created in (admin.create_topics(missing, request_timeout=30) if missing else {}).items():
        try:
            created.result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:  # another process was quicker
                raise RvgalError(f"Cannot create the topic {name}. {describe_error(error)}") from None
    counts = _await_topics(admin, topics)
    _require_count(topics, counts, count)
    return counts


def parse_overrides(topics: Topics, config: Sequence[str]) -> dict[str, dict[str, str]]:
    """Each topic's settings by its full name. One that names its topic beats one that does not."""
    roles, overrides = vars(topics), {name: dict[str, str]() for name in topics}
    for entry in sorted(config, key=lambda entry: ":" in entry.partition("=")[0]):
        target, equals, value = entry.partition("=")
        role, _, setting = target.strip().rpartition(":")
        if not (equals and setting):
            raise RvgalError(f"Write the topic setting {entry!r} as NAME=VALUE or TOPIC:NAME=VALUE.")
        if role and role not in roles:
            raise RvgalError(f"{role!r} in {entry!r} must be one of {', '.join(roles)}.{suggest(role, roles)}")
        for name in [roles[role]] if role else topics:
            overrides[name][setting] = value.strip()
    return overrides


def _without_empty(config: dict[str, str]) -> dict[str, str]:
    return {name: value for name, value in config.items() if value}


def require_topics(settings: KafkaSettings, *names: str) -> dict[str, int]:
    """Return the partition count of each topic, given by its full name."""
    return require_topics_with(connected_admin(settings), settings, *names)


def check_state_topics(settings: KafkaSettings) -> int:
    """Return the number of input partitions, having checked that a worker's state is safe in these topics."""
    admin = connected_admin(settings)
    topics = settings.topics
    counts = require_topics_with(admin, settings, topics.observations, topics.groups, topics.posteriors)
    require_aligned(topics, counts)
    if not is_in_process(admin, topics.groups):
        for name in (topics.groups, topics.posteriors):
            require_compacted(name, topic_settings(admin, name, needed=True))
        require_uncompacted(topics.observations, topic_settings(admin, topics.observations))
    return counts[topics.observations]


def require_aligned(topics: Topics, counts: dict[str, int]) -> None:
    if counts[topics.observations] != counts[topics.groups]:
        raise RvgalError(
            f"{topics.observations} has {counts[topics.observations]} partitions but {topics.groups} has "
            f"{counts[topics.groups]}. Adding partitions sends a group's new rows away from its stored ones. "
            + MORE_PARTITIONS
        )


def is_in_process(admin: AdminClient, topic: str) -> bool:
    """librdkafka's in-process cluster has no topic settings to describe."""
    try:
        return str(admin.list_topics(topic, timeout=REQUEST_SECONDS).cluster_id).startswith("mockCluster")
    except KafkaException as error:
        raise request_failure(f"Cannot look up the topic {topic}", error) from None


def topic_settings(admin: AdminClient, name: str, *, needed: bool = False) -> dict[str, str]:
    """Empty if this user may not see them, unless they are needed."""
    resource = ConfigResource(ResourceType.TOPIC, name)
    try:
        config = admin.describe_configs([resource], request_timeout=REQUEST_SECONDS)[resource].result()
    except KafkaException as error:
        if is_forbidden(error.args[0]) and not needed:
            return {}
        raise request_failure(f"Cannot read the settings of {name} (DescribeConfigs)", error) from None
    return {setting: entry.value for setting, entry in config.items()}


def alter_command(topic: str, setting: str) -> str:
    return f"Run: kafka-configs.sh --bootstrap-server HOST:PORT --alter --topic {topic} --add-config {setting}"


def require_compacted(name: str, settings: dict[str, str]) -> None:
    if (policy := settings["cleanup.policy"]) != "compact":
        raise RvgalError(
            f"{name} has cleanup.policy={policy}, so retention would delete the workers' state. "
            + alter_command(name, "cleanup.policy=compact")
        )


def require_uncompacted(name: str, settings: dict[str, str]) -> None:
    if "compact" in (policy := settings.get("cleanup.policy", "")):
        raise RvgalError(
            f"{name} has cleanup.policy={policy}, so Kafka keeps only the last record of each group. "
            f"{alter_command(name, 'cleanup.policy=delete')} and then produce again whatever had not been read."
        )


def _require_count(topics: Topics, counts: dict[str, int], wanted: int) -> None:
    for name in (topics.observations, topics.groups):
        if counts.get(name, wanted) != wanted:
            raise RvgalError(
                f"{name} already has {counts[name]} partitions, not {wanted}. The count cannot change, because it "
                f"decides where each group's rows are kept. {MORE_PARTITIONS}"
            )


def require_topics_with(admin: AdminClient, settings: KafkaSettings, *names: str) -> dict[str, int]:
    """As `require_topics`, on a connection that is already open."""
    counts = partition_counts(admin, *names)
    if missing := [name for name in names if name not in counts]:
        raise no_such_topic(settings, missing)
    return counts


def no_such_topic(settings: KafkaSettings, names: list[str]) -> RvgalError:
    return RvgalError(
        f"Kafka at {settings.bootstrap_servers} has no topic {', '.join(names)}. "
        "Check --topic-prefix, or run `rvgal topics create`."
    )


def _await_topics(admin: AdminClient, topics: Topics) -> dict[str, int]:
    """The controller acknowledges a topic before the brokers have heard of it."""
    deadline = time.monotonic() + REQUEST_SECONDS
    while len(counts := partition_counts(admin, *topics)) < len(list(topics)):
        if time.monotonic() > deadline:
            raise RvgalError("The topics were created, but the brokers do not list them yet. Run the command again.")
        time.sleep(0.05)
    return counts


def partition_counts(admin: AdminClient, *names: str) -> dict[str, int]:
    """Ask by name: a listing of all topics leaves out the forbidden ones, which would then seem missing."""
    counts = {}
    for name in names:
        try:
            topic = admin.list_topics(name, timeout=REQUEST_SECONDS).topics[name]
        except KafkaException as error:
            raise request_failure(f"Cannot look up the topic {name}", error) from None
        if topic.partitions:
            counts[name] = len(topic.partitions)
        elif topic.error and topic.error.code() not in (
            KafkaError.UNKNOWN_TOPIC_OR_PART,
            KafkaError.LEADER_NOT_AVAILABLE,
        ):
            raise request_failure(f"Cannot look up the topic {name}", topic.error)
    return counts
