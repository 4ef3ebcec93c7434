"""Topics as each format version wrote them must stay readable. `record_sample` stores the next version's."""

import json
from importlib.resources import files

import pytest
from confluent_kafka import Producer

from rvgal.rejections import outstanding
from rvgal_model.spec import parse_model
from rvgal_schemas.kafka.topics import create_topics
from rvgal_schemas.records.checkpoints import PROGRESS
from rvgal_schemas.records.framing import HEADER_BYTES, Codec
from rvgal_schemas.records.keys import DetailsKey, PartKey, PosteriorKey, parse_key
from tests.formats.record_sample import FORMAT, PARTITIONS, SAMPLES, messages
from tests.kafka import foreign_client
from tests.support.cases import gap
from tests.support.workers import published, run_until_idle

VERSIONS = range(1, FORMAT + 1)
SCHEMAS = sorted(file.name.removesuffix(".avsc") for file in (files("rvgal_schemas") / "avro").iterdir())


def load(version):
    return json.loads((SAMPLES / f"format-{version}.json").read_text())


def stored_values():
    found = (message for each in map(load, VERSIONS) for topic in each["topics"] for message in messages(each, topic))
    return [value for _, key, value in found if value and not isinstance(parse_key(key), PartKey)]


@pytest.mark.parametrize("name", SCHEMAS)
def test_every_schema_has_samples_that_two_libraries_read_alike(name):
    codec = Codec(name)
    values = [value for value in stored_values() if value.startswith(codec.header)]
    assert values, f"{name}.avsc is new or has changed. Add a version, and run tests.formats.record_sample."
    for value in values:
        assert codec.encode(record := codec.decode(value)) == value
    assert foreign_client.decode(name, value) == record


def test_no_stored_record_has_lost_its_schema():
    headers = {value[:HEADER_BYTES] for value in stored_values()} - {b"not Avro"}
    assert headers == {Codec(name).header for name in SCHEMAS}


@pytest.mark.parametrize("version", VERSIONS)
def test_a_worker_restores_from_stored_topics_and_knows_their_records_again(kafka, version):
    sample = load(version)
    create_topics(kafka, PARTITIONS)
    producer = Producer(kafka.producer_config())
    for topic in ("groups", "posteriors", "observations", "observations"):
        for partition, key, value in messages(sample, topic):
            if value and value.startswith(PROGRESS.header):  # these topics have other ids
                value = PROGRESS.encode(PROGRESS.decode(value) | {"topic_id": ""})
            if not isinstance(parse_key(key), PosteriorKey | DetailsKey):  # the worker must work these out
                producer.produce(getattr(kafka.topics, topic), value, key, partition)
    assert producer.flush(60) == 0
    run_until_idle(kafka, *(parse_model(text).replace(refine=version > 1) for text in sample["models"]))  # 1 had none
    assert len(outstanding(kafka, reason="unreadable")) == 1  # only the second sending was read
    for wanted in sample["posteriors"]:
        found = published(kafka, wanted["model"], wanted.get("by", ""))
        assert all(found[key] == wanted[key] for key in ("groups", "observations", "digest")), (found, wanted)
        assert gap(found, wanted) < 0.05
