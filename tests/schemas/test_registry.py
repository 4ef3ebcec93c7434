import json
from random import Random

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import SerializationContext

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.registry import RegistryDecoder, RegistryUnavailable, observation_encoder
from rvgal_schemas.records.framing import UnreadableRecord
from rvgal_schemas.records.observation import OBSERVATION

RECORD = {"model": "m", "by": "", "group": "g", "id": "1", "action": "UPSERT", "numbers": {"y": [1.0]}, "labels": {}}
BILLION = b"\x80\xa8\xd6\xb9\x07"


@pytest.fixture
def settings(registry):
    return KafkaSettings(registry_url=registry.url)


def evolved(*, without=(), **added):
    schema = json.loads(OBSERVATION.text)
    kept = [field for field in schema["fields"] if field["name"] not in (*without, *added)]
    return schema | {"fields": [{"name": name, "type": kind} for name, kind in added.items()] + kept}


def array(items):
    return {"type": "array", "items": items}


def record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def test_without_a_registry_framing_is_single_object():
    assert observation_encoder(KafkaSettings())(RECORD) == OBSERVATION.encode(RECORD)
    with pytest.raises(UnreadableRecord, match="--schema-registry-url"):
        RegistryDecoder(KafkaSettings()).decode(b"\0\0\0\0\1")


def test_we_and_confluents_deserializer_read_what_we_write(registry, settings):
    value = observation_encoder(settings)(RECORD)
    assert registry.subjects == {"rvgal.observations-value": 1}
    assert observation_encoder(settings)(RECORD) == value
    assert RegistryDecoder(settings).decode(value) == RECORD
    theirs = AvroDeserializer(SchemaRegistryClient({"url": registry.url}))
    assert theirs(value, SerializationContext("rvgal.observations", "value")) == RECORD


def test_added_dropped_and_promoted_fields_resolve(registry, settings):
    schema = evolved(
        without=("by", "labels"), notes=array(["null", "string"]), numbers={"type": "map", "values": array("int")}
    )
    value = registry.encode(schema, RECORD | {"notes": [None, "x"], "numbers": {"y": [1]}})
    decoded = RegistryDecoder(settings).decode(value)
    assert decoded == RECORD
    assert type(decoded["numbers"]["y"][0]) is float


@pytest.mark.parametrize(
    ("schema", "written"),
    [
        (evolved(without=("group",)), RECORD),
        (evolved(group="long"), RECORD | {"group": 7}),
        (evolved() | {"name": "Other"}, RECORD),
        (evolved(action={"type": "enum", "name": "Action", "symbols": ["MERGE"]}), RECORD | {"action": "MERGE"}),
        ("string", "text"),
    ],
)
def test_incompatible_schemas_are_unreadable(registry, settings, schema, written):
    with pytest.raises(UnreadableRecord, match="does not resolve"):
        RegistryDecoder(settings).decode(registry.encode(schema, written))


def doubling(levels):
    if not levels:
        return record("Level0", a="null")
    return record(f"Level{levels}", a=doubling(levels - 1), b=f"Level{levels - 1}")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (array("null"), "takes no bytes"),
        (array(record("Empty")), "takes no bytes"),
        (array(record("Hollow", a="null")), "takes no bytes"),
        (array({"type": "fixed", "name": "Nothing", "size": 0}), "takes no bytes"),
        (["null", "Observation"], "recursive"),
        (doubling(10), "more than 1000 types"),
        (array("double"), "cut short"),
        (array("boolean"), "cut short"),
        ("nonsense", "not a valid Avro schema"),
    ],
)
def test_a_billion_declared_items_are_refused(registry, settings, extra, message):
    with pytest.raises(UnreadableRecord, match=message):
        RegistryDecoder(settings).decode(registry.header(evolved(extra=extra)) + BILLION)


@pytest.mark.parametrize("schema", [evolved(), evolved(extra=array("float"))])
def test_damage_is_only_ever_unreadable(registry, settings, schema):
    decoder, value, random = RegistryDecoder(settings), registry.encode(schema, RECORD | {"extra": [1.0]}), Random(0)
    for damaged in [value[:length] for length in range(len(value))] + [value + b"\0"]:
        with pytest.raises(UnreadableRecord):
            decoder.decode(damaged)
    for _ in range(2000):
        damaged = bytearray(value)
        damaged[random.randrange(5, len(value))] = random.randrange(256)
        try:
            assert decoder.decode(bytes(damaged)).keys() == RECORD.keys()
        except UnreadableRecord:
            continue


def test_a_negative_enum_index_is_not_a_withdrawal(registry, settings):
    value = registry.encode(evolved(without=("numbers", "labels")), RECORD)
    with pytest.raises(UnreadableRecord):
        RegistryDecoder(settings).decode(value[:-1] + b"\x01")


@pytest.mark.parametrize("schema_id", [b"\0\0\0\x63", b"\xff\xff\xff\xff"])
def test_an_unknown_id_is_unreadable(settings, schema_id):
    with pytest.raises(UnreadableRecord, match="has no schema"):
        RegistryDecoder(settings).decode(b"\0" + schema_id)


def test_an_outage_delays_only_schemas_not_yet_seen(registry, settings):
    decoder, value = RegistryDecoder(settings), registry.encode(evolved(), RECORD)
    registry.stop()
    with pytest.raises(RegistryUnavailable):
        decoder.decode(value)
    with pytest.raises(RegistryUnavailable):
        observation_encoder(settings)
    registry.start()
    assert decoder.decode(value) == RECORD
    registry.stop()
    assert decoder.decode(value) == RECORD


@pytest.mark.parametrize("status", [200, 403, 404, 429, 500, 503])
def test_a_reply_that_is_no_verdict_is_an_outage(registry, settings, status):
    registry.status = status
    with pytest.raises(RegistryUnavailable):
        RegistryDecoder(settings).decode(registry.encode(evolved(), RECORD))


def test_silence_is_an_outage(registry, settings, monkeypatch):
    monkeypatch.setattr("rvgal_schemas.kafka.registry.TIMEOUT_SECONDS", 0.2)
    registry.silent = True
    with pytest.raises(RegistryUnavailable, match="Timeout"):
        RegistryDecoder(settings).decode(registry.encode(evolved(), RECORD))


def test_credentials_are_used_and_never_shown(registry):
    registry.auth = "user:right"
    value = observation_encoder(KafkaSettings(registry_url=registry.url, registry_auth="user:right"))(RECORD)
    for url, auth, kind in [
        (registry.url, "user:s3cr3t", RegistryUnavailable),
        (registry.url, "s3cr3t", RvgalError),
        (registry.url.replace("//", "//user:s3cr3t@"), None, RvgalError),
    ]:
        with pytest.raises(kind, match="RVGAL_SCHEMA_REGISTRY_AUTH") as refusal:
            RegistryDecoder(KafkaSettings(registry_url=url, registry_auth=auth)).decode(value)
        assert "s3cr3t" not in str(refusal.value)
