"""A worker that cannot work says so, by partition; and the registry cannot hold it up for long."""

import json
from dataclasses import replace
from threading import Event
from uuid import UUID

import pytest
from confluent_kafka import Producer
from structlog.testing import capture_logs

from rvgal.rejections import outstanding
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import counts, records_of, spec_of
from tests.support import wait_until
from tests.support.operators import command, put
from tests.support.workers import PATIENCE, WorkerThread, await_fit, await_sharing, run_until_idle, send_records

SPEC, FRAME = spec_of(refine=False), counts(30, 4)
RECORDS = records_of(SPEC, FRAME)


@pytest.fixture
def watchful(monkeypatch):
    monkeypatch.setattr("rvgal_consumer.ops.watch.LOOK_SECONDS", 0.2)
    monkeypatch.setattr("rvgal_consumer.ops.watch.BLOCKED_SECONDS", 0.5)


def test_an_unknown_schema_id_is_asked_about_once(kafka, registry):
    put(kafka, kafka.topics.observations, [b"\0\0\0\0\x63body"] * 2000)
    thread = run_until_idle(replace(kafka, registry_url=registry.url), SPEC)
    assert len(registry.requests) <= 2
    assert thread.metric("rejected_records_total", reason="unreadable") == 2000


def test_many_unknown_ids_are_asked_about_between_commits(kafka, registry, monkeypatch):
    monkeypatch.setattr("rvgal_schemas.kafka.registry.BATCH_SECONDS", 1e-9)
    unknown = [{"value": b"\0" + (100 + number).to_bytes(4, "big"), "partition": 0} for number in range(8)]
    put(kafka, kafka.topics.observations, unknown)
    assert run_until_idle(replace(kafka, registry_url=registry.url), SPEC).metric("commits_total") >= 8
    assert [each["offset"] for each in outstanding(kafka)] == list(range(8))


def test_a_schema_id_in_a_header_is_looked_up_under_its_subject_and_survives_a_replay(kafka, registry):
    values = [registry.encode(json.loads(OBSERVATION.text), each) for each in RECORDS]
    ids = [values[0][:5], b"\1" + UUID(int=1).bytes]
    messages = [{"value": value[5:], "headers": {"__value_schema_id": ids[at % 2]}} for at, value in enumerate(values)]
    put(kafka, kafka.topics.observations, messages)
    run_until_idle(kafka, SPEC)
    assert "Replayed 30 records" in command(kafka, "rejected", "--replay").stderr
    run_until_idle(replace(kafka, registry_url=registry.url), SPEC)
    assert f"/schemas/ids/1?subject={kafka.topics.observations}-value" in registry.requests
    await_fit(kafka, SPEC, FRAME)


def test_a_hung_workers_lag_goes_on_growing(kafka, watchful):
    hung, released, place = Event(), Event(), {"topic": kafka.topics.observations, "partition": "1"}
    with WorkerThread(kafka, SPEC) as thread:
        wait_until(lambda: thread.metric("lag_records", partition="1") == 0, "it runs")
        revisit = thread.worker._revisit
        thread.worker._revisit = lambda **_: (hung.set(), released.wait(PATIENCE))
        try:
            assert hung.wait(PATIENCE)
            put(kafka, kafka.topics.observations, [{"value": b"junk", "partition": 1}] * 7)
            wait_until(lambda: thread.metric("lag_records", partition="1") == 7, "the lag shows", 10)
            wait_until(lambda: thread.metric("stalled_seconds", **place) > 0.5, "the stall shows", 10)
            assert thread.metric("stalled_seconds", **place | {"partition": "0"}) == 0
        finally:
            thread.worker._revisit = revisit
            released.set()
        wait_until(lambda: thread.metric("stalled_seconds", **place) == 0, "it has caught up")


def test_an_open_transaction_is_logged_measured_and_found_by_the_doctor(kafka, watchful):
    topic, other = (
        kafka.topics.observations,
        Producer(kafka.producer_config(required={"transactional.id": kafka.topic_prefix})),
    )
    other.init_transactions(PATIENCE)
    other.begin_transaction()
    other.produce(topic, b"never committed", partition=2)
    other.flush(PATIENCE)
    send_records(kafka, SPEC, RECORDS)
    with capture_logs() as logs, WorkerThread(kafka, SPEC) as thread:
        await_sharing([thread])
        (line,) = wait_until(lambda: [each for each in logs if "blocked" in each["event"]], "it says so", 10)
        assert (line["topic"], line["partition"], line["offset"]) == (topic, 2, 0)
        assert thread.metric("blocked_seconds", topic=topic, partition="2") >= 0.5
        assert thread.metric("blocked_seconds", topic=topic, partition="1") == 0
        assert f"partition 2 of {topic}, at offset 0" in command(kafka, "doctor", "--wait", 0.3, status=1).stdout
        other.abort_transaction(PATIENCE)
        await_fit(kafka, SPEC, FRAME)
        wait_until(lambda: thread.metric("blocked_seconds", topic=topic, partition="2") == 0, "it is free")
