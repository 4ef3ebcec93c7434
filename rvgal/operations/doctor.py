"""The worker's own checks, and those that it only meets as it runs, each with its remedy. Writes nothing."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, NamedTuple

import torch
from confluent_kafka import Consumer, KafkaException, TopicPartition

from rvgal.live import Published
from rvgal.operations.backup import write_backup
from rvgal.operations.backup_file import open_backup
from rvgal.topic_sample import sample_messages
from rvgal_consumer.ingest.inputs import Reader
from rvgal_consumer.ingest.topic_rows import TopicRows
from rvgal_consumer.ops.checks import Check, state_checks, topic_checks
from rvgal_consumer.ops.deployment import Deployment
from rvgal_consumer.storage.positions import starting_progress
from rvgal_consumer.storage.restore import fold_stored_shares, widened_models
from rvgal_consumer.storage.stored_rows import RowLoader
from rvgal_consumer.storage.transaction import Transactions
from rvgal_engine.live_model import LiveModel
from rvgal_model.errors import RvgalError
from rvgal_model.spec import ModelSpec
from rvgal_schemas.kafka.client import REQUEST_SECONDS, KafkaSettings, describe_error
from rvgal_schemas.kafka.log_reader import FIND_HANGING, stable_and_end_offsets
from rvgal_schemas.kafka.registry import MAGIC, RegistryDecoder
from rvgal_schemas.records.framing import UnreadableRecord
from rvgal_schemas.records.keys import ShareKey, model_of
from rvgal_schemas.records.latest import Latest

SAMPLED_MESSAGES = 1000


class Finding(NamedTuple):
    verdict: Literal["ok", "warning", "problem"]
    subject: str
    detail: str = ""


def examine(kafka: KafkaSettings, specs: Mapping[str, ModelSpec], rebuild: bool, wait: float) -> Iterator[Finding]:
    """Each stage needs the one before it, so a problem there ends the examination."""
    try:
        deployment = Deployment(kafka, specs)
    except RvgalError as error:
        yield Finding("problem", "connection and topics", str(error))
        return
    yield Finding("ok", "connection and topics")
    yield from _run(*topic_checks(deployment), ("durability", partial(_durability, deployment)))
    if kafka.registry_url:
        yield from _run(("schema registry", partial(_registry, kafka)))
    access = _run(
        (f"consumer group {kafka.consumer_group}", partial(_group, kafka)),
        ("transactional ids", partial(_transactions, deployment)),
        ("open transactions", partial(_open_transactions, deployment, wait)),
    )
    yield from (findings := list(access))
    if any(finding.verdict == "problem" for finding in findings):
        yield Finding("warning", "stored state", "Not checked, because of the problem above.")
        return
    latest = Published(kafka).latest
    yield from (findings := list(_run(*state_checks(deployment, latest, rebuild))))
    yield from _run(("other models", partial(_orphans, specs, latest)))
    for model, topic in {"": kafka.topics.observations, **deployment.input_topics}.items():
        yield from _run((f"place in {topic}", partial(_positions, deployment, topic, model, latest)))
        if model:
            yield from _run((f"messages for {model}", partial(_messages, kafka, specs[model], topic)))
    if all(finding.verdict != "problem" for finding in findings):
        yield from _run(("stored rows", partial(_rows, deployment)))


def _run(*checks: Check) -> Iterator[Finding]:
    for subject, check in checks:
        try:
            yield from [Finding("warning", subject, warning) for warning in check()] or [Finding("ok", subject)]
        except (RvgalError, KafkaException) as error:
            yield Finding("problem", subject, str(error) if isinstance(error, RvgalError) else describe_error(error))


def _durability(deployment: Deployment) -> list[str]:
    topics = deployment.kafka.topics
    names = (topics.observations, topics.groups, topics.posteriors)
    if weak := [name for name in names if deployment.settings(name).get("min.insync.replicas") == "1"]:
        return [
            f"With min.insync.replicas=1, the loss of one broker can lose committed records of {', '.join(weak)}. "
            "Outside a trial, use three replicas and min.insync.replicas=2."
        ]
    return []


def _registry(kafka: KafkaSettings) -> list[str]:
    with suppress(UnreadableRecord):  # any verdict will do
        RegistryDecoder(kafka).decode(MAGIC + (1).to_bytes(4, "big"))
    return []


def _group(kafka: KafkaSettings) -> list[str]:
    with closing(Consumer(kafka.consumer_config())) as consumer:
        for place in consumer.committed([TopicPartition(kafka.topics.posteriors, 0)], REQUEST_SECONDS):
            if place.error:
                raise KafkaException(place.error)
    return []


def _transactions(deployment: Deployment) -> list[str]:
    Transactions(deployment).open()
    return []


def _open_transactions(deployment: Deployment, wait: float) -> list[str]:
    places = [(name, each) for name, topic in deployment.topics.items() for each in range(topic.partitions)]
    found, deadline = stable_and_end_offsets(deployment.admin, places, REQUEST_SECONDS), time.monotonic() + wait
    if silent := [place for place in places if place not in found]:
        raise RvgalError(f"Partition {silent[0][1]} of {silent[0][0]} has no leader that answers. Check the brokers.")
    held = {place: stable for place, (stable, end) in found.items() if stable < end}
    while held and time.monotonic() < deadline:
        time.sleep(0.2)
        found = stable_and_end_offsets(deployment.admin, held, REQUEST_SECONDS)
        held = {place: stable for place, stable in held.items() if found.get(place, [stable])[0] == stable}
    if held:
        listed = "; ".join(f"partition {place} of {topic}, at offset {at}" for (topic, place), at in held.items())
        raise RvgalError(f"A transaction has held up readers for over {wait:g} s in {listed}. {FIND_HANGING}")
    return []


def _orphans(specs: Mapping[str, ModelSpec], latest: Latest) -> list[str]:
    names = sorted({str(model_of(key)) for key in latest if isinstance(key, ShareKey)} - specs.keys())
    return [
        f"State is stored for {name!r}, which has no file here. Add it, or `rvgal retire {name}`." for name in names
    ]


def _positions(deployment: Deployment, topic: str, model: str, latest: Latest) -> list[str]:
    with closing(Reader(deployment.kafka, topic, model)) as reader:
        starting_progress(deployment, reader, latest, range(deployment.partition_count), accept_lost_input=False)
    return []


def _messages(kafka: KafkaSettings, spec: ModelSpec, topic: str) -> list[str]:
    reader, messages = TopicRows(spec, kafka), sample_messages(kafka, topic, SAMPLED_MESSAGES)
    if not messages:
        return [f"{topic} is empty, so its fields are not checked."]
    rows, rejections = reader.preview(messages)
    if rejections:
        found = (
            f"{len(rejections):,} of {len(messages):,} messages would be rejected. The first: {rejections[0].message}"
        )
        if not rows:
            raise RvgalError(found)
        return [found]
    return [] if rows else [f"None of {len(messages):,} messages passes [input.where]."]


def _rows(deployment: Deployment) -> list[str]:
    """Restores a copy, as a worker with every partition would."""
    topics = deployment.kafka.topics
    models = {name: LiveModel(spec, torch.device("cpu"), owned=()) for name, spec in deployment.specs.items()}
    with TemporaryDirectory() as folder:
        taken = write_backup(deployment, path := Path(folder) / "state", state_only=True)
        if taken.is_earlier:
            raise RvgalError(
                f"{topics.groups} and {topics.posteriors} end at different moments: one was put back from an older "
                "copy, or a mirror was behind. `rvgal backup` and `rvgal restore --replace` go back to one they share."
            )
        shares = fold_stored_shares(models, taken.latest, [key for key in taken.latest if isinstance(key, ShareKey)])
        with open_backup(path) as file:
            loader, records = RowLoader(models), file.read("groups")
            while some := list(islice(records, 20_000)):
                loader.load(some)  # type: ignore[arg-type]
    loader.finish(set(range(deployment.partition_count)), widened=widened_models(models, shares))
    return []
