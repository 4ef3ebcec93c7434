"""Brings newly assigned partitions' state into memory, in slices between polls."""

from collections.abc import Generator, Mapping
from contextlib import closing

import structlog

from rvgal_consumer.ingest.inputs import Inputs
from rvgal_consumer.ops.deployment import Deployment
from rvgal_consumer.ops.failures import Interrupted
from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.storage.state_log import Checkpoints, LogReader
from rvgal_consumer.storage.stored_rows import RowLoader
from rvgal_engine.live_model import LiveModel
from rvgal_engine.snapshot.shares import check_rebuildable, fold_shares
from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.records.checkpoints import SHARE, Progress, Share, read_stored

log = structlog.get_logger("rvgal.worker")

WAIT_SECONDS = 0.02


def fold_fresh_shares(models: Mapping[str, LiveModel], checkpoints: Checkpoints) -> list[Share]:
    """Fold in what other partitions have committed since the last call, and return it."""
    shares: dict[str, list[Share]] = {name: [] for name in models}
    for key in sorted(checkpoints.fresh, key=str):
        if key.model in models and key.partition not in models[key.model].owned:
            shares[key.model].append(read_stored(SHARE, key, checkpoints.latest[key]))
    checkpoints.fresh.clear()
    for name, own in shares.items():
        fold_shares(models[name], own)
    return [share for own in shares.values() for share in own]


def restore(
    deployment: Deployment,
    options: WorkerOptions,
    models: Mapping[str, LiveModel],
    inputs: Inputs,
    checkpoints: Checkpoints,
    partitions: set[int],
) -> Generator[None, None, dict[int, int]]:
    """Returns the input offset at which each partition goes on."""
    kafka = deployment.kafka
    # 1. Wait for earlier owners' transactions, and only then look where the state ends.
    while (group_offsets := inputs.group.committed(partitions)) is None:
        yield
    ends = deployment.end_offsets(kafka.topics.groups, partitions)
    checkpoints_end = deployment.end_offsets(kafka.topics.posteriors, [0])
    # 2. Read the checkpoints, and refuse early if they do not suit this worker.
    while not checkpoints.has_passed(checkpoints_end):
        checkpoints.follow(WAIT_SECONDS)
        yield
    stored = {partition: checkpoints.progress(partition) for partition in sorted(partitions)}
    deployment.check_stored([progress for progress in stored.values() if progress])
    offsets = {}
    for partition, progress in stored.items():
        offsets[partition] = _starting_offset(kafka, partition, progress, inputs.extent(partition), options)
        if progress and group_offsets[partition] != progress["next_offset"]:
            log.warning("the group's offset was reset or has expired; using the stored one", partition=partition)
    checkpoints.refresh_shares()
    for name in sorted({key.model for key in checkpoints.fresh} - models.keys()):
        log.warning("state is stored for a model that this worker has no file for", model=name)
    rebuilt = set()
    for share in fold_fresh_shares(models, checkpoints):
        check_rebuildable(models[share["model"]].spec, share, options.rebuild)
        if share["partition"] in partitions and share["fingerprint"] != models[share["model"]].spec.fingerprint:
            rebuilt.add(share["model"])
    for name in sorted(rebuilt):
        log.info("rebuilding from the kept rows, as the model file has changed", model=name)
    # 3. Read the rows, and hold them against the checkpoints' counts.
    loader = RowLoader(models)
    if any(ends.values()):
        with closing(LogReader(kafka, kafka.topics.groups, partitions)) as reader:
            while not reader.has_passed(ends):
                loader.load(reader.poll(WAIT_SECONDS))
                yield
    try:
        loader.finish(partitions)
    except RvgalError:
        # A worker that was paused past its session may have read a new owner's rows, and not yet know.
        if deployment.end_offsets(kafka.topics.groups, partitions) != ends:
            raise Interrupted("the state changed while it was being restored") from None
        raise
    log.info("restored", partitions=sorted(partitions), records=loader.records)
    return offsets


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
