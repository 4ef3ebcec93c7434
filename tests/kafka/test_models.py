"""Every kind of model and state, through several workers, a rebalance and a restore."""

import json
import subprocess
from contextlib import contextmanager

import confluent_kafka
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import rvgal
from rvgal.cli import main
from rvgal.rejections import outstanding
from rvgal_producer.producer import Producer
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.records.observation import OBSERVATION
from rvgal_schemas.records.outputs import GROUP_UPDATE
from tests.engine.streams import counts, record, records_of, spec_of
from tests.support import RVGAL, environment, wait_until
from tests.support.cases import gap
from tests.support.workers import (
    WorkerThread,
    await_fit,
    await_sharing,
    kept_records,
    published,
    run_until_idle,
    run_until_killed,
    send_records,
    sharing,
)


def send(kafka, spec, rows, **settings):
    with Producer(spec, kafka) as producer:
        producer.send(rows, **settings)


@contextmanager
def rebalanced(kafka, spec, first, check):
    """One worker takes `first`, and passes `check`. A second then joins, and restores some of those rows."""
    send(kafka, spec, first)
    with WorkerThread(kafka, spec) as one:
        check()
        with WorkerThread(kafka, spec) as two:
            await_sharing([one, two])
            yield
            one.worker.stop()


def kept_keys(kafka):
    latest = {message.key(): message.value() for message in kept_records(kafka)}
    return {key.decode() for key, value in latest.items() if value}


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g/k)", "y ~ x + (1 | g) + (1 | k)"], ids=["nested", "crossed"])
def test_several_factors(kafka, formula):
    spec, frame = spec_of(formula), counts(30, 8)
    frame["k"] = np.arange(len(frame)) % np.where(frame.index < 100, 4, 6)  # some levels appear late
    with rebalanced(kafka, spec, frame[:100], lambda: await_fit(kafka, spec, frame[:100])):
        send(kafka, spec, frame[100:200])
        await_fit(kafka, spec, frame[:200])
    send(kafka, spec, frame[200:])
    run_until_idle(kafka, spec)
    await_fit(kafka, spec, frame)
    copied, fitted = rvgal.Model.from_kafka("m", kafka=kafka), rvgal.Model(spec).update(frame)
    means = [{(e["factor"], e["group"]): e["mean"] for e in model.effects()} for model in (copied, fitted)]
    assert means[0] == pytest.approx(means[1], abs=0.02)


def test_a_partition_with_two_groups_and_one_with_only_zeros(kafka):
    spec, frame = spec_of(), counts(40, 5)
    frame.loc[frame.g >= 25, "y"] = 0
    producer = confluent_kafka.Producer(kafka.producer_config())
    with sharing(3, kafka, spec):
        for each in records_of(spec, frame):
            partition = (int(each["group"]) >= 2) + (int(each["group"]) >= 25)
            producer.produce(kafka.topics.observations, OBSERVATION.encode(each), partition=partition)
        producer.flush(60)
        await_fit(kafka, spec, frame)


def test_many_posteriors_and_many_models(kafka):
    spec, other, frame = spec_of(by="site"), spec_of(name="other"), counts(48, 4)
    frame["site"] = [f"s/{group % 4}" for group in frame.g]
    send(kafka, spec, frame[:90])
    run_until_idle(kafka, spec, other)
    with sharing(2, kafka, spec, other):
        send(kafka, spec, frame[90:])
        send(kafka, other, frame[:60])
        for site in frame.site.unique():
            await_fit(kafka, spec, frame[frame.site == site], by=site)
        await_fit(kafka, other, frame[:60])


def test_a_window_follows_a_clock_that_other_partitions_move(kafka):
    spec, frame = spec_of(time="t", window=10.0), counts(30, 6)
    frame["t"] = np.arange(len(frame)) % 6.0
    with rebalanced(kafka, spec, frame, lambda: await_fit(kafka, spec, frame)):
        later = counts(3, 4, seed=1).assign(t=13.0)
        send(kafka, spec, later)
        surviving = pd.concat([frame[frame.t > 3], later])
        await_fit(kafka, spec, surviving)
    send_records(kafka, spec, [record(20, "late", x=[0], y=[1], t=[2])])
    run_until_idle(kafka, spec)
    await_fit(kafka, spec, surviving)
    assert [each["reason"] for each in outstanding(kafka)] == ["late"]
    send(kafka, spec, last := counts(12, 4, seed=2).assign(t=30.0))
    run_until_idle(kafka, spec)
    await_fit(kafka, spec, last)
    assert len(kept_keys(kafka)) == 12


def test_frozen_records_are_never_counted_twice(kafka):
    spec, frame = spec_of(limits={"kept_rows": 150}), counts(120, 4)
    records, wanted = records_of(spec, frame), rvgal.Model(spec_of()).update(frame).summary().to_dict()
    send_records(kafka, spec, records[:80])
    run_until_idle(kafka, spec)
    assert published(kafka)["frozen_groups"] > 40
    with sharing(2, kafka, spec):
        send_records(kafka, spec, records)
        wait_until(lambda: published(kafka)["groups"] >= 120, "every group counts")
    send_records(kafka, spec, records)
    run_until_idle(kafka, spec)
    found = published(kafka)
    assert [found[key] for key in ("groups", "observations", "digest")] == [120, 480, wanted["digest"]]
    assert gap(found, wanted) < 0.25
    assert {each["reason"] for each in outstanding(kafka)} == {"frozen"}
    assert sum(key.startswith("rows/") for key in kept_keys(kafka)) == 120 - found["frozen_groups"]


def test_paper_repeats_exactly_across_a_kill_and_a_resend(kafka, tmp_path):
    spec, frame = spec_of(method="paper", paper={"S": 20, "S_alpha": 20}), counts(60, 4)
    (tmp_path / "m.toml").write_text(spec.to_toml())
    send(kafka, spec, frame, id="all")
    run_until_killed(kafka, tmp_path / "m.toml", tmp_path / "log")
    assert 0 < published(kafka)["groups"] < 60
    send(kafka, spec, frame, id="all")
    run_until_idle(kafka, spec)
    assert published(kafka) == rvgal.Model(spec).update(frame).summary().to_dict()
    assert len(outstanding(kafka, reason="frozen")) == 60


def test_each_update_of_a_group_is_published_once(kafka):
    spec, frame = spec_of(publish_effects=True), counts(30, 6)
    faulty = pd.DataFrame({"g": 7, "x": 0.0, "y": [60, 70]})
    with rebalanced(kafka, spec, frame, lambda: await_fit(kafka, spec, frame)):
        send(kafka, spec, more := pd.concat([frame[frame.g != 7][::6], faulty]))
        await_fit(kafka, spec, pd.concat([frame, more]))
    run_until_idle(kafka, spec)
    updates = [GROUP_UPDATE.decode(message.value()) for message in read_to_end(kafka, kafka.topics.effects)]
    assert len(updates) == 60
    returning = [update for update in updates if update["rows"] > 6]
    assert len({update["group"] for update in returning}) == 30
    assert max(returning, key=lambda update: update["surprise"])["group"] == "7"


def test_the_commands_that_read_a_running_model(kafka, model_file, tmp_path):
    def command(*arguments):
        result = CliRunner().invoke(main, list(map(str, arguments)), env=environment(kafka), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    spec, frame = spec_of(), counts(20, 5)
    (new_rows := tmp_path / "new.csv").write_text("g,x\n3,0.5\nstranger,0.5\n")
    watching = [*RVGAL, "show", "m", "--watch", "--json"]
    with sharing(2, kafka, spec), subprocess.Popen(watching, env=environment(kafka), stdout=subprocess.PIPE) as watch:
        try:
            send(kafka, spec, frame)
            await_fit(kafka, spec, frame)
            assert any(json.loads(line)["groups"] == 20 for line in watch.stdout)
            command("forget", "--model", model_file, "--group", 0)
            await_fit(kafka, spec, rest := frame[frame.g != 0])
            assert any(json.loads(line)["groups"] == 19 for line in watch.stdout)
        finally:
            watch.kill()
    # The workers have stopped, or their logs would join the commands' output in this process.
    fitted = rvgal.Model(spec).update(rest)
    (effect,) = json.loads(command("effects", "m", "--group", 3, "--json"))
    assert effect["mean"] == pytest.approx(fitted.effects(3)[0]["mean"], abs=0.01)
    predicted = [row["mean"] for row in json.loads(command("predict", "m", new_rows, "--json"))]
    assert predicted == pytest.approx([row["mean"] for row in fitted.predict(new_rows)], rel=0.02)
    assert not any(key.endswith("/0") for key in kept_keys(kafka))
    copy = rvgal.Model.from_kafka("m", kafka=kafka).update(frame[frame.g == 0]).forget(5)
    assert gap(copy.summary().to_dict(), rvgal.Model(spec).update(frame[frame.g != 5]).summary().to_dict()) < 0.05
