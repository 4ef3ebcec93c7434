"""Brings newly assigned partitions' state into memory, in slices between polls."""

from collections.abc import Generator, Mapping
from contextlib import closing

import structlog

from rvgal_consumer.inputs import Inputs
from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.state.live_model import LiveModel
from rvgal_consumer.state.shares import check_rebuildable, fold_shares
from rvgal_consumer.state_log import Checkpoints, LogReader
from rvgal_consumer.stored_rows import RowLoader
from rvgal_schemas.checkpoints import SHARE, Progress, Share, read_stored
from rvgal_schemas.client import KafkaSettings
from rvgal_schemas.errors import RvgalError
from rvgal_schemas.log_reader import end_offsets

log = structlog.get_logger("rvgal.worker")

WAIT_SECONDS = 0.02


def fold_fresh_shares(models: Mapping[str, LiveModel], checkpoints: Checkpoints) -> list[Share]:
    """Fold in what other partitions have committed since the last call, and return it."""
    shares: dict[str, list[Share]] = {name: [] for name in models}
    for key in sorted(checkpoints.fresh):
        _, partition, name, _ = key.split("/", 3)
        if name in models and int(partition) not in models[name].owned:
            shares[name].append(read_stored(SHARE, key, checkpoints.latest[key]))
    checkpoints.fresh.clear()
    for name, own in shares.items():
        fold_shares(models[name], own)
    return [share for own in shares.values() for share in own]


def restore(
    kafka: KafkaSettings,
    options: WorkerOptions,
    models: Mapping[str, LiveModel],
    inputs: Inputs,
    checkpoints: Checkpoints,
    partitions: set[int],
    partition_count: int,
) -> Generator[None, None, dict[int, int]]:
    """Returns the input offset at which each partition goes on."""
    # 1. Wait for earlier owners' transactions, and only then look where the state ends.
    group_offsets = inputs.await_pending_commits(partitions)
    ends = end_offsets(kafka, kafka.topics.groups, partitions)
    checkpoints_end = end_offsets(kafka, kafka.topics.posteriors, [0])
    # 2. Read the checkpoints, and refuse early if they do not suit this worker.
    while not checkpoints.has_passed(checkpoints_end):
        checkpoints.follow(WAIT_SECONDS)
        yield
    offsets = {}
    for partition in sorted(partitions):
        progress = checkpoints.progress(partition)
        _check_partition_count(kafka, progress, partition_count)
        offsets[partition] = _starting_offset(kafka, partition, progress, inputs.extent(partition), options)
        if progress and group_offsets[partition] != progress["next_offset"]:
            log.warning("the group's offset was reset or has expired; using the stored one", partition=partition)
    checkpoints.fresh = {key for key in checkpoints.latest if key.startswith("share/")}
    for name in sorted({key.split("/")[2] for key in checkpoints.fresh} - models.keys()):
        log.warning("state is stored for a model that this worker has no file for", model=name)
    for share in fold_fresh_shares(models, checkpoints):
        check_rebuildable(models[share["model"]].spec, share, options.rebuild)
    # 3. Read the rows, and hold them against the checkpoints' counts.
    loader = RowLoader(models)
    if any(ends.values()):
        with closing(LogReader(kafka, kafka.topics.groups, partitions)) as reader:
            while not reader.has_passed(ends):
                loader.load(reader.poll(WAIT_SECONDS))
                yield
    loader.finish(partitions)
    log.info("restored", partitions=sorted(partitions), records=loader.records)
    return offsets


def _check_partition_count(kafka: KafkaSettings, progress: Progress | None, count: int) -> None:
    if progress and progress["partitions"] != count:
        raise RvgalError(
            f"{kafka.topics.observations} had {progress['partitions']} partitions when the state was stored, and now "
            f"has {count}. A group's new rows would miss its stored ones. Create topics under a new --topic-prefix "
            "with the count that you want, and produce the data there."
        )


def _starting_offset(
    kafka: KafkaSettings, partition: int, progress: Progress | None, extent: tuple[int, int], options: WorkerOptions
) -> int:
    """The stored offset goes with the stored state, so it outranks the consumer group's."""
    offset, (first, end) = progress["next_offset"] if progress else 0, extent
    if first <= offset <= end:
        return offset
    place = f"Partition {partition} of {kafka.topics.observations}"
    if offset < first:
        problem = f"{place} lost offsets {offset} to {first - 1} to retention before they were read."
    else:
        problem = f"{place} ends at offset {end}, but {offset} had been reached: it was truncated or made anew."
    if not options.accept_lost_input:
        raise RvgalError(
            f"{problem} Pass --accept-lost-input to go on from what is there, then produce the rest again."
        )
    log.error("input was lost", detail=problem)
    return first
