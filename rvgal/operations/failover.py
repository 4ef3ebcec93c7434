"""Finds, in a topic that has taken another's place, where the stored state left off."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from uuid import uuid4

from rvgal.live import Published
from rvgal.operations.stopped import require_stopped
from rvgal_consumer.ingest.inputs import Reader, message_hash
from rvgal_consumer.ops.deployment import Deployment
from rvgal_model.errors import RvgalError
from rvgal_model.spec import ModelSpec
from rvgal_producer.delivery import Delivery
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.records.checkpoints import PROGRESS, Progress
from rvgal_schemas.records.keys import InputKey, Key, ProgressKey


@dataclass(frozen=True)
class Change:
    topic: str
    partition: int
    offset: int
    reason: str


def fail_over(kafka: KafkaSettings, specs: Mapping[str, ModelSpec], unmatched: str | None) -> list[Change]:
    """`unmatched` is "read" or "skip": what to do with older messages where the last one read is not found."""
    latest = Published(kafka).latest
    stored = {key: at for key in latest if isinstance(key, ProgressKey | InputKey) and (at := latest.progress(key))}
    renamed = {name: spec.input.topic for name, spec in specs.items() if spec.input}
    names = {
        key: renamed.get(key.model, at["topic"]) if isinstance(key, InputKey) else kafka.topics.observations
        for key, at in stored.items()
    }
    deployment = Deployment(kafka, {}, also=set(names.values()))
    require_stopped(deployment, latest)
    deployment.check_stored([at for key, at in stored.items() if isinstance(key, ProgressKey)])
    changes, updated = [], dict[Key, Progress]()
    for key, at in sorted(stored.items(), key=lambda item: (isinstance(item[0], ProgressKey), item[0].partition)):
        topic = deployment.topics[names[key]]
        updated[key] = at | Progress(topic=names[key], topic_id=topic.id)
        if at["topic_id"] != topic.id and key.partition < topic.partitions:
            changes.append(_locate(kafka, names[key], key, at, unmatched))
            updated[key]["next_offset"] = changes[-1].offset
            if isinstance(key, InputKey):  # a run's offsets belong to one topic
                updated[key] |= Progress(run=uuid4().hex, ended_runs=at["ended_runs"] | {at["run"]: at["next_offset"]})
    with closing(Delivery(kafka)) as delivery:
        for name, at in updated.items() if changes else ():
            delivery.put(kafka.topics.posteriors, name.encode(), PROGRESS.encode(at), 0)
        delivery.flush()
    return changes


def _locate(
    kafka: KafkaSettings, topic: str, key: ProgressKey | InputKey, at: Progress, unmatched: str | None
) -> Change:
    partition, has_read = key.partition, at["next_offset"] > 0 or at["last_time"] > 0
    with closing(Reader(kafka, topic)) as reader:
        first, end = reader.extent(partition)
        same_time, later = (reader.first_at(partition, max(0, at["last_time"] + step)) for step in (0, 1))
    if not has_read or (first == end and at["topic_id"] and not at["last_hash"]):
        return Change(topic, partition, first, "nothing in it has been read")
    matches, alike = [], 0
    for message in read_to_end(kafka, topic, [partition], starts={partition: same_time}) if at["last_hash"] else ():
        if message.timestamp()[1] == at["last_time"]:
            alike += 1
            if message_hash(message) == at["last_hash"]:
                matches.append((message.offset() or 0) + 1)
                if alike == at["last_count"]:
                    matches = matches[-1:]
                    break
    # An observation that is read again replaces itself. A message of an input topic may not.
    if len(matches) == 1 or (matches and isinstance(key, ProgressKey)):
        return Change(topic, partition, matches[0], "after the last message read")
    # A mirror may be catching up, or stamp its messages anew. Where rows would then count twice, the user must say.
    may_repeat = isinstance(key, InputKey) and bool(at["last_hash"])
    if later == first < end and at["last_time"] >= 0 and not may_repeat:
        return Change(topic, partition, first, "all of it is new")
    if unmatched == "read":
        return Change(topic, partition, first, "all is read, as asked")
    if unmatched == "skip" and may_repeat and later in (first, end):
        raise RvgalError(
            f"Partition {partition} of {topic} does not hold both older and later messages than the last one read, so "
            "its timestamps do not show where to go on. Nothing has been changed. Let the mirror catch up; or "
            "`rvgal retire` the model, to read the topic afresh."
        )
    if unmatched == "skip" and at["last_time"] >= 0:
        return Change(topic, partition, later, f"{later - first:,} older offsets are skipped, as asked")
    raise RvgalError(
        f"The last message that was read from partition {partition} cannot be told among those of {topic}. Nothing has "
        "been changed. If it is a mirror, let it catch up. If it holds only other data, pass --unmatched read. If a "
        "mirror stays behind, pass --unmatched skip to go on from the first later timestamp. State from a release "
        "that kept no timestamp allows only read, under which observations that come again count once."
    )
