"""Models that read another team's topic."""

import json
import signal
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pandas as pd
import pytest
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

import rvgal
from rvgal.rejections import outstanding
from rvgal_model.errors import RvgalError
from rvgal_model.spec import load_model, parse_model
from rvgal_schemas.kafka.log_reader import end_offsets
from tests.engine.streams import counts, spec_of
from tests.faults import traps
from tests.support import wait_until
from tests.support.cases import EPILEPSY, gap
from tests.support.operators import command, make_topic, other_prefix, put, recreate
from tests.support.workers import (
    WorkerProcess,
    WorkerThread,
    await_fit,
    impatient,
    published,
    run_until_idle,
    sharing,
)

FRAME = counts(30, 6)


@pytest.fixture
def topic(kafka):
    make_topic(kafka, name := f"{kafka.topic_prefix}.theirs", 5, {"retention.ms": "-1"})
    return name


def scattered(values, **more):
    values = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in values]
    return [{"value": value, "partition": place % 5, **more} for place, value in enumerate(values)]


def rows(frame):
    return frame.to_dict("records")


@pytest.mark.parametrize("form", ["json", "avro"])
def test_a_trial_through_kills_gives_the_posterior_of_a_fit(kafka, topic, registry, tmp_path, form):
    frame, plain = pd.read_csv(EPILEPSY.data), load_model(EPILEPSY.model)
    unit, *others = dict.fromkeys((*plain.design.unit.columns, *frame.columns))
    spec = plain.replace(input={"topic": topic, "format": form, "columns": {unit: "meta.subject"}})
    (model_file := tmp_path / "m.toml").write_text(spec.to_toml())
    visits = [{"meta": {"subject": str(row.pop(unit))}, **row} for row in rows(frame)]
    response = plain.design.response_columns[0]
    bad = [visits[0] | {response: None}, visits[0] | {response: -1}]
    if form == "avro":
        meta = {"type": "record", "name": "Meta", "fields": [{"name": "subject", "type": "string"}]}
        fields = [{"name": name, "type": ["null", "long", "double", "string"]} for name in others]
        schema = {"type": "record", "name": "Visit", "fields": [{"name": "meta", "type": meta}, *fields]}
        visits, bad = ([registry.encode(schema, each) for each in some] for some in (visits, bad))
    put(kafka, topic, scattered([*visits[:100], *bad, b"\xff{", *visits[100:]]))
    kafka, ends = replace(kafka, registry_url=registry.url), end_offsets(kafka, topic, range(5))
    doomed = [
        WorkerProcess(
            *(impatient(kafka, 1500), model_file, tmp_path / f"{commit}.log", "--batch-records", 1),
            prepare=partial(traps.die_in_commit, commit),
        )
        for commit in (4, 7)
    ]
    assert [worker.wait() for worker in doomed] == [-signal.SIGKILL] * 2
    with sharing(2, kafka, spec):
        EPILEPSY.assert_matches(await_fit(kafka, spec, frame))
    run_until_idle(kafka, spec)
    found = sorted((each["topic"], each["partition"], each["offset"], each["reason"]) for each in outstanding(kafka))
    assert found == [(topic, 0, 20, "invalid_value"), (topic, 1, 20, "invalid_value"), (topic, 2, 20, "unreadable")]
    assert all(repr(response) in each["message"] for each in outstanding(kafka, reason="invalid_value"))
    assert end_offsets(kafka, topic, range(5)) == ends  # nothing was written there
    consumer = Consumer(kafka.consumer_config())
    committed = consumer.committed([TopicPartition(topic, each) for each in ends], 30)
    consumer.close()
    assert {place.partition: place.offset for place in committed} == ends  # which KEDA reads


def test_models_share_a_topic_from_its_start_its_end_or_a_time(kafka, topic, monkeypatch):
    monkeypatch.setattr("rvgal_consumer.worker.UPKEEP_SECONDS", 0.2)
    noon = datetime(2024, 5, 1, 12, tzinfo=UTC)
    starts = {"all": "beginning", "since": noon, "new": "end"}
    every, since, new = (spec_of(name=name, input={"topic": topic, "start": at}) for name, at in starts.items())
    put(kafka, topic, scattered(rows(FRAME[:60]), timestamp=int(noon.timestamp() * 1000) - 1))
    put(kafka, topic, scattered(rows(FRAME[60:120]), timestamp=int(noon.timestamp() * 1000)))
    run_until_idle(kafka, every, new)
    put(kafka, topic, scattered(rows(FRAME[120:150])))
    with WorkerThread(kafka, every, since, new) as thread:
        await_fit(kafka, since, FRAME[60:150])
        admin = AdminClient(kafka.admin_config())
        admin.create_partitions([NewPartitions(topic, 7)])[topic].result()
        wait_until(lambda: len(admin.list_topics(topic, 10).topics[topic].partitions) == 7, "the partitions exist")
        put(kafka, topic, [{"value": json.dumps(rows(FRAME[150:])), "partition": 6}])
        for spec, first in ((every, 0), (since, 60), (new, 120)):
            await_fit(kafka, spec, FRAME[first:])
        wait_until(lambda: thread.metric("input_lag_records", model="new", topic=topic, partition="6") == 0, "no lag")


def test_a_later_message_corrects_an_earlier_one_on_any_partition(kafka, topic):
    frame = FRAME.assign(visit=np.arange(180) % 6)
    spec = spec_of(row_id="visit", input={"topic": topic, "columns": {"g": "@key"}, "where": {"kind": "visit"}})

    def send(some, shift, moment, kind="visit"):
        messages = [{"key": str(row.pop("g")), "value": json.dumps(row | {"kind": kind})} for row in rows(some)]
        placed = [each | {"partition": (at + shift) % 5, "timestamp": moment} for at, each in enumerate(messages)]
        put(kafka, topic, placed)

    send(frame, 1, 1_700_000_002_000)
    send(frame.assign(y=7), 0, 1_700_000_001_000)  # it was sent first, though it is not read first
    send(frame.assign(y=8), 0, 1_700_000_003_000, kind="note")
    thread = run_until_idle(kafka, spec, batch_records=5)
    await_fit(kafka, spec, frame)
    assert thread.metric("skipped_rows_total", model="m", reason="filtered") == 180
    for changed in (
        spec.replace(row_id=None),
        spec.replace(input=spec.input.model_dump(exclude_none=True) | {"where": {}}),
    ):
        with pytest.raises(RvgalError, match=r"chosen under the old one.*rvgal retire"):
            run_until_idle(kafka, changed)


def test_moves_that_were_unread_at_a_change_of_partitions_do_not_undo_corrections(kafka, topic, tmp_path):
    frame, spec = FRAME.assign(visit=np.arange(180) % 6), spec_of(row_id="visit", refine=False, input={"topic": topic})
    put(kafka, topic, scattered(rows(frame[:5])))
    run_until_idle(kafka, spec)
    put(kafka, topic, scattered(rows(frame.assign(y=9))))
    with WorkerThread(kafka, spec) as thread:
        commit = thread.worker._commit
        thread.worker._commit = lambda work, at: (commit(work, at), work.moved and thread.worker.stop())
        thread.wait()
    put(kafka, topic, scattered(rows(frame)))
    assert " 0 unread" not in command(kafka, "backup", tmp_path / "backup").stdout
    with other_prefix(kafka, "2") as grown:
        command(grown, "restore", tmp_path / "backup", "--partitions", 4)
        run_until_idle(grown, spec)
        await_fit(grown, spec, frame)


def test_a_failover_never_guesses_and_earlier_rejections_can_still_be_replayed(kafka, topic, tmp_path):
    frame, file = FRAME.assign(mode=np.resize(["a", "b", "c"], 180)), tmp_path / "m.toml"
    make_topic(kafka, successor := f"{kafka.topic_prefix}.copy", 5)
    spec = spec_of("y ~ mode + (1 | g)", levels={"mode": ["a", "b"]}, refine=False, input={"topic": topic})
    put(kafka, topic, scattered(rows(frame[:170])))
    run_until_idle(kafka, spec)
    file.write_text((spec := spec.replace(input={"topic": successor}, levels={"mode": list("abc")})).to_toml())
    for values in ([], rows(frame[170:])):  # a mirror that has not begun, and then only later timestamps
        put(kafka, successor, scattered(values))
        assert "cannot be told" in command(kafka, "failover", "--model", file, status=1).stderr
        assert "do not show" in command(kafka, "failover", "--model", file, "--unmatched=skip", status=1).stderr
    command(kafka, "failover", "--model", file, "--unmatched=read")
    command(kafka, "backup", tmp_path / "backup")
    command(kafka, "restore", tmp_path / "backup", "--replace")
    command(kafka, "rejected", "--replay")
    run_until_idle(kafka, spec)
    await_fit(kafka, spec, frame)


def test_a_row_that_the_model_refuses_costs_no_other_message(kafka, topic):
    spec, frame = spec_of(input={"topic": topic}), counts(30, 6, slope=1.2)
    put(kafka, topic, scattered(rows(frame[::2])))
    run_until_idle(kafka, spec)
    put(kafka, topic, scattered([{"g": 0, "x": 1e6, "y": 1}, *rows(frame[1::2])]))
    run_until_idle(kafka, spec)
    await_fit(kafka, spec, frame)
    command(kafka, "rejected", "--replay")
    run_until_idle(kafka, spec)
    assert [(each["topic"], each["offset"], each["reason"]) for each in outstanding(kafka)] == [(topic, 18, "numerics")]


def test_an_added_level_needs_no_rebuild_and_one_command_replays_its_rows(kafka, topic):
    frame = counts(30, 8).assign(mode=np.resize(["a", "b", "a", "c"], 240)).sample(frac=1, random_state=0)
    settings = {"formula": "y ~ mode + x + (1 | g)", "input": {"topic": topic}, "limits": {"group_rows": 4}}
    before, after = (spec_of(levels={"mode": list(levels)}, **settings) for levels in ("ab", "abc"))
    put(kafka, topic, scattered(rows(frame)))
    run_until_idle(kafka, before)
    assert published(kafka)["condensed_rows"] and len(outstanding(kafka, reason="invalid_value")) == 60
    with sharing(2, kafka, after):
        command(kafka, "rejected", "--model", "m", "--reason", "invalid_value", "--replay")
        wait_until(lambda: published(kafka)["observations"] == 240, "they count")
    run_until_idle(kafka, after)
    wanted = rvgal.Model(after.replace(limits={"group_rows": 100})).update(frame).summary().to_dict()
    for found in (published(kafka), rvgal.Model.from_kafka("m", kafka=kafka).summary().to_dict()):
        assert (found["groups"], found["observations"], found["settled"]) == (30, 240, True)
        assert gap(found, wanted) < 0.05


def test_a_group_forgotten_for_good_stays_out_of_resends_replays_and_rebuilds(kafka, topic, tmp_path):
    frame = FRAME.assign(mode=np.resize(["a", "b", "c"], 180), z=np.arange(180) % 2)
    first = spec_of("y ~ mode + (1 | g)", levels={"mode": ["a", "b"]}, input={"topic": topic})
    wider = first.replace(levels={"mode": ["a", "b", "c"]})
    (model_file := tmp_path / "m.toml").write_text(first.to_toml())
    put(kafka, topic, scattered(rows(frame)))
    command(kafka, "forget", "--model", model_file, "--group", 4, "--for-good")
    run_until_idle(kafka, first)
    put(kafka, topic, scattered(rows(frame[frame.g == 4])))
    with rvgal.Producer(wider, kafka) as producer:
        producer.send(frame[frame.g == 4])
    command(kafka, "rejected", "--replay")
    run_until_idle(kafka, wider)
    await_fit(kafka, wider, frame[frame.g != 4])

    changed = wider.replace(formula="y ~ mode + z + (1 | g)")
    with pytest.raises(RvgalError, match="rvgal retire m"):
        run_until_idle(kafka, changed)
    command(kafka, "retire", "m", "--yes")
    run_until_idle(kafka, changed)
    await_fit(kafka, changed, frame[frame.g != 4])


def test_rows_count_once_when_the_state_is_lost_and_everything_is_read_again(kafka, topic):
    spec = spec_of(input={"topic": topic})
    put(kafka, topic, scattered(rows(FRAME)))
    run_until_idle(kafka, spec, batch_records=4)
    for name in (kafka.topics.groups, kafka.topics.posteriors):
        recreate(kafka, name, {"cleanup.policy": "compact"})
    assert run_until_idle(kafka, spec).metric("skipped_rows_total", model="m", reason="superseded") == 180
    await_fit(kafka, spec, FRAME)


def test_init_samples_a_topic_and_the_doctor_compares_it_with_the_model(kafka, topic, tmp_path):
    frame = FRAME.assign(mode=np.resize(["eco", "full"], 180), t=1_700_000_000_000 + np.arange(180) * 10**6)
    nested = [{"meta": {"device": row.pop("g")}, "body": row} for row in rows(frame)]
    put(
        kafka,
        topic,
        scattered(
            [
                *nested,
                b"junk",
                nested[0] | {"meta": {"device": "\ud800"}},
                nested[0] | {"body": {"x": "high", "y": 1, "mode": "eco"}},
            ]
        ),
    )
    init = partial(command, kafka, "init", "--topic", topic, "--family", "poisson", "--formula")
    assert (
        "Their fields are: body.mode, body.t, body.x, body.y, meta.device" in init("y ~ x + (1 | g)", status=1).stderr
    )
    result = init("y ~ x + mode + (1 | g)", "--column=g=meta.device", "--name=m", "--time=t", "--window=30d")
    assert "Left out of the sample: 3" in result.stderr
    spec = parse_model(result.stdout)
    assert spec.input.columns == {
        "g": "meta.device",
        "x": "body.x",
        "y": "body.y",
        "mode": "body.mode",
        "t": "body.t",
    }
    run_until_idle(kafka, spec)
    assert (published(kafka)["groups"], published(kafka)["observations"]) == (30, 180)
    (file := tmp_path / "m.toml").write_text(result.stdout.replace("body.x", "body.X"))
    assert "The field 'body.X' (column 'x') is missing" in command(kafka, "doctor", "--model", file, status=1).stdout
    with pytest.raises(RvgalError, match=f"has no topic {topic}s. Did you mean"):
        run_until_idle(kafka, spec_of(input={"topic": f"{topic}s"}))


def test_a_compacted_input_topic_must_be_asked_for(kafka):
    make_topic(kafka, topic := f"{kafka.topic_prefix}.theirs", 1, {"cleanup.policy": "compact"})
    with pytest.raises(RvgalError, match="allow_compacted = true"):
        WorkerThread(kafka, spec_of(input={"topic": topic}))
    WorkerThread(kafka, spec_of(input={"topic": topic, "allow_compacted": True}))
