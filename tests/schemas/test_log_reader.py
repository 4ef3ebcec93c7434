import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from rvgal.broker import LocalBroker
from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka import log_reader
from rvgal_schemas.kafka.client import KafkaSettings, connected_admin
from rvgal_schemas.kafka.client_errors import Unreachable
from rvgal_schemas.kafka.log_reader import end_offsets, end_offsets_with, read_to_end, stable_and_end_offsets
from rvgal_schemas.kafka.topics import create_topics
from tests.support import need_local_broker, wait_until


@pytest.fixture
def topic(kafka):
    create_topics(kafka, 2)
    return kafka.topics.groups


def values(kafka, topic, partitions=None, patience=30):
    return [message.value() for message in read_to_end(kafka, topic, partitions, patience=patience)]


def send(producer, topic, value, partition=0):
    producer.produce(topic, value, b"key", partition=partition)
    assert producer.flush(30) == 0
    return producer


def open_transaction(kafka, topic, value):
    producer = Producer(kafka.producer_config(required={"transactional.id": f"{kafka.topic_prefix}.{value.hex()}"}))
    producer.init_transactions(60)
    producer.begin_transaction()
    return send(producer, topic, value)


def test_no_record_one_record_and_chosen_partitions(kafka, topic):
    assert values(kafka, topic) == []
    producer = send(Producer(kafka.producer_config()), topic, b"only")
    assert values(kafka, topic) == [b"only"]
    send(producer, topic, None, partition=1)
    assert values(kafka, topic, [1]) == [None]
    assert values(kafka, topic, []) == []
    assert end_offsets(kafka, topic, [0, 1]) == {0: 1, 1: 1}


def test_a_marker_or_aborted_records_at_the_end(kafka, topic):
    open_transaction(kafka, topic, b"kept").commit_transaction(30)
    assert values(kafka, topic) == [b"kept"]
    open_transaction(kafka, topic, b"aborted").abort_transaction(30)
    assert values(kafka, topic) == [b"kept"]


def test_records_behind_an_open_transaction_are_waited_for(kafka, topic):
    pending = open_transaction(kafka, topic, b"pending")
    send(Producer(kafka.producer_config()), topic, b"behind")
    assert end_offsets(kafka, topic, [0]) == {0: 2}
    with pytest.raises(RvgalError, match="transaction open"):
        values(kafka, topic, patience=0.5)
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(values, kafka, topic)
        time.sleep(0.5)
        pending.commit_transaction(30)
        assert reading.result() == [b"pending", b"behind"]


def test_a_log_that_compaction_has_thinned(kafka):
    admin, topic = AdminClient(kafka.admin_config()), kafka.topics.groups
    config = {"cleanup.policy": "compact", "segment.ms": "1", "min.cleanable.dirty.ratio": "0"}
    admin.create_topics([NewTopic(topic, 1, config=config)])[topic].result()
    create_topics(kafka)
    producer = Producer(kafka.producer_config())
    for value in (b"first", b"second", b"third"):
        send(producer, topic, value)
        time.sleep(0.01)
    open_transaction(kafka, topic, b"aborted").abort_transaction(30)
    wait_until(lambda: values(kafka, topic) == [b"third"], "compaction leaves the last value")
    assert end_offsets(kafka, topic, [0]) == {0: 5}


def test_a_log_that_retention_has_emptied(kafka, topic):
    observations = kafka.topics.observations
    send(Producer(kafka.producer_config()), observations, b"old")
    admin = AdminClient(kafka.admin_config())
    for deleted in admin.delete_records([TopicPartition(observations, 0, 1)]).values():
        deleted.result()
    assert values(kafka, observations) == []


def test_a_missing_topic_or_partition_is_an_error(kafka, topic):
    with pytest.raises(RvgalError, match="rvgal topics create"):
        values(kafka, f"{topic}-absent", [0])
    with pytest.raises(RvgalError, match="has no partition 2"):
        values(kafka, topic, [2])


@pytest.mark.kafka
def test_a_leader_that_does_not_answer_is_not_an_empty_log(monkeypatch):
    need_local_broker()
    with LocalBroker() as broker:
        create_topics(kafka := KafkaSettings(broker.bootstrap_servers), 1)
        send(Producer(kafka.producer_config()), topic := kafka.topics.groups, b"there")
        admin = connected_admin(kafka)
        assert end_offsets_with(admin, topic, [0]) == {0: 1}
        broker._process.send_signal(signal.SIGSTOP)
        try:
            assert stable_and_end_offsets(admin, [(topic, 0)], 0.3) == {}
            with monkeypatch.context() as hurried, pytest.raises(Unreachable, match="Cannot find the end"):
                hurried.setattr(log_reader, "REQUEST_SECONDS", 0.3)
                hurried.setattr(log_reader, "FIRST_WAIT_SECONDS", 0.3)
                end_offsets_with(admin, topic, [0])
        finally:
            broker._process.send_signal(signal.SIGCONT)
        assert end_offsets_with(admin, topic, [0]) == {0: 1}
        broker.kill()
