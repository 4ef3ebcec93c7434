from random import Random

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic
from kafka.partitioner.default import murmur2

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.kafka.topics import check_state_topics, create_topics, require_topics
from rvgal_schemas.records.partitioning import partition_for
from tests.support import run_rvgal, wait_until


def test_creating_is_repeatable_but_the_count_is_fixed(kafka):
    with pytest.raises(RvgalError, match="rvgal topics create"):
        check_state_topics(kafka)
    first = run_rvgal("topics", "create", "--partitions", 2, kafka=kafka)
    assert f"{kafka.topics.groups}: 2 partitions\n{kafka.topics.posteriors}: 1 partition\n" in first.stdout
    assert first.stderr == ""
    assert list(create_topics(kafka).values()) == [2, 2, 1, 1, 2, 1]
    assert check_state_topics(kafka) == 2
    with pytest.raises(RvgalError, match=r"already has 2 partitions, not 3.*new --topic-prefix"):
        create_topics(kafka, 3)


def test_impossible_layouts_are_refused(kafka):
    with pytest.raises(RvgalError, match="from 1 to"):
        create_topics(kafka, 0)
    with pytest.raises(RvgalError, match="number of brokers"):
        create_topics(kafka, 1, replication_factor=99)


@pytest.mark.parametrize(("topic", "policy"), [("groups", "delete"), ("posteriors", "compact,delete")])
def test_state_that_retention_would_delete_is_refused(kafka, topic, policy):
    admin, name = AdminClient(kafka.admin_config()), getattr(kafka.topics, topic)
    admin.create_topics([NewTopic(name, 1, config={"cleanup.policy": policy})])[name].result()
    create_topics(kafka, 1)
    with pytest.raises(RvgalError, match=f"{name} has cleanup.policy={policy}.*cleanup.policy=compact"):
        check_state_topics(kafka)


def test_added_partitions_are_refused(kafka):
    create_topics(kafka, 1)
    admin, name = AdminClient(kafka.admin_config()), kafka.topics.observations
    admin.create_partitions([NewPartitions(name, 2)])[name].result()
    wait_until(lambda: require_topics(kafka, name) == {name: 2}, "the partition is added")
    with pytest.raises(RvgalError, match=r"has 2 partitions but .* has 1"):
        check_state_topics(kafka)


def test_output_topics_carry_eight_megabytes(kafka):
    create_topics(kafka, 1)
    producer, value = Producer(kafka.producer_config()), bytes(8_000_000)
    for topic in (kafka.topics.groups, kafka.topics.posteriors, kafka.topics.rejected, kafka.topics.effects):
        producer.produce(topic, value, b"key")
        producer.flush(30)
        assert [len(message.value()) for message in read_to_end(kafka, topic)] == [len(value)]


def test_keys_land_where_java_puts_them(kafka):
    create_topics(kafka, 7)
    random = Random(0)
    keys = [random.randbytes(length) for length in range(1, 41) for _ in range(5)] + ["modèle/患者".encode()]
    producer = Producer(kafka.producer_config())
    for key in keys:
        producer.produce(kafka.topics.observations, b"", key)
    producer.flush(30)
    java = {key: (murmur2(key) & 0x7FFFFFFF) % 7 for key in keys}
    assert {message.key(): message.partition() for message in read_to_end(kafka, kafka.topics.observations)} == java
    assert {key: partition_for(key, 7) for key in keys} == java
