"""Messages of an input topic become rows by the rules of files, whichever parser reads them and whatever is near."""

import json
import random
from datetime import UTC, datetime
from io import BytesIO

import numpy as np
import pytest
from confluent_kafka import Message
from fastavro import parse_schema, schemaless_writer

from rvgal_consumer.ingest import fields, json_columns
from rvgal_consumer.ingest.inputs import Fetched
from rvgal_consumer.ingest.topic_rows import TopicRows
from rvgal_model.columns import Columns
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.records.encoding import encode_all
from rvgal_schemas.records.moves import ORIGIN
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import record, spec_of

GOOD = {"meta": {"id": 7, "kind": "reading"}, "x": 0.5, "y": 2, "mode": "eco"}
SETTINGS = {"columns": {"g": "meta.id"}, "where": {"meta.kind": ["reading", 1]}}


def read(values, formula="y ~ x + mode + (1 | g)", settings=SETTINGS, **model):
    """Each message's rows, or its rejection's words."""
    spec = spec_of(formula, input={"topic": "t", **settings}, **({"levels": {"mode": ["eco", "full"]}} | model))
    values = [each if isinstance(each, bytes | None) else json.dumps(each).encode() for each in values]
    origins = np.array([(0, place, 1_700_000_000_500) for place in range(len(values))], ORIGIN)
    reader, messages = TopicRows(spec, KafkaSettings()), [Message(value=value, key=b"k1") for value in values]
    rows, places, rejections = reader._read_rows(reader._fields.extract(Fetched(messages, origins)))
    found = [[] for _ in values]
    for row, place in enumerate(places):
        found[place].append({name: column[row] for name, column in {**rows.numbers, **rows.labels}.items()})
    return [rejections[place].message if place in rejections else each for place, each in enumerate(found)]


ROW = {"y": 2, "x": 0.5, "mode": "eco", "g": "7"}
CASES = [
    (GOOD, [ROW]),
    (GOOD | {"x": "0.5", "mode": " Eco", "meta": {"id": 7.0, "kind": 1}}, [ROW]),
    ({"meta.id": "7", "meta.kind": "reading", "x": 0.5, "y": 2.0, "mode": "eco"}, [ROW]),
    (json.dumps(GOOD, indent=2).encode() + b"\r\n", [ROW]),
    (GOOD | {"meta": {"id": 2**70, "kind": "reading"}}, [ROW | {"g": str(2**70)}]),
    (GOOD | {"meta": {"id": 2**53 + 1, "kind": "reading"}}, [ROW | {"g": str(2**53 + 1)}]),
    ([GOOD, GOOD | {"x": 1}], [ROW, ROW | {"x": 1}]),
    ({"meta": {"kind": "heartbeat"}}, []),
    ({}, []),
    ([GOOD, GOOD | {"y": -1}], "Row 2: The field 'y'"),
    (GOOD | {"x": None}, "The field 'x' is missing"),
    (GOOD | {"meta": {"kind": "reading"}}, "The field 'meta.id' (column 'g') is missing"),
    (GOOD | {"x": "high"}, "The field 'x' is not a number"),
    (GOOD | {"x": "1,5"}, "The field 'x'"),
    (GOOD | {"x": "2024-01-31"}, "The field 'x' is a date"),
    (GOOD | {"x": [1]}, "The field 'x' is a list"),
    (GOOD | {"x": float("inf")}, "The field 'x' is not a finite"),
    (GOOD | {"mode": "turbo"}, "add it under [levels]"),
    (GOOD | {"mode": "\udc00"}, "The field 'mode' is not valid Unicode"),
    (json.dumps(GOOD).encode() * 2, "not JSON"),
    (json.dumps(GOOD).encode()[:-1] + b', "a": {"b": 1}', "not JSON"),
    (json.dumps(GOOD).encode()[:-1] + b', "a": "\xff"}', "UTF-8"),
    (json.dumps(GOOD).encode()[:-1] + b', "a": ' + b"[" * 64 + b"]" * 64 + b"}", "nests more than 64 deep"),
    (json.dumps(GOOD).encode()[:-1] + b', "a": ' + b"[" * 63 + b"]" * 63 + b"}", [ROW]),
    (b"[" * 100_000, "nests more than 64 deep"),
    (GOOD | {"pad": "-" * 1_000_000}, "over 1,000,000 bytes"),
    (b"null", "must be an object"),
    (None, "has no value"),
]


def check(found, wanted):
    assert wanted in found if isinstance(wanted, str) else found == wanted


@pytest.mark.parametrize(("value", "wanted"), CASES, ids=range(len(CASES)))
def test_a_message_is_read_the_same_alone_and_among_many(value, wanted):
    check(read([value])[0], wanted)
    found = read([GOOD] * 500 + [value] + [GOOD] * 500)
    check(found.pop(500), wanted)
    assert found == [[ROW]] * 1000


def test_damaged_messages_are_read_alike_by_both_parsers(monkeypatch):
    chance, values = random.Random(0), []
    for number in range(6000):
        values.append(value := bytearray(json.dumps(GOOD | {"x": number / 8}).encode()))
        if chance.random() < 0.02:
            value[chance.randrange(len(value))] = chance.choice(b'{}[]",:0-e.\\ \n\0\xff')
    values = list(map(bytes, values))
    assert len(json_columns.read_alike(values, ["x"], [])[1]) > 1000
    together = read(values)
    monkeypatch.setattr(fields, "read_alike", lambda *_: None)
    assert together == read(values)


def test_usual_messages_are_not_parsed_one_by_one(monkeypatch):
    monkeypatch.setattr(fields, "_read_json", None)
    assert read([GOOD, {"meta": {"kind": "other"}}] * 50) == [[ROW], []] * 50


def test_rows_in_an_envelope_with_the_key_and_the_timestamp():
    settings = {"rows": "body.readings", "columns": {"g": "@key", "t": "@timestamp", "y": "body.readings.count"}}
    message = {"mode": "full", "body": {"readings": [{"count": 1}, {"count": 2, "mode": "eco"}]}}
    first, second = read([message, {"mode": "eco"}], "y ~ mode + (1 | g)", settings, time="t")
    assert first == [{"y": y, "t": 1_700_000_000.5, "mode": mode, "g": "k1"} for y, mode in ((1, "full"), (2, "eco"))]
    assert "'body.readings'" in second


def test_avro_from_a_schema_file_keeps_its_logical_types(tmp_path):
    kinds = {"g": "string", "y": "int", "t": {"type": "long", "logicalType": "timestamp-millis"}}
    schema = {"type": "record", "name": "R", "fields": [{"name": name, "type": kind} for name, kind in kinds.items()]}
    (file := tmp_path / "r.avsc").write_text(json.dumps(schema))
    schemaless_writer(
        body := BytesIO(), parse_schema(schema), {"g": "a", "y": 3, "t": datetime(2024, 1, 1, tzinfo=UTC)}
    )
    settings = {"format": "avro", "schema_file": str(file)}
    good, cut = read([body.getvalue(), body.getvalue()[:-1]], "y ~ (1 | g)", settings, time="t", levels={})
    assert good == [{"y": 3, "t": 1_704_067_200, "g": "a"}] and "cut short" in cut


def test_bulk_encoding_writes_what_fastavro_does():
    count, labels = np.array([1, 70, 2]), ["é" * (row % 40) for row in range(73)]
    x, groups = np.arange(73.0), ["a", "b" * 100, "c"]
    for has_labels in (True, False):
        rows = Columns(73, {"x": x, "y": -x}, {"k": labels} if has_labels else {})
        wanted = [
            record(group, group, labels={"k": labels[a:b]} if has_labels else {}, x=x[a:b], y=-x[a:b])
            for group, a, b in zip(groups, (0, 1, 71), (1, 71, 73), strict=True)
        ]
        assert encode_all("m", [""] * 3, groups, groups, count, rows) == list(map(OBSERVATION.encode, wanted))


def test_a_remedy_names_the_model_files_setting_and_not_a_files_option():
    model = {"formula": "y ~ (1 | g)", "settings": {}, "levels": {}, "time": "t", "window": "1d"}
    message = {"g": 1, "y": 1, "t": 1_700_000_000_000}
    assert 'dates = "milliseconds" under [read]' in read([message], **model)[0]
    assert read([message], read={"dates": "milliseconds"}, **model)[0][0]["t"] == 1_700_000_000
    assert "--" not in read([GOOD | {"x": "high"}])[0]
