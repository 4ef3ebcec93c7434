"""What operators do to topics must never give a wrong posterior, nor stop a worker for no stated reason."""

import json
from threading import Event

import numpy as np
import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, ConfigResource

from rvgal.rejections import outstanding
from rvgal_consumer.storage import transaction
from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.topics import create_topics
from tests.engine.streams import counts, record, records_of, spec_of
from tests.support import wait_until
from tests.support.operators import command, contents, delete_topic, make_topic, put, recreate
from tests.support.workers import (
    WorkerThread,
    await_fit,
    await_sharing,
    published,
    run_until_idle,
    send_records,
)

SPEC, FRAME = spec_of(refine=False), counts(60, 4)
RECORDS = records_of(SPEC, FRAME)
COMPACT = {"cleanup.policy": "compact"}


def test_an_input_topic_that_is_recreated_and_refilled(kafka):
    send_records(kafka, SPEC, RECORDS[:15])
    run_until_idle(kafka, SPEC)
    recreate(kafka, kafka.topics.observations)
    send_records(kafka, SPEC, RECORDS[15:])
    with pytest.raises(RvgalError, match=r"made anew.*rvgal failover"):
        run_until_idle(kafka, SPEC)
    assert command(kafka, "failover").stdout.count("from offset 0 (all of it is new)") == 3
    run_until_idle(kafka, SPEC)
    await_fit(kafka, SPEC, FRAME)


def test_a_groups_topic_from_before_some_corrections(kafka, model_file):
    send_records(kafka, SPEC, records_of(SPEC, FRAME.assign(y=0)))
    run_until_idle(kafka, SPEC)
    older = contents(kafka, kafka.topics.groups)
    send_records(kafka, SPEC, RECORDS)
    run_until_idle(kafka, SPEC)
    recreate(kafka, kafka.topics.groups, COMPACT)
    put(kafka, kafka.topics.groups, older)
    with pytest.raises(RvgalError, match=r"digest.*older copy"):
        run_until_idle(kafka, SPEC)
    assert "end at different moments" in command(kafka, "doctor", "--model", model_file, status=1).stdout


def test_a_compacted_input_topic(kafka):
    recreate(kafka, kafka.topics.observations, COMPACT)
    with pytest.raises(RvgalError, match=r"observations has cleanup.policy=compact.*cleanup.policy=delete"):
        run_until_idle(kafka, SPEC)
    assert "cleanup.policy=delete" in command(kafka, "topics", "create", status=1).stderr


@pytest.mark.parametrize("role", ["groups", "posteriors"])
def test_a_state_topic_that_is_recreated_under_a_worker(kafka, role, monkeypatch):
    monkeypatch.setattr("rvgal_consumer.worker.UPKEEP_SECONDS", 600)
    send_records(kafka, SPEC, RECORDS[:30])
    with pytest.raises(RvgalError, match=rf"{role} was deleted and created again"), WorkerThread(kafka, SPEC) as thread:
        await_fit(kafka, SPEC, FRAME[:120])
        recreate(kafka, getattr(kafka.topics, role), COMPACT)
        send_records(kafka, SPEC, RECORDS[30:])
        wait_until(lambda: not thread.partitions or thread.metric("records_total", model="m") == 60, "it has read them")
    assert not contents(kafka, getattr(kafka.topics, role))


def test_topics_made_by_hand_with_kafkas_defaults(kafka):
    """A share with 280 crossed levels is over 1 MiB, and so is this rejection."""
    for role, config in (("groups", COMPACT), ("posteriors", COMPACT), ("rejected", {})):
        recreate(kafka, getattr(kafka.topics, role), config)
    delete_topic(kafka, kafka.topics.effects)
    make_topic(kafka, kafka.topics.effects, 1)
    crossed = spec_of("y ~ x + (1 | g) + (1 | k)", "gaussian", name="crossed", unit="g")
    effects, frame = spec_of(publish_effects=True), counts(4, 280).assign(k=np.arange(1120) % 280)
    frame["y"] += np.random.default_rng(0).normal(size=280)[frame.k]
    send_records(kafka, crossed, [each | {"model": "crossed"} for each in records_of(crossed, frame)])
    send_records(kafka, SPEC, [record("g", x=[0] * 300_000, y=[0] * 300_000), *RECORDS])
    for _ in range(2):
        run_until_idle(kafka, crossed, effects)
    assert [published(kafka, "crossed")[key] for key in ("observations", "settled")] == [1120, True]
    assert any(each["key"].startswith(b"part/1/share/") for each in contents(kafka, kafka.topics.posteriors))
    assert [(each["reason"], each["truncated"]) for each in outstanding(kafka)] == [("too_large", True)]
    assert len(contents(kafka, kafka.topics.effects)) == 60
    recreate(kafka, kafka.topics.effects, {"max.message.bytes": "50000"})
    with pytest.raises(RvgalError, match=r"\.effects has max.message.bytes=50000.*--add-config"):
        run_until_idle(kafka, effects)


def test_a_commit_that_a_rebalance_overtakes_is_retried_with_nothing_in_flight(kafka, monkeypatch):
    """Aborted with records in flight, a producer sometimes loses its sequence, and the worker must restore."""
    in_flight, stale, overtaken = [], [], Event()

    class Overtaken(Producer):
        def send_offsets_to_transaction(self, offsets, membership, timeout):
            in_flight.append(len(self))
            stale.append(membership)
            if overtaken.is_set():
                overtaken.clear()
                membership = stale[0]
            super().send_offsets_to_transaction(offsets, membership, timeout)

    monkeypatch.setattr(transaction, "Producer", Overtaken)
    with WorkerThread(kafka, SPEC) as thread:
        wait_until(lambda: stale, "it has committed")
        with WorkerThread(kafka, SPEC) as visitor:
            await_sharing([thread, visitor])
        await_sharing([thread])
        restores = thread.metric("restores_total")
        overtaken.set()
        send_records(kafka, SPEC, RECORDS)
        await_fit(kafka, SPEC, FRAME)
        assert thread.metric("restores_total") == restores
    assert not overtaken.is_set() and not any(in_flight)


def test_every_topic_setting_can_be_overridden(kafka):
    for role in ("groups", "posteriors"):
        delete_topic(kafka, getattr(kafka.topics, role))
    settings = ["posteriors:segment.bytes=52428800", "segment.bytes=60000000", "posteriors:segment.ms="]
    result = command(kafka, "topics", "create", *(f"--config={each}" for each in [*settings, "min.insync.replicas=2"]))
    assert "observations existed already, and keeps segment.bytes=" in result.stderr
    admin = AdminClient(kafka.admin_config())

    def stated(topic):
        (answer,) = admin.describe_configs([ConfigResource("topic", topic)]).values()
        return {name: entry.value for name, entry in answer.result().items() if entry.source == 1}

    groups, posteriors = stated(kafka.topics.groups), stated(kafka.topics.posteriors)
    assert (groups["segment.bytes"], posteriors["segment.bytes"]) == ("60000000", "52428800")
    assert posteriors["min.insync.replicas"] == "2" and "segment.ms" not in posteriors
    with pytest.raises(RvgalError, match="Did you mean 'posteriors'"):
        create_topics(kafka, config=["posterior:segment.ms=1"])
    delete_topic(kafka, kafka.topics.groups)
    assert "--config NAME=VALUE" in command(kafka, "topics", "create", "--config", "no.such=1", status=1).stderr


@pytest.mark.parametrize("kafka", [1], indirect=True)
def test_a_spare_worker_with_a_changed_model_file_is_never_ready(kafka):
    send_records(kafka, SPEC, RECORDS)
    with WorkerThread(kafka, SPEC) as old:
        await_fit(kafka, SPEC, FRAME)
        with pytest.raises(RvgalError, match="has changed"), WorkerThread(kafka, spec_of("y ~ 1 + (1 | g)")) as spare:
            wait_until(lambda: spare.partitions or spare.worker.health.ready, "it gives up")
        assert old.partitions == {0}
    assert published(kafka)["settled"]


def test_a_misspelt_model_is_not_taken_for_one_with_no_rejections(kafka):
    run_until_idle(kafka, spec_of(name="trial"))
    assert json.loads(command(kafka, "rejected", "--model", "trial", "--json").stdout) == []
    assert "Did you mean 'trial'?" in command(kafka, "rejected", "--model", "trail", status=1).stderr
