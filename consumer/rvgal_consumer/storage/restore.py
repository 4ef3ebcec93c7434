"""Brings newly assigned partitions' state into memory, in slices between polls."""

from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing

import structlog
from confluent_kafka import Message

from rvgal_consumer.ingest.inputs import Inputs
from rvgal_consumer.ingest.intake import Intake
from rvgal_consumer.ops.checks import enforce, state_checks
from rvgal_consumer.ops.deployment import Deployment
from rvgal_consumer.ops.failures import Interrupted
from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.storage.positions import starting_progress
from rvgal_consumer.storage.state_log import Checkpoints, LogReader
from rvgal_consumer.storage.stored_rows import RowLoader
from rvgal_engine.live_model import LiveModel
from rvgal_engine.snapshot.shares import fold_shares
from rvgal_engine.snapshot.widening import widen_share, widening
from rvgal_model.errors import RvgalError
from rvgal_schemas.records.checkpoints import PROGRESS, SHARE, Progress, Share, read_stored
from rvgal_schemas.records.keys import ProgressKey, ShareKey, TimesKey, parse_key
from rvgal_schemas.records.latest import Latest

log = structlog.get_logger("rvgal.worker")

WAIT_SECONDS = 0.02


def fold_fresh_shares(models: Mapping[str, LiveModel], checkpoints: Checkpoints) -> list[Share]:
    """Fold in what other partitions have committed since the last call, and return it."""
    fresh, checkpoints.fresh = checkpoints.fresh, set()
    return fold_stored_shares(models, checkpoints.latest, fresh)


def fold_stored_shares(models: Mapping[str, LiveModel], latest: Latest, keys: Iterable[ShareKey]) -> list[Share]:
    shares: dict[str, list[Share]] = {name: [] for name in models}
    for key in sorted(keys, key=str):
        if key.model in models and key.partition not in models[key.model].owned:
            shares[key.model].append(read_stored(SHARE, key, latest[key]))
    for name, own in shares.items():
        fold_shares(models[name], [widen_share(models[name].spec, share) for share in own])
    return [share for own in shares.values() for share in own]


def widened_models(models: Mapping[str, LiveModel], shares: list[Share]) -> set[str]:
    """Those that have gained levels since these shares were stored."""
    return {share["model"] for share in shares if widening(models[share["model"]].spec, share["fingerprint"])}


def check_state(deployment: Deployment, checkpoints: Checkpoints, rebuild: bool) -> Iterator[None]:
    """Read the checkpoints to their end, and refuse them if they do not suit this worker."""
    end = deployment.end_offsets(deployment.kafka.topics.posteriors, [0])
    while not checkpoints.has_passed(end):
        checkpoints.follow(WAIT_SECONDS)
        yield
    enforce(state_checks(deployment, checkpoints.latest, rebuild))


def restore(
    deployment: Deployment,
    options: WorkerOptions,
    intake: Intake,
    inputs: Inputs,
    checkpoints: Checkpoints,
    partitions: set[int],
) -> Generator[None, None, None]:
    """Ends by starting the partitions."""
    kafka, models = deployment.kafka, intake.models
    # 1. Look where the state ends. An earlier owner can still commit only what it wrote before the group replaced it.
    #    That lies within these ends, so the readers wait for its transaction.
    ends = deployment.end_offsets(kafka.topics.groups, partitions)
    # 2. Read the checkpoints, and refuse early if they do not suit this worker or its input.
    yield from check_state(deployment, checkpoints, options.rebuild)
    stored = {
        reader.model: starting_progress(deployment, reader, checkpoints.latest, partitions, options.accept_lost_input)
        for reader in inputs.readers
    }
    for partition, offset in inputs.group.committed(partitions).items():
        if stored[""][partition]["next_offset"] not in (0, offset):
            log.warning("the group's offset was reset or has expired; using the stored one", partition=partition)
    widened = _fold_all_shares(models, checkpoints, partitions)
    # 3. Read the rows, and compare them with the checkpoints.
    loader, commits = RowLoader(models), dict.fromkeys(partitions, "")
    doubted = {(each, name) for each, at in stored[""].items() for name in models if name not in at["models"]}
    if any(ends.values()):
        with closing(LogReader(kafka, kafka.topics.groups, partitions)) as reader:
            while not reader.has_passed(ends):
                messages = reader.poll(WAIT_SECONDS)
                _load_bookkeeping(loader.load(messages), intake, commits)
                intake.strays.search(messages, doubted)
                yield
    try:
        loader.finish(partitions, widened=widened)
        for partition, progress in stored[""].items():
            _require_same_commit(kafka.topics.groups, partition, commits[partition], progress)
    except RvgalError:
        # A worker that was paused past its session may have read a new owner's rows, and not yet know.
        if deployment.end_offsets(kafka.topics.groups, partitions) != ends:
            raise Interrupted("the state changed while it was being restored") from None
        raise
    log.info("restored", partitions=sorted(partitions), records=loader.records)
    inputs.start(stored)


def _fold_all_shares(models: Mapping[str, LiveModel], checkpoints: Checkpoints, partitions: set[int]) -> set[str]:
    """Returns the models that have gained levels."""
    checkpoints.refresh_shares()
    for name in sorted({key.model for key in checkpoints.fresh} - models.keys()):
        log.warning("state is stored for a model that this worker has no file for; see `rvgal retire`", model=name)
    own = [share for share in fold_fresh_shares(models, checkpoints) if share["partition"] in partitions]
    changed = {share["model"] for share in own if share["fingerprint"] != models[share["model"]].spec.fingerprint}
    widened = widened_models(models, own)
    for name in sorted(changed):
        rebuilding = "rebuilding from the kept rows, as the model file has changed"
        log.info("taking up the levels that were added" if name in widened else rebuilding, model=name)
    return widened


def _load_bookkeeping(messages: Iterable[Message], intake: Intake, commits: dict[int, str]) -> None:
    for message in messages:
        key, value, partition = parse_key(message.key()), message.value(), message.partition() or 0
        if isinstance(key, ProgressKey):
            commits[partition] = read_stored(PROGRESS, key, value)["commit"] if value else ""
        elif isinstance(key, TimesKey) and key.model in intake.send_times:
            intake.send_times[key.model].load(key, partition, value)


def _require_same_commit(topic: str, partition: int, found: str, progress: Progress | None) -> None:
    """Counts can agree although a correction is missing. The name of the last transaction cannot."""
    if found != (progress["commit"] if progress else ""):
        raise RvgalError(
            f"Partition {partition} of {topic} and its checkpoint are from different moments, so the rows do not "
            "match their digest: a state topic was put back from an older copy, or a mirror was behind. Put back "
            "both together, with `rvgal restore --replace` from a backup; or delete both state topics and run "
            "`rvgal topics create`, to read the input again."
        )
