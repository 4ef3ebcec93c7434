import signal
import socket
import subprocess
from contextlib import contextmanager

import psutil
import pytest
from confluent_kafka import Producer

from rvgal import demo
from rvgal.broker import InProcessCluster, LocalBroker, LocalCluster, free_port
from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.kafka.topics import check_state_topics, create_topics
from tests.support import RVGAL, need_local_broker, run_rvgal, wait_until


def send(kafka, value):
    producer = Producer(kafka.producer_config())
    producer.produce(kafka.topics.observations, value, b"key")
    assert producer.flush(60) == 0


def values(kafka):
    return [message.value() for message in read_to_end(kafka, kafka.topics.observations)]


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def broker_command(port, folder):
    """Yield the running command, then check that it left no process behind."""
    arguments = [*RVGAL, "broker", "--port", str(port), "--data-dir", folder]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as command:
        try:
            assert command.stdout.readline() == f"Kafka is ready at 127.0.0.1:{port}\n"
            children = psutil.Process(command.pid).children(recursive=True)
            yield command
        finally:
            command.kill()
    assert children
    wait_until(lambda: all(map(ended, children)), "the broker's processes end")


@pytest.mark.kafka
def test_the_command_keeps_its_data_and_leaves_no_process(tmp_path):
    need_local_broker()
    port, folder = free_port(), tmp_path / "données 1"
    kafka = KafkaSettings(f"127.0.0.1:{port}")
    with broker_command(port, folder) as command:
        (java,) = psutil.Process(command.pid).children()
        assert {link.laddr.ip for link in java.net_connections() if link.status == "LISTEN"} == {"127.0.0.1"}
        create_topics(kafka, 1)
        send(kafka, b"kept")
        with pytest.raises(RvgalError, match="Another broker is using"):
            LocalBroker(data_dir=folder).start()
        command.send_signal(signal.SIGTERM)
        assert command.wait(60) == 0
    with broker_command(port, folder):
        assert values(kafka) == [b"kept"]


@pytest.mark.kafka
def test_a_transaction_that_is_open_in_a_crash_is_aborted():
    need_local_broker()
    with LocalBroker() as broker:
        create_topics(kafka := KafkaSettings(broker.bootstrap_servers), 1)
        send(kafka, b"before")
        producer = Producer(kafka.producer_config({"transactional.id": "open", "transaction.timeout.ms": 2000}))
        producer.list_topics(kafka.topics.observations, 60)
        producer.init_transactions(60)
        producer.begin_transaction()
        producer.produce(kafka.topics.observations, b"never committed")
        assert producer.flush(60) == 0
        broker.kill()
        del producer
        broker.start()
        send(kafka, b"after")
        assert values(kafka) == [b"before", b"after"]


@pytest.mark.kafka
def test_three_nodes_outlive_the_loss_of_a_leader():
    need_local_broker()
    with LocalCluster() as cluster:
        kafka = KafkaSettings(cluster.bootstrap_servers)
        create_topics(kafka, 1)
        send(kafka, b"before")
        topic = kafka.topics.observations
        leader = cluster.brokers[
            Producer(kafka.producer_config()).list_topics(topic, 30).topics[topic].partitions[0].leader
        ]
        leader.kill()
        send(kafka, b"after")
        assert values(kafka) == [b"before", b"after"]
        leader.start()
        assert values(KafkaSettings(leader.bootstrap_servers)) == [b"before", b"after"]
    assert not leader.data_dir.exists()


def test_a_port_in_use_is_a_clear_error(tmp_path):
    need_local_broker()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = run_rvgal("broker", "--port", taken.getsockname()[1], "--data-dir", tmp_path, check=False)
    assert result.returncode == 1
    assert "already in use. Choose another --port" in result.stderr


def test_missing_java_is_a_clear_error(tmp_path):
    result = run_rvgal("broker", "--port", free_port(), env={"PATH": str(tmp_path)}, check=False)
    assert result.returncode == 1
    assert "Java is not on the PATH" in result.stderr


def test_the_in_process_cluster_has_the_topics(capfd):
    with InProcessCluster("demo") as cluster:
        kafka = KafkaSettings(cluster.bootstrap_servers, "demo")
        assert check_state_topics(kafka) == create_topics(kafka)["demo.groups"] == 4
        send(kafka, b"row")
        assert values(kafka) == [b"row"]
    assert capfd.readouterr().err == ""


def test_the_demo_finds_the_truth_of_a_fleet_on_a_json_topic(monkeypatch):
    monkeypatch.setattr(demo, "unavailable_reason", lambda: "The test spares itself a broker.")
    monkeypatch.setattr(demo, "configure_logging", lambda _: None)
    monkeypatch.setattr(demo, "TICKS", 3)
    summary = demo.run_demo(fleet=True).summary()
    assert summary.observations == 600
    for parameter, truth in zip(summary.parameters, (40, 12, -2, 1.5, 2), strict=True):
        assert abs(parameter.mean - truth) < 3 * parameter.sd
