"""What `rvgal doctor` and every worker check. A check raises what stops a worker, and returns lesser warnings."""

import json
from collections.abc import Callable, Iterator
from functools import partial

import structlog
from xxhash import xxh3_64_hexdigest

from rvgal_consumer.ops.deployment import Deployment
from rvgal_engine.snapshot.shares import check_rebuildable
from rvgal_engine.snapshot.widening import widen_share
from rvgal_model.errors import RvgalError
from rvgal_model.spec import ModelSpec
from rvgal_schemas.kafka.topics import alter_command, require_aligned, require_compacted, require_uncompacted
from rvgal_schemas.records.checkpoints import SHARE, read_stored
from rvgal_schemas.records.keys import InputKey, ProgressKey, ShareKey
from rvgal_schemas.records.latest import Latest

log = structlog.get_logger("rvgal.worker")

SMALLEST_MESSAGE_LIMIT = 1_000_000
_ACLS = "docs/kafka.md lists the ACLs."

Check = tuple[str, Callable[[], list[str]]]  # what is checked, and how


def enforce(checks: Iterator[Check], *, quietly: bool = False) -> None:
    for subject, check in checks:
        for warning in check():
            if not quietly:
                log.warning("check", subject=subject, detail=warning)


def topic_checks(deployment: Deployment) -> Iterator[Check]:
    topics = deployment.kafka.topics
    yield "partition counts", partial(_aligned, deployment)
    for name in deployment.topics:
        yield f"permissions on {name}", partial(_permitted, deployment, name)
        if name in topics:
            yield f"settings of {name}", partial(_own_settings, deployment, name)
    for model in deployment.input_topics:
        yield f"input topic of {model}", partial(_input_settings, deployment, model)


def state_checks(deployment: Deployment, latest: Latest, rebuild: bool) -> Iterator[Check]:
    """These cover every partition, so that a worker with none of its own is refused too."""
    yield "stored progress", partial(_progress, deployment, latest)
    for name in deployment.specs:
        yield f"model file of {name}", partial(_model_file, deployment, latest, name, rebuild)


def selection(spec: ModelSpec) -> str:
    """The settings outside the fingerprint that decide which rows an input topic gives."""
    assert spec.input
    where = {
        path: sorted(map(str, each if isinstance(each, list) else [each])) for path, each in spec.input.where.items()
    }
    return xxh3_64_hexdigest(json.dumps([where, spec.input.rows, spec.row_id], sort_keys=True).encode())


def _aligned(deployment: Deployment) -> list[str]:
    require_aligned(deployment.kafka.topics, {name: topic.partitions for name, topic in deployment.topics.items()})
    return []


def _permitted(deployment: Deployment, name: str) -> list[str]:
    topics = deployment.kafka.topics
    needed = ["WRITE"] if name in (topics.rejected, topics.effects) else ["READ"]
    if name in (topics.groups, topics.posteriors):
        needed += ["WRITE", "DESCRIBE_CONFIGS"]
    elif name == topics.observations and deployment.input_topics:
        needed.append("WRITE")
    if lacking := [operation for operation in needed if not deployment.may(operation, name)]:
        raise RvgalError(f"This user lacks {' and '.join(lacking)} on the topic {name}. Grant it; {_ACLS}")
    warnings = []
    if name == topics.observations and not deployment.may("WRITE", name):
        warnings.append(f"Without WRITE on {name}, a record on the wrong partition stops the worker. Grant it; {_ACLS}")
    if not deployment.may("DESCRIBE_CONFIGS", name):
        warnings.append(f"Without DESCRIBE_CONFIGS on {name}, its settings are not checked. Grant it; {_ACLS}")
    return warnings


def _own_settings(deployment: Deployment, name: str) -> list[str]:
    topics, settings = deployment.kafka.topics, deployment.settings(name)
    if not settings:
        return []
    if name in (topics.groups, topics.posteriors):
        require_compacted(name, settings)
    if name == topics.observations:
        require_uncompacted(name, settings)
    elif int(limit := settings["max.message.bytes"]) < SMALLEST_MESSAGE_LIMIT:
        raise RvgalError(
            f"{name} has max.message.bytes={limit}, and a worker needs {SMALLEST_MESSAGE_LIMIT:,} or more. "
            + alter_command(name, "max.message.bytes=1048588")
        )
    if settings.get("unclean.leader.election.enable") == "true":
        remedy = alter_command(name, "unclean.leader.election.enable=false")
        return [f"{name} allows unclean leader election, which can lose committed records. {remedy}"]
    return []


def _input_settings(deployment: Deployment, model: str) -> list[str]:
    settings, name = deployment.specs[model].input, deployment.input_topics[model]
    if name in deployment.kafka.topics:
        raise RvgalError(f"The [input] topic of {model!r} is one of rvgal's own. Remove [input], or name another.")
    if "compact" in deployment.settings(name).get("cleanup.policy", "") and not (settings and settings.allow_compacted):
        raise RvgalError(
            f"{name} is compacted, so Kafka may remove readings of {model!r} before they are read. If each key is "
            "one row, or you accept that, set allow_compacted = true under [input]."
        )
    return []


def _progress(deployment: Deployment, latest: Latest) -> list[str]:
    stored = (latest.progress(key) for key in latest if isinstance(key, ProgressKey))
    deployment.check_stored([progress for progress in stored if progress])
    return []


def _model_file(deployment: Deployment, latest: Latest, name: str, rebuild: bool) -> list[str]:
    spec = deployment.specs[name]
    afresh = f"To read the input topic afresh, stop the workers and run `rvgal retire {name}`."
    for key, value in latest.items():
        if isinstance(key, ShareKey) and key.model == name:
            try:
                check_rebuildable(spec, widen_share(spec, read_stored(SHARE, key, value)), rebuild)
            except RvgalError as error:
                raise RvgalError(f"{error} {afresh}") if spec.input else error from None
        elif isinstance(key, InputKey) and key.model == name and spec.input:
            progress = latest.progress(key)
            if progress and progress["topic"] != spec.input.topic:
                raise RvgalError(
                    f"{name!r} has been reading {progress['topic']}, and its model file now names {spec.input.topic}. "
                    f"If that is a copy or a successor, stop the workers and run `rvgal failover`. {afresh}"
                )
            if progress and progress["selection"] != selection(spec):
                raise RvgalError(
                    f"[input.where], [input] rows or row_id of {name!r} has changed, and the rows counted so far were "
                    f"chosen under the old one. Put it back. {afresh}"
                )
    return []
