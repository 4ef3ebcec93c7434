"""Puts a backup into a deployment's topics: the same ones, a mirror's, or new ones with any partition count."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from uuid import uuid4

from rvgal.live import Published
from rvgal.operations.backup_file import BackupFile, Stored
from rvgal.operations.stopped import require_stopped
from rvgal_consumer.ingest.inputs import Reader
from rvgal_consumer.ops.deployment import Deployment
from rvgal_model.errors import RvgalError
from rvgal_producer.delivery import Delivery
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.kafka.topics import check_state_topics, create_topics
from rvgal_schemas.records.checkpoints import PROGRESS, Progress, new_progress
from rvgal_schemas.records.keys import InputKey, Key, ProgressKey, parse_key
from rvgal_schemas.records.latest import Latest, in_parts
from rvgal_schemas.records.moves import MOVE


@dataclass(frozen=True)
class Restored:
    models: set[str]
    partitions: int
    needs_failover: bool  # the observations topic is neither the backup's own nor an empty one


def restore_backup(kafka: KafkaSettings, file: BackupFile, partitions: int | None, replace: bool) -> Restored:
    topics, latest = kafka.topics, Latest()
    for each in file.read("posteriors"):
        latest.take(each.key(), each.value())
    stored = {key: at for key in latest if isinstance(key, ProgressKey | InputKey) and (at := latest.progress(key))}
    before = next((at["partitions"] for key, at in stored.items() if isinstance(key, ProgressKey)), None)
    if before is None:
        raise RvgalError("The backup holds no state: no worker had run. There is nothing to restore.")
    # 1. Refuse what cannot be done, before anything is written.
    create_topics(kafka, partitions, usual=before)
    count, deployment = check_state_topics(kafka), Deployment(kafka, {})
    require_stopped(deployment, Published(kafka).latest)
    present = {topic: _live_keys(kafka, topic) for topic in (topics.posteriors, topics.groups, topics.sources)}
    if (present[topics.posteriors] or present[topics.groups]) and not replace:
        raise RvgalError(f"{kafka.topic_prefix!r} holds state already. Choose a new --topic-prefix, or pass --replace.")
    with closing(Reader(kafka, topics.observations)) as reader:
        extents = [reader.extent(partition) for partition in range(count)]
    topic_id = deployment.topics[topics.observations].id
    is_own = any((at["topic_id"] or None) == topic_id for at in stored.values())
    is_new = not is_own and all(first == end for first, end in extents)
    rows: Iterable[Stored] = (
        each for each in file.read("groups") if not isinstance(parse_key(each.key()), ProgressKey)
    )
    unread = file.read("observations")
    if count != before:
        _require_movable(file, topics.observations, is_new, count < before)
        from rvgal.operations.repartitioning import repartition, unread_at_home  # loads torch

        rows, unread = repartition(latest, file, count), unread_at_home(latest, unread, before, count)
    # 2. Write the rows, the input that was waiting, and last the checkpoints. No worker accepts a part of that.
    progress = _progress(kafka, stored, count, is_repartitioned=count != before)
    for key, at in progress.items() if is_new else ():
        if isinstance(key, ProgressKey):
            at |= Progress(topic_id=topic_id, next_offset=extents[key.partition][1], last_time=-1, last_hash="")
    with closing(Delivery(kafka)) as delivery:
        for topic, keys in present.items():
            for partition, name in keys:
                delivery.put(topic, name, None, partition)
        for key, at in progress.items():
            if isinstance(key, ProgressKey):
                delivery.put(
                    topics.groups, key.encode(), PROGRESS.encode(new_progress(**at | {"commit": "-"})), key.partition
                )
        delivery.flush()
        for topic, messages in ((topics.groups, rows), (topics.sources, file.read("sources"))):
            for each in messages:
                delivery.put(topic, each.key(), each.value(), each.place)
        for each in unread if is_new else ():
            extras = {"timestamp": max(each.time, 0), "headers": each.headers}
            delivery.put(topics.observations, each.key(), each.value(), each.place, **extras)
        for key, at in progress.items():
            if isinstance(key, ProgressKey):
                delivery.put(topics.groups, key.encode(), PROGRESS.encode(at), key.partition)
        delivery.flush()
        for key, value in _checkpoints(latest, progress):
            for part_key, part in in_parts(key, value, deployment.room[topics.posteriors]):
                delivery.put(topics.posteriors, part_key.encode(), part, 0)
        delivery.flush()
    needs_failover = not (is_own or is_new) and any(at["topic_id"] for at in stored.values())
    return Restored(latest.models(), count, needs_failover)


def _live_keys(kafka: KafkaSettings, topic: str) -> list[tuple[int, bytes]]:
    latest = {
        (each.partition() or 0, each.key() or b""): each.value() is not None for each in read_to_end(kafka, topic)
    }
    return [place for place, is_live in latest.items() if is_live]


def _require_movable(file: BackupFile, topic: str, is_new: bool, is_shrinking: bool) -> None:
    if not is_new:
        raise RvgalError(f"{topic} holds records already. For another partition count, restore before any are sent.")
    # Two partitions' records cannot be put into one in their true order.
    if is_shrinking and not all((each.value() or b"").startswith(MOVE.header) for each in file.read("observations")):
        raise RvgalError("For fewer partitions, take the backup once the workers have read all the observations.")


def _progress(
    kafka: KafkaSettings, stored: dict[ProgressKey | InputKey, Progress], count: int, is_repartitioned: bool
) -> dict[Key, Progress]:
    """Input topics first, as in a worker's transaction."""
    progress, common = dict[Key, Progress](), Progress(consumer_group=kafka.consumer_group)
    for key, at in stored.items():
        if isinstance(key, InputKey):  # whatever its run moved after the backup is now read again
            ended = at["ended_runs"] | {at["run"]: at["next_offset"]}
            progress[key] = at | common | Progress(run=uuid4().hex, ended_runs=ended)
    for key in map(ProgressKey, range(count)):
        own = None if is_repartitioned else stored.get(key)
        at = own or new_progress(next_offset=0, partitions=count, consumer_group="")
        progress[key] = at | common | Progress(topic=kafka.topics.observations, commit=uuid4().hex[:16])
    return progress


def _checkpoints(latest: Latest, progress: dict[Key, Progress]) -> Iterator[tuple[Key, bytes]]:
    yield from ((key, value) for key, value in latest.items() if not isinstance(key, ProgressKey | InputKey))
    yield from ((key, PROGRESS.encode(at)) for key, at in progress.items())
