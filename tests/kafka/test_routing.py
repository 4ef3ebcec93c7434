"""A group is one group, and can be erased, whatever keys and partitioner its records came with."""

import json
from base64 import b64decode
from dataclasses import replace

import pandas as pd
import pytest

import rvgal
from rvgal.rejections import outstanding
from rvgal_model.spec import parse_model
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import counts, record, records_of, spec_of
from tests.formats.record_sample import SAMPLES
from tests.support import wait_until
from tests.support.operators import command, contents, put
from tests.support.workers import WorkerThread, await_fit, published, run_until_idle, send_records, sharing

SPEC, FRAME = spec_of(refine=False), counts(60, 4)


def crc32(kafka, records):
    """As confluent-kafka sends them unless it is told otherwise."""
    keyed = [{"key": f"{each['model']}/{each['group']}", "value": OBSERVATION.encode(each)} for each in records]
    put(kafka, kafka.topics.observations, keyed)


def unkeyed(kafka, records, shift=0):
    spread = [{"value": OBSERVATION.encode(each), "partition": (at + shift) % 3} for at, each in enumerate(records)]
    put(kafka, kafka.topics.observations, spread)


def live_keys(kafka, kind):
    latest = {(each["partition"], each["key"]): each["value"] for each in contents(kafka, kafka.topics.groups)}
    return [key.decode() for (_, key), value in latest.items() if value and key.startswith(kind)]


@pytest.mark.parametrize("send", [crc32, unkeyed])
def test_forget_finds_groups_wherever_they_were_sent(kafka, model_file, send):
    """The first requests are read before the rows that they erase have been moved, and the last after."""
    send(kafka, records_of(SPEC, FRAME))
    command(kafka, "forget", "--model", model_file, *(f"--group={group}" for group in range(20)))
    send(kafka, records_of(SPEC, FRAME[FRAME.g < 5], "again"))
    run_until_idle(kafka, SPEC)
    command(kafka, "forget", "--model", model_file, *(f"--group={group}" for group in range(20, 30)))
    run_until_idle(kafka, SPEC)
    assert published(kafka)["groups"] == 35
    await_fit(kafka, SPEC, FRAME[(FRAME.g < 5) | (FRAME.g >= 30)])
    assert len(live_keys(kafka, b"rows/")) == 35 and not outstanding(kafka)


def test_several_workers_count_a_group_once_and_the_latest_correction_wins(kafka, monkeypatch):
    monkeypatch.setattr("rvgal_consumer.worker.UPKEEP_SECONDS", 0.1)
    first, second = FRAME[FRAME.index % 4 < 2], FRAME[FRAME.index % 4 >= 2]
    for shift, records in enumerate([records_of(SPEC, first.assign(y=9)), records_of(SPEC, first)]):
        unkeyed(kafka, records, shift)
    unkeyed(kafka, [*records_of(SPEC, second, "2"), record(7, "3", x=[0], y=[50])], 2)
    unkeyed(kafka, [record(7, "3", action="FORGET_RECORD")])
    with sharing(3, kafka, SPEC):
        wait_until(lambda: (published(kafka) or {}).get("observations", 0) >= 240, "every row counts")
        assert published(kafka)["groups"] == 60
        await_fit(kafka, SPEC, FRAME)
        wait_until(lambda: not live_keys(kafka, b"times/"), "nothing older can arrive, and the times are dropped")


def test_a_request_to_forget_outlives_a_restart_while_older_rows_are_on_their_way(kafka, registry):

    schema, records = json.loads(OBSERVATION.text), records_of(SPEC, FRAME)
    kafka, registry.status = replace(kafka, registry_url=registry.url), 503
    put(
        kafka, kafka.topics.observations, [{"value": registry.encode(schema, each), "partition": 0} for each in records]
    )
    send_records(kafka, SPEC, [record(group, action="FORGET_GROUP") for group in range(30)])
    with WorkerThread(kafka, SPEC) as thread:
        wait_until(lambda: thread.metric("records_total", model="m"), "the other partitions' requests are read")
    registry.status = None
    run_until_idle(kafka, SPEC)
    await_fit(kafka, SPEC, FRAME[FRAME.g >= 30])


def test_state_that_the_first_release_kept_on_the_wrong_partitions(kafka):
    """Its three workers had unkeyed records, so each group is on two of them. Some of another model's are frozen."""
    sample = json.loads((SAMPLES / "format-1-strays.json").read_text())
    for role, messages in sample["topics"].items():
        decoded = [(at, key, value and b64decode(value)) for at, key, value in messages]
        put(kafka, getattr(kafka.topics, role), [{"partition": p, "key": k, "value": v} for p, k, v in decoded])
    (spec, frozen), rows = map(parse_model, sample["models"]), pd.DataFrame(sample["rows"])
    assert published(kafka)["groups"] > rows.g.nunique()
    send_records(kafka, spec, [record(group, action="FORGET_GROUP") for group in range(4)])
    crc32(kafka, [each | {"model": "frozen"} for each in records_of(frozen, rows)])
    with sharing(2, kafka, spec, frozen, batch_records=10):
        await_fit(kafka, spec, rows[rows.g >= 4])
    run_until_idle(kafka, spec, frozen)
    await_fit(kafka, spec, rows[rows.g >= 4])
    wanted = rvgal.Model(spec).update(rows).summary().to_dict()
    assert all(published(kafka, "frozen")[key] == wanted[key] for key in ("groups", "observations", "digest"))
