import logging

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import connected_admin
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.kafka.topics import check_state_topics, create_topics
from tests.support import run_rvgal, wait_until
from tests.support.secured_broker import MECHANISMS, write_certificate


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_sasl_over_tls(secured_broker, mechanism, caplog):
    kafka = secured_broker.settings(prefix=mechanism, mechanism=mechanism, overrides={"debug": "all"})
    with caplog.at_level(logging.DEBUG):
        create_topics(kafka, 1)
        producer = Producer(kafka.producer_config())
        producer.produce(kafka.topics.observations, b"value")
        producer.flush(30)
        assert [message.value() for message in read_to_end(kafka, kafka.topics.observations)] == [b"value"]
    assert "SASL" in caplog.text
    assert secured_broker.password not in caplog.text


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_a_wrong_password_is_a_clear_error(secured_broker, mechanism):
    kafka = secured_broker.settings(mechanism=mechanism, overrides={"sasl.password": "wr0ng-s3cr3t"})
    result = run_rvgal("topics", "create", kafka=kafka, check=False)
    assert result.returncode == 1
    (line,) = (result.stdout + result.stderr).splitlines()
    assert "Authentication failed" in line
    assert "Check sasl.mechanism, sasl.username and sasl.password" in line
    assert "wr0ng-s3cr3t" not in line


def test_tls_mistakes_are_clear_errors(secured_broker, tmp_path):
    for overrides, message in [
        ({"ssl.ca.location": str(write_certificate(tmp_path, "stranger")[0])}, "certificate verify failed.*TLS failed"),
        ({"ssl.ca.location": str(tmp_path / "absent")}, "ssl.ca.location failed"),
        ({"security.protocol": "PLAINTEXT"}, "security.protocol matches"),
        ({"security.protocol": "SSL"}, "security.protocol matches"),
    ]:
        with pytest.raises(RvgalError, match=message) as refusal:
            connected_admin(secured_broker.settings(overrides=overrides))
        assert secured_broker.password not in str(refusal.value)


def test_the_documented_acls_suffice(secured_broker):
    operator, sender, worker, reader = (
        secured_broker.grant(role, "acl") for role in ("operator", "producer", "worker", "reader")
    )
    topics = operator.topics
    run_rvgal("topics", "create", "--partitions", 1, kafka=operator)

    producer = Producer(sender.producer_config())
    producer.produce(topics.observations, b"row")
    producer.produce(topics.sources, b"source", b"key")
    producer.flush(30)
    assert [message.value() for message in read_to_end(sender, topics.sources)] == [b"source"]

    assert check_state_topics(worker) == 1
    consumer = Consumer(worker.consumer_config({"auto.offset.reset": "earliest"}))
    consumer.subscribe([topics.observations])
    assert wait_until(lambda: consumer.consume(1, 0.1), "the row arrives")[0].value() == b"row"
    producer = Producer(worker.producer_config(required={"transactional.id": "acl.worker"}))
    producer.init_transactions(60)
    producer.begin_transaction()
    for topic in (topics.groups, topics.posteriors, topics.rejected, topics.effects):
        producer.produce(topic, b"state", b"key")
    offsets = [TopicPartition(topics.observations, 0, 1)]
    producer.send_offsets_to_transaction(offsets, consumer.consumer_group_metadata(), 30)
    producer.commit_transaction(30)
    consumer.close()

    assert [message.value() for message in read_to_end(worker, topics.groups)] == [b"state"]
    assert [message.value() for message in read_to_end(reader, topics.posteriors)] == [b"state"]
    with pytest.raises(RvgalError, match=r"acl\.groups.*ACLs"):
        list(read_to_end(reader, topics.groups))
    with pytest.raises(RvgalError, match="ACLs"):
        create_topics(secured_broker.settings("operator", "elsewhere"))
