"""Where a restored partition goes on. The stored offset goes with the stored state, so it outranks the group's."""

import time
from collections.abc import Iterable
from uuid import uuid4

import structlog

from rvgal_consumer.ingest.inputs import Reader
from rvgal_consumer.ops.checks import selection
from rvgal_consumer.ops.deployment import Deployment
from rvgal_model.errors import RvgalError
from rvgal_schemas.records.checkpoints import Progress, new_progress
from rvgal_schemas.records.latest import Latest

log = structlog.get_logger("rvgal.worker")


def starting_progress(
    deployment: Deployment, reader: Reader, latest: Latest, partitions: Iterable[int], accept_lost_input: bool
) -> dict[int, Progress]:
    """For the reader's partitions that go with these partitions of the observations."""
    topic, wanted, found = deployment.topics[reader.topic], set(partitions), {}
    reader.refresh()
    stored = {each: latest.progress(reader.key(each)) for each in range(topic.partitions)}
    at_first = min((each["partitions"] for each in stored.values() if each), default=topic.partitions)
    for partition, progress in stored.items():
        if partition % deployment.partition_count not in wanted:
            continue
        if progress is None:
            offset = _first_offset(deployment, reader, partition, is_added=partition >= at_first)
            progress = new_progress(next_offset=offset, partitions=at_first, consumer_group="")
            if reader.model:
                progress["run"], progress["last_time"] = uuid4().hex, _start_time(deployment, reader) - 1
        progress["next_offset"] = _still_there(reader, partition, progress, topic.id, accept_lost_input)
        identity = Progress(topic=reader.topic, topic_id=topic.id, consumer_group=deployment.kafka.consumer_group)
        identity["selection"] = selection(deployment.specs[reader.model]) if reader.model else ""
        found[partition] = progress | identity
    return found


def _first_offset(deployment: Deployment, reader: Reader, partition: int, is_added: bool) -> int:
    if not reader.model or (settings := deployment.specs[reader.model].input) is None:
        return 0
    if is_added or settings.start == "beginning":
        return reader.extent(partition)[0]
    if settings.start_milliseconds is None:
        return reader.extent(partition)[1]
    return reader.first_at(partition, max(0, settings.start_milliseconds))


def _start_time(deployment: Deployment, reader: Reader) -> int:
    """What a failover goes by until a message has been read."""
    settings = deployment.specs[reader.model].input
    assert settings
    return int(1000 * time.time()) if settings.start == "end" else max(1, settings.start_milliseconds or 1)


def _still_there(reader: Reader, partition: int, progress: Progress, topic_id: str, accept_lost_input: bool) -> int:
    offset, (first, end) = progress["next_offset"], reader.extent(partition)
    place = f"Partition {partition} of {reader.topic}"
    rest = "; the rows in between will not count." if reader.model else ", then produce the rest again."
    remedy = f"Pass --accept-lost-input to go on from what is there{rest}"
    if progress["topic_id"] not in ("", topic_id):
        problem = f"{place} is not the one that the state was read from: the topic was made anew, or is a mirror."
        remedy = "Its offsets mean something else. Stop the workers and run `rvgal failover`."
        accept_lost_input &= not reader.model  # without ids, rows read again would count twice
    elif first <= offset <= end:
        return offset
    elif offset < first:
        problem = f"{place} lost offsets {offset} to {first - 1} to retention before they were read."
    else:
        problem = f"{place} ends at offset {end}, but {offset} had been reached: it was truncated or made anew."
        first = end if reader.model else first
    if not accept_lost_input:
        raise RvgalError(f"{problem} {remedy}")
    log.error("input was lost", detail=problem)
    return first
