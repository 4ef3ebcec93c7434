"""No record stops the stream or harms the posterior."""

import json
import math
import resource
import signal
from dataclasses import replace

import psutil
import pytest

from rvgal.rejections import outstanding
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import counts, record, records_of, spec_of
from tests.support import run_rvgal, wait_until
from tests.support.workers import WorkerProcess, WorkerThread, await_fit, run_until_idle, send_records

SPEC, FRAME = spec_of(), counts(60, 5)
RECORDS = records_of(SPEC, FRAME)
GOOD = OBSERVATION.encode(RECORDS[0])
BILLION = b"\x80\xa8\xd6\xb9\x07"
NAMED = OBSERVATION.encode(record("g"))[:-2]  # up to the maps

BAD = [
    ("unreadable", (b"k", GOOD[:-5])),
    ("unreadable", (b"k", GOOD + b"more")),
    ("unreadable", (None, b"")),
    ("unreadable", (b"k", None)),
    ("unreadable", (b"\xff", b'{"json": true}')),
    ("unreadable", (b"k", GOOD[:2] + bytes(8) + GOOD[10:])),
    ("unreadable", (b"k", b"\0\0\0\0\1" + GOOD[10:])),
    ("unreadable", (b"k", OBSERVATION.header + BILLION)),
    ("unreadable", (b"k", NAMED + BILLION)),
    ("unreadable", (b"k", NAMED + b"\2\2x" + BILLION + bytes(800))),
    ("unreadable", (b"k", NAMED + b"\0\2\2x" + BILLION + bytes(900_000))),
    ("too_large", record("g", x=[0] * 100_000, y=[0] * 100_000)),  # compressed, it passes the broker's limit
    ("unknown_model", RECORDS[0] | {"model": "[bold]other"}),
    ("malformed", record("g", x=[1])),
    ("malformed", record("g", x=[1, 2], y=[1])),
    ("malformed", record("", x=[1], y=[1])),
    *[("invalid_value", record(0, x=[x], y=[1])) for x in (math.nan, math.inf, -math.inf, 1e300)],
    *[("invalid_value", record(0, x=[0], y=[y])) for y in (math.nan, -1, 0.5, 1e300)],
    ("numerics", record(0, x=[1e6], y=[1])),
    ("numerics", record("g", x=[-1e6], y=[1])),
]


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="Needs Linux, to cap another process's memory.")
def test_bad_records_are_set_aside_under_a_memory_cap(kafka, model_file, tmp_path):
    with WorkerProcess(kafka, model_file, tmp_path / "log") as worker:
        send_records(kafka, SPEC, RECORDS[:50])
        await_fit(kafka, SPEC, FRAME[:250])
        process = psutil.Process(worker.pid)
        cap = process.memory_info().vms + 500 * 2**20
        resource.prlimit(worker.pid, resource.RLIMIT_AS, (cap, cap))
        send_records(kafka, SPEC, [each for _, each in BAD])
        wait_until(lambda: len(outstanding(kafka)) == len(BAD), "every bad record is set aside")
        send_records(kafka, SPEC, RECORDS[50:])
        await_fit(kafka, SPEC, FRAME)
        worker.signal(signal.SIGTERM)
        assert worker.wait() == 0
    wanted = [(reason, OBSERVATION.encode(each) if isinstance(each, dict) else each[1]) for reason, each in BAD]
    found = [(each["reason"], each["value"]) for each in outstanding(kafka)]
    assert sorted(found, key=repr) == sorted(wanted, key=repr)
    assert worker.log("rejected")
    assert "1000000" not in json.dumps(worker.log())


def test_an_overflow_is_refused_straight_after_a_restore_too(kafka):
    send_records(kafka, SPEC, RECORDS)
    run_until_idle(kafka, SPEC)
    send_records(kafka, SPEC, [record(0, x=[1e6], y=[1])])
    run_until_idle(kafka, SPEC)
    assert [each["reason"] for each in outstanding(kafka)] == ["numerics"]
    await_fit(kafka, SPEC, FRAME)


def test_an_overflow_that_comes_first_counts_and_can_be_withdrawn(kafka):
    send_records(kafka, SPEC, [record("wild", x=[1e6], y=[1]), *RECORDS])
    with WorkerThread(kafka, SPEC):
        await_fit(kafka, SPEC, [{"g": "wild", "x": 1e6, "y": 1}, *FRAME.astype({"g": str}).to_dict("records")])
        send_records(kafka, SPEC, [record("wild", action="FORGET_GROUP")])
        await_fit(kafka, SPEC, FRAME)


def test_rejected_lists_and_replays(kafka):
    other = spec_of(name="other")
    early = [each | {"model": "other"} for each in RECORDS[:10]]
    send_records(kafka, other, [*early, (b"k", b"junk"), record("g", x=[0] * 300_000, y=[0] * 300_000)])
    assert run_until_idle(kafka, SPEC).metric("rejected_records_total", reason="unknown_model") == 10
    listed = json.loads(run_rvgal("rejected", "--json", "--model", "other", kafka=kafka).stdout)
    assert [each["reason"] for each in listed] == ["unknown_model"] * 10
    assert "12 rejected records" in run_rvgal("rejected", kafka=kafka).stderr
    assert "Replayed 11 records. Left 1 as too large" in run_rvgal("rejected", "--replay", kafka=kafka).stderr
    run_until_idle(kafka, SPEC, other)
    await_fit(kafka, other, FRAME[:50])
    assert sorted(each["reason"] for each in outstanding(kafka)) == ["too_large", "unreadable"]


@pytest.mark.parametrize("kafka", [1], indirect=True)
def test_a_registry_outage_delays_records_in_order_and_schemas_evolve(kafka, registry):
    ours = json.loads(OBSERVATION.text)
    fields = [field for field in ours["fields"] if field["name"] != "labels"]
    evolved = ours | {"fields": [*fields, {"name": "note", "type": "string"}]}
    framed = [(b"k", registry.encode(evolved, each | {"note": "new"})) for each in RECORDS[20:]]
    withdrawal = record(59, action="FORGET_GROUP")  # needs no registry, yet must wait its turn
    registry.stop()
    send_records(kafka, SPEC, [*RECORDS[:20], *framed, withdrawal, (b"k", b"\0\0\0\0\x63")])
    with WorkerThread(replace(kafka, registry_url=registry.url), SPEC) as thread:
        await_fit(kafka, SPEC, FRAME[:100])
        wait_until(lambda: thread.metric("lag_records", partition="0") == 42, "the delay shows as lag")
        assert not outstanding(kafka)
        registry.start()
        await_fit(kafka, SPEC, FRAME[:-5])
        (unknown,) = wait_until(lambda: outstanding(kafka), "the unknown schema is rejected")
        assert "no schema 99" in unknown["message"]
    send_records(kafka, SPEC, RECORDS[-1:])
    run_until_idle(kafka, SPEC)  # a restore needs no registry
    await_fit(kafka, SPEC, FRAME)
