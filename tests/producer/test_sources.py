"""Files with no row ids count once, and different files both count."""

import io
import sys

import numpy as np
import pytest
from confluent_kafka import Producer as KafkaProducer

from rvgal_model.columns import Columns
from rvgal_model.errors import RvgalError
from rvgal_producer import producer as producer_module
from rvgal_producer import records
from rvgal_producer.digests import RowDigest
from rvgal_producer.producer import Producer
from rvgal_producer.sources import records_sent
from rvgal_schemas.records.observation import OBSERVATION
from rvgal_tables import DataWarning
from tests.support.producing import live_rows, model, write_rows

SPEC = model("y ~ x + (1 | g)")
ROWS = [(f"g{index % 7}", index) for index in range(400)]


@pytest.fixture
def send(topics, tmp_path, monkeypatch):
    monkeypatch.setattr(records, "WINDOW_ROWS", 50)
    monkeypatch.setattr(records, "PART_ROWS", 3)

    def send(name, rows, **settings):
        path = write_rows(tmp_path / name, rows)
        if name == "-":
            monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
        return producer.send_file("-" if name == "-" else path, **settings)

    with Producer(SPEC, topics) as producer:
        yield send


def test_the_same_file_counts_once_as_it_grows_and_moves(topics, send):
    steps = [("a.csv", 3), ("a.csv", 3), ("a.csv", 61), ("copy.csv", 61), ("-", 130), ("a.csv", 400)]
    receipts = [send(name, ROWS[:count]) for name, count in steps]
    assert [receipt.resent for receipt in receipts] == [0, 3, 3, 61, 61, 130]
    assert len({receipt.id for receipt in receipts}) == 1
    assert live_rows(topics) == sorted(ROWS)


def test_different_files_all_count(topics, send):
    files = [("jan/a.csv", ROWS[:3]), ("feb/a.csv", ROWS[:3]), ("-", ROWS[:3]), ("-", ROWS[:3])]
    files += [("today.csv", ROWS[100:200]), ("today.csv", ROWS[200:300])]
    assert len({send(name, rows).id for name, rows in files}) == len(files)
    assert live_rows(topics) == sorted(row for _, rows in files for row in rows)


def test_an_edited_file_is_refused_until_it_is_named(topics, send):
    first = send("a.csv", ROWS)
    shorter = [row for row in ROWS[:320] if row[0] != "g3"]
    for edited in ([("g0", -1), *ROWS[1:]], ROWS[::-1], ROWS[:-1], ROWS[:100], shorter):
        with pytest.raises(RvgalError, match=f"looks edited.*--source {first.id}"):
            send("a.csv", edited)
    assert live_rows(topics) == sorted(ROWS)
    assert send("a.csv", shorter, source=first.id).withdrawn > 0
    assert live_rows(topics) == sorted(shorter)
    assert send("a.csv", shorter).resent == len(shorter)
    send("a.csv", shorter, source="again")
    assert live_rows(topics) == sorted(shorter * 2)


def test_an_older_copy_of_a_grown_file_is_refused(topics, send):
    send("monday.csv", ROWS[:30])
    send("tuesday.csv", ROWS[:60])
    with pytest.raises(RvgalError, match="lacks or alters rows sent since"):
        send("monday.csv", ROWS[:30])
    assert live_rows(topics) == sorted(ROWS[:60])


def test_an_edited_copy_elsewhere_is_new_and_warned_of(send):
    first = send("a.csv", ROWS)
    with pytest.warns(DataWarning, match=f"shares many rows with the source '{first.id}'"):
        assert send("b.csv", ROWS[1:]).id != first.id


def test_a_model_with_other_columns_cannot_tell(topics, send, tmp_path):
    send("a.csv", ROWS)
    with Producer(model("y ~ 1 + (1 | g)"), topics) as producer, pytest.raises(RvgalError, match="other columns"):
        producer.send_file(tmp_path / "a.csv")


def test_rows_appended_during_a_run_wait_for_the_next(topics, send, tmp_path, monkeypatch):
    identify = producer_module.identify
    monkeypatch.setattr(
        producer_module, "identify", lambda *args: write_rows(tmp_path / "a.csv", ROWS) and identify(*args)
    )
    send("a.csv", ROWS[:30])
    assert live_rows(topics) == sorted(ROWS[:30])


def test_a_replacement_finds_records_that_only_a_worker_still_has(topics):
    client = KafkaProducer(topics.producer_config())
    for record_id in ("s:0:1", "s:1:0:1", "other:0:0"):
        record = {
            "model": "m",
            "by": "",
            "group": "a",
            "id": record_id,
            "action": "UPSERT",
            "numbers": {},
            "labels": {},
        }
        client.produce(topics.topics.groups, OBSERVATION.encode(record), record_id.encode())
    client.produce(topics.topics.observations, b"s: not a record")
    assert client.flush(30) == 0
    assert records_sent(topics, "m", "s") == {("", "a", "s:0:1")}
    client.produce(topics.topics.observations, b"\0\0\0\0\1" + OBSERVATION.encode({**record, "id": "s:0:2"})[10:])
    assert client.flush(30) == 0
    with pytest.raises(RvgalError, match="--schema-registry-url"):
        records_sent(topics, "m", "s")


def test_stored_digests_never_change():
    digest = RowDigest([1])
    digest.add(Columns(2, {"y": np.array([1.5, -0.0])}, {"g": ["é", "007"]}), np.array([0, 2]))
    assert digest.prefixes[1].hex() == "c93536945787b93d214d7ee712500cfc"
    assert digest.digest.hex() == "3ab1a1681cc05108e9945d85b74f9e85"
