"""Runs the commands of docs/runbook.md, section by section."""

import json
import re
import shlex
import stat
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rvgal
from rvgal.rejections import outstanding
from rvgal_model.errors import RvgalError
from rvgal_model.spec import load_models
from rvgal_producer.producer import Producer
from tests.engine.streams import counts, record, records_of, spec_of
from tests.formats.record_sample import SAMPLES
from tests.support import wait_until
from tests.support.cases import gap
from tests.support.operators import command, contents, delete_topic, make_topic, mirror, other_prefix, put
from tests.support.workers import WorkerThread, await_fit, await_sharing, published, run_until_idle, send_records

PAGE = (Path(__file__).parents[2] / "docs" / "runbook.md").read_text()
SECTIONS = {
    title: commands
    for title, text in re.findall(r"^##+ (.+)\n((?:(?!##).*\n)*)", PAGE, re.MULTILINE)
    if (commands := re.findall(r"^    rvgal (.+)", text, re.MULTILINE))
}
SPEC, FRAME = spec_of(refine=False), counts(60, 4)
RECORDS = records_of(SPEC, FRAME)


@pytest.fixture
def models(tmp_path, monkeypatch):
    """Writes model files into `models/`, in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    (folder := Path("models")).mkdir()
    return lambda *specs: [(folder / f"{spec.name}.toml").write_text(spec.to_toml()) for spec in specs]


def follow(section, kafka):
    """`trial` is the test's own prefix, and a worker runs until it is idle. Returns what was printed."""
    printed = ""
    for line in SECTIONS[section]:
        words = shlex.split(line.replace("--topic-prefix trial", f"--topic-prefix {kafka.topic_prefix}"))
        if words[0] == "worker":
            options = dict(zip(words[1::2], words[2::2], strict=True))
            settings = replace(kafka, topic_prefix=options.pop("--topic-prefix", kafka.topic_prefix))
            run_until_idle(settings, *load_models(options.pop("--model")).values())
            assert not options
        else:
            printed += command(kafka, *words).output
    return printed


def as_json(frame):
    return [json.dumps(row).encode() for row in frame.to_dict("records")]


def reading(topic, **settings):
    return spec_of(name="fed", input={"topic": topic}, refine=False, **settings)


def test_every_section_with_commands_is_followed_here():
    assert all(f'follow("{title}"' in Path(__file__).read_text() for title in SECTIONS)


def test_the_doctor(kafka, models):
    models(SPEC)
    send_records(kafka, SPEC, RECORDS)
    run_until_idle(kafka, SPEC, spec_of(name="idle"))
    report = follow("Check a deployment", kafka)
    assert "ok       stored rows" in report and "0 problems" in report
    models(spec_of("y ~ 1 + (1 | g)"))
    assert "has changed" in command(kafka, "doctor", "--model", "models", status=1).stdout
    command(kafka, "doctor", "--model", "models", "--rebuild")
    assert "`rvgal retire m`" in command(kafka, "doctor").stdout
    elsewhere = replace(kafka, topic_prefix="none")
    assert "run `rvgal topics create`" in command(elsewhere, "doctor", status=1).stdout


def test_a_backup_under_load_restores_after_the_state_is_lost(kafka, models):
    """The rows of an input topic have no ids, so any that were counted again would show."""
    topic, frame = f"{kafka.topic_prefix}.theirs", counts(60, 20, seed=1).sample(frac=1, random_state=0)
    make_topic(kafka, topic, 2)
    models(SPEC, fed := reading(topic))
    send_records(kafka, SPEC, [record("gone", x=[0.123456789], y=[1]), *records_of(SPEC, FRAME[:120].assign(y=0))])
    send_records(kafka, SPEC, [record("gone", action="FORGET_GROUP")])
    put(kafka, topic, as_json(frame))
    with WorkerThread(kafka, SPEC, fed, batch_records=3):
        wait_until(lambda: (published(kafka) or {}).get("groups") == 30, "it is under way")
        follow("Back up", kafka)
    send_records(kafka, SPEC, RECORDS)
    put(kafka, topic, as_json(frame[:50]))
    run_until_idle(kafka, SPEC, fed)
    backup = Path("trial.backup")
    assert stat.S_IMODE(backup.stat().st_mode) == 0o600 and np.float64(0.123456789).tobytes() not in backup.read_bytes()
    assert "holds state already" in command(kafka, "restore", backup, status=1).stderr
    delete_topic(kafka, kafka.topics.groups)
    follow("Restore", kafka)
    await_fit(kafka, SPEC, FRAME)
    await_fit(kafka, fed, frame.iloc[np.r_[:1200, :50]])
    backup.write_bytes(backup.read_bytes()[:5000])
    assert "damaged" in command(kafka, "restore", backup, "--replace", status=1).stderr


def test_more_partitions_for_every_kind_of_state(kafka, models):
    frame = counts(24, 8).assign(site=lambda rows: rows.g % 3, t=np.arange(192) % 8.0)
    specs = [
        spec_of(name="condensed", limits={"group_rows": 5}),
        spec_of(name="frozen", refine=False, limits={"kept_rows": 100}),
        spec_of(name="by-site", by="site", refine=False),
        spec_of(name="windowed", time="t", window=4.5, refine=False),
        spec_of(name="paper", method="paper", paper={"S": 10, "S_alpha": 10}),
    ]

    def send(settings, rows, name):
        for spec in specs:
            with Producer(spec, settings) as producer:
                producer.send(rows, id=name)

    models(*specs)
    send(kafka, frame[:128], "first")
    run_until_idle(kafka, *specs)
    assert published(kafka, "frozen")["frozen_groups"] and published(kafka, "condensed")["condensed_rows"]
    send(kafka, frame[128:160], "unread")
    with other_prefix(kafka, "2") as grown:
        assert "on 12 partitions" in follow("Change the number of partitions", kafka)
        send(grown, frame[:128], "first")
        send(grown, frame[160:], "last")
        run_until_idle(grown, *specs)
        assert {each["reason"] for each in outstanding(grown)} == {"condensed", "frozen"}
        for spec in specs:
            by = "1" if spec.by else ""
            whole = spec.replace(limits={"group_rows": 1000, "kept_rows": 1000})
            found, wanted = published(grown, spec.name, by), rvgal.Model(whole).update(frame).summary(by=by).to_dict()
            assert all(found[key] == wanted[key] for key in ("groups", "observations", "digest")), spec.name
            assert gap(found, wanted) < (0.3 if spec.name == "frozen" else 0.05), spec.name


def test_a_stored_backup_opens_on_fewer_partitions(kafka, models):
    """The sample has three."""
    with other_prefix(kafka, "2") as fewer:
        command(fewer, "restore", SAMPLES / "format-2.backup", "--partitions", 2)
        run_until_idle(fewer, SPEC)
        await_fit(fewer, SPEC, FRAME[:40])


def test_failing_over_to_a_mirror_with_other_offsets(kafka, models):
    """All of the input topic's messages have one timestamp, and many are equal."""
    topic, copy = f"{kafka.topic_prefix}.theirs", f"{kafka.topic_prefix}.copy"
    frame = counts(6, 40).assign(x=0.5, y=lambda rows: rows.y.clip(0, 1))
    messages = [{"value": value, "timestamp": 1_700_000_000_000, "partition": 0} for value in as_json(frame)]
    for name in (topic, copy):
        make_topic(kafka, name, 1, {"retention.ms": "-1"})
    put(kafka, topic, messages[:130])
    send_records(kafka, SPEC, RECORDS[:40])
    run_until_idle(kafka, SPEC, reading(topic))
    send_records(kafka, SPEC, RECORDS[40:])
    put(kafka, copy, [messages[0] | {"timestamp": 1000}] * 9 + messages)  # older than anything that was read
    models(SPEC, fed := reading(copy))
    with other_prefix(kafka, "2") as standby:
        mirror(kafka, standby)  # it drops the transactions' markers
        with pytest.raises(RvgalError, match="rvgal failover"):
            run_until_idle(standby, SPEC, fed)
        assert f"{copy}, partition 0: from offset 139" in follow("Fail over", standby)
        await_fit(standby, SPEC, FRAME)
        await_fit(standby, fed, frame)
        assert "Nothing was changed" in command(standby, "failover").stdout


def test_failing_over_to_a_mirror_that_was_behind(kafka, models):
    models(SPEC)
    send_records(kafka, SPEC, RECORDS[:20])
    run_until_idle(kafka, SPEC)
    copied = contents(kafka, kafka.topics.groups)
    send_records(kafka, SPEC, RECORDS[20:])
    run_until_idle(kafka, SPEC)
    with other_prefix(kafka, "2") as standby:
        mirror(kafka, standby, lambda role, messages: copied if role == "groups" else messages)
        assert "the last that they share" in follow("When the first cluster died", standby)
        await_fit(standby, SPEC, FRAME)
    with other_prefix(kafka, "3") as standby:
        early = {each["key"] for each in copied}.union(f"m/{group}".encode() for group in range(20))
        mirror(kafka, standby, lambda role, all: [m for m in all if role != "observations" or m["key"] in early])
        assert "--unmatched skip" in command(standby, "failover", status=1).stderr
        assert "older offsets are skipped" in command(standby, "failover", "--unmatched", "skip").stdout
        assert run_until_idle(standby, SPEC).metric("records_total", model="m") == 0


def test_retiring_a_model_while_another_runs(kafka, tmp_path):
    pilot = spec_of(name="pilot", limits={"group_rows": 3})
    FRAME.to_csv(file := tmp_path / "rows.csv", index=False)
    with Producer(pilot, kafka) as producer:
        producer.send_file(file)
    send_records(kafka, SPEC, RECORDS[:30])
    with WorkerThread(kafka, SPEC, pilot):
        await_fit(kafka, pilot, FRAME)
        assert "Restart them without it" in command(kafka, "retire", "pilot", "--yes", status=1).stderr
    with WorkerThread(kafka, SPEC) as thread:
        await_sharing([thread])
        send_records(kafka, SPEC, RECORDS[30:])
        await_fit(kafka, SPEC, FRAME)
        assert "Did you mean 'pilot'?" in command(kafka, "retire", "pilto", status=1).stderr
        command(kafka, "retire", "pilot", input="n\n", status=1)
        follow("Retire a model", kafka)
    for topic in (kafka.topics.groups, kafka.topics.posteriors, kafka.topics.sources):
        latest = {(each["partition"], each["key"]): each["value"] for each in contents(kafka, topic)}
        assert not [key for (_, key), value in latest.items() if value and b"pilot" in key + value]
    changed = spec_of("y ~ 1 + (1 | g)", name="pilot")
    with Producer(changed, kafka) as producer:
        producer.send(FRAME[:40])
    run_until_idle(kafka, SPEC, changed)
    await_fit(kafka, changed, FRAME[:40])
    await_fit(kafka, SPEC, FRAME)
