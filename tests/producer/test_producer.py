"""What lands on a real broker."""

import socket

import numpy as np
import pytest
from confluent_kafka.admin import NewTopic

from rvgal_model.errors import RvgalError
from rvgal_producer import records
from rvgal_producer.delivery import NotDelivered
from rvgal_producer.producer import Producer
from rvgal_schemas.kafka.client import KafkaSettings, connected_admin
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.kafka.topics import create_topics
from rvgal_schemas.records.observation import MAX_RECORD_BYTES, OBSERVATION
from rvgal_schemas.records.partitioning import partition_for
from rvgal_tables import DataWarning
from tests.support.producing import landed, live_rows, model, write_rows

SPEC = model("y ~ x + (1 | g)")


def test_records_hold_the_models_columns_and_land_where_java_would_put_them(topics):
    spec = model("y ~ log(x) + arm + (1 | g)", levels={"arm": ["a", "b"]})
    rows = {"g": ["007", "7", "007"], "x": [1, 2, 3], "arm": ["A", "b", "b"], "y": [4, 5, 6], "name": "private"}
    with Producer(spec, topics) as producer:
        receipt = producer.send(rows, id="visit")
    assert (receipt.rows, receipt.records, receipt.id) == (3, 2, "visit")
    messages = {message.key(): message for message in read_to_end(topics, topics.topics.observations)}
    assert {key: message.partition() for key, message in messages.items()} == {
        key: partition_for(key, 3) for key in (b"m/007", b"m/7")
    }
    assert OBSERVATION.decode(messages[b"m/007"].value()) == {
        **{"model": "m", "by": "", "group": "007", "id": "visit", "action": "UPSERT"},
        **{"numbers": {"x": [1, 3], "y": [4, 6]}, "labels": {"arm": ["a", "b"]}},
    }


def test_equal_rows_both_count_and_an_id_replaces(topics):
    with Producer(SPEC, topics) as producer:
        producer.send({"g": "a", "x": 0, "y": 1})
        producer.send({"g": "a", "x": 0, "y": 1})
        producer.send({"g": "a", "x": 0, "y": np.full(2500, 2.0)}, id=5)
        producer.send({"g": "a", "x": 0, "y": 3}, id="5")
    assert live_rows(topics) == [("a", 1), ("a", 1), ("a", 3)]


def test_row_ids_correct_and_withdraw_single_rows(topics):
    with Producer(model("y ~ x + (1 | g)", row_id="visit", by="site"), topics) as producer:
        producer.send({"site": "s", "g": [1, 1, 2, 3], "visit": [1, 2, 1, 1], "x": 0, "y": [1, 2, 3, 4]})
        producer.send({"site": "s", "g": 1, "visit": 2, "x": 0, "y": 9})
        producer.forget(1, record=1, by="s")
        producer.forget("2", by="s")
        with pytest.raises(RvgalError, match="Say which with --by"):
            producer.forget("2")
        with pytest.raises(RvgalError, match="takes its id from the column 'visit'"):
            producer.send({}, id="x")
    assert live_rows(topics) == [("1", 9), ("3", 4)]


def test_dropped_rows_are_said(topics):
    with Producer(SPEC, topics) as producer, pytest.warns(DataWarning, match="Dropped 1 row "):
        receipt = producer.send({"g": "a", "x": None, "y": 1})
    assert (receipt.rows, receipt.records, receipt.dropped) == (0, 0, {"x": 1})


def test_a_large_group_is_split_unless_it_must_go_whole(topics):
    spec = model("y ~ x + (1 | g)")
    rows = {"g": "a", "x": 0, "y": np.arange(70_000)}
    with Producer(spec, topics) as producer:
        with pytest.raises(RvgalError, match="70,000 rows, which must go in one record"):
            producer.send(rows, id="all")
        assert producer.send(rows).records == 2
    assert len(live_rows(topics)) == 70_000
    assert all(len(OBSERVATION.encode(record)) < MAX_RECORD_BYTES for record in landed(topics))


def test_a_file_is_gathered_by_group_within_windows(topics, tmp_path, monkeypatch):
    monkeypatch.setattr(records, "WINDOW_ROWS", 6)
    monkeypatch.setattr(records, "PART_ROWS", 2)
    path = write_rows(tmp_path / "a.csv", zip("babbbabb", range(8), strict=True))
    with Producer(model("y ~ x + (1 | g)", by="x"), topics) as producer:  # one key, so one order
        producer.send_file(path, source="s")
    assert [(record["group"], record["id"], record["numbers"]["y"]) for record in landed(topics)] == [
        ("b", "s:0:0", [0, 2]),
        ("b", "s:0:1", [3, 4]),
        ("a", "s:0:0", [1, 5]),
        ("b", "s:1:0", [6, 7]),
    ]


def test_method_paper_sends_each_group_whole_and_in_order(topics, tmp_path, monkeypatch):
    monkeypatch.setattr(records, "WINDOW_ROWS", 6)
    path = write_rows(tmp_path / "a.csv", zip("cab" * 1200, range(3600), strict=True))
    with Producer(model("y ~ x + (1 | g)", method="paper", row_id="y"), topics) as producer:
        monkeypatch.setattr(records, "WHOLE_GROUP_BYTES", 1000)
        with pytest.raises(RvgalError, match="Use method adaptive"):
            producer.send_file(path)
        monkeypatch.setattr(records, "WHOLE_GROUP_BYTES", 100_000)
        producer.send_file(path)
    assert [(record["group"], len(record["numbers"]["y"])) for record in landed(topics)] == [
        (group, 1200) for group in "cab"
    ]


def test_a_bad_row_means_that_nothing_is_sent(topics, tmp_path):
    rows = [(index % 7, index) for index in range(70_000)]
    with Producer(model("y ~ x + (1 | g)"), topics) as producer, pytest.raises(RvgalError, match="line 70002"):
        producer.send_file(write_rows(tmp_path / "a.csv", [*rows, (1, "oops")]))
    assert landed(topics) == list(read_to_end(topics, topics.topics.sources)) == []


def test_a_record_that_the_broker_refuses_is_an_error(kafka):
    admin = connected_admin(kafka)
    topic = NewTopic(kafka.topics.observations, 1, config={"max.message.bytes": "1000"})
    admin.create_topics([topic])[topic.topic].result()
    create_topics(kafka)
    with pytest.raises(NotDelivered, match=r"confirmed 0 of 1 records.*too large"), Producer(SPEC, kafka) as producer:
        producer.send({"g": "a", "x": 0, "y": np.sqrt(np.arange(500))})


def test_a_closed_producer_takes_nothing_more(topics):
    with Producer(SPEC, topics) as producer:
        producer.close()
    with pytest.raises(RvgalError, match="closed"):
        producer.forget("a")


def test_missing_topics_are_an_error(kafka):
    with pytest.raises(RvgalError, match="rvgal topics create"):
        Producer(SPEC, kafka)


def test_an_unreachable_broker_is_an_error():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(RvgalError, match="Cannot connect to Kafka"):
            Producer(SPEC, KafkaSettings(f"127.0.0.1:{closed.getsockname()[1]}"))
