import logging
import socket

import pytest
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer

from rvgal.broker import free_port
from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import KafkaSettings, connected_admin, describe_error

SECRET = "s3cr3t-value"


def test_overrides_beat_variables_which_beat_the_file(tmp_path, monkeypatch):
    file = tmp_path / "client.properties"
    file.write_text(
        "\ufeff# cluster\r\nbootstrap.servers = 127.0.0.1:1\r\n\r\ngroup.id=g\nlinger.ms=1\nsasl.password=a=b#c\n",
        encoding="utf-8",
    )
    monkeypatch.setenv("RVGAL_KAFKA_CONFIG", str(file))
    assert KafkaSettings.from_env().bootstrap_servers == "127.0.0.1:1"
    monkeypatch.setenv("RVGAL_BOOTSTRAP_SERVERS", "127.0.0.1:2")
    monkeypatch.setenv("RVGAL_KAFKA_LINGER_MS", "2")
    monkeypatch.setenv("RVGAL_KAFKA_LOG__LEVEL", "3")
    settings = KafkaSettings.from_env(bootstrap_servers=None)
    assert (settings.bootstrap_servers, settings.consumer_group) == ("127.0.0.1:2", "g")
    assert settings.properties == {"linger.ms": "2", "sasl.password": "a=b#c", "log_level": "3"}
    assert KafkaSettings.from_env(bootstrap_servers="127.0.0.1:3").bootstrap_servers == "127.0.0.1:3"


def test_kubernetes_service_variables_are_not_settings(monkeypatch):
    for name in ("PORT", "SERVICE_HOST", "SERVICE_PORT_TCP_CLIENT", "PORT_9092_TCP_ADDR", "BOOTSTRAP_SERVICE_PORT"):
        monkeypatch.setenv(f"RVGAL_KAFKA_{name}", "1")
    assert KafkaSettings.from_env().properties == {}


def test_properties_beat_defaults_but_not_requirements():
    settings = KafkaSettings(topic_prefix="p", properties={"linger.ms": "7", "enable.idempotence": "TRUE"})
    config = settings.producer_config({"linger.ms": 1, "batch.size": 10})
    assert (config["linger.ms"], config["batch.size"], config["partitioner"]) == ("7", 10, "murmur2_random")
    assert settings.consumer_config()["group.id"] == "p.workers"
    uncommitted = {"isolation.level": "read_uncommitted"}
    assert settings.consumer_config(required=uncommitted)["isolation.level"] == "read_uncommitted"
    with pytest.raises(RvgalError, match=r"isolation\.level=read_committed"):
        KafkaSettings(properties=uncommitted).consumer_config()
    with pytest.raises(RvgalError, match=r"linger\.ms=5"):
        settings.producer_config(required={"linger.ms": 5})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"sasl.pasword={SECRET}", "Did you mean 'sasl.password'"),
        (f"security.protocol={SECRET}", "refuses the value of the Kafka setting security.protocol"),
        (f"sasl.jaas.config={SECRET}", "Java client"),
        (f"transactional.id={SECRET}", "chooses its own"),
        (f"bootstrap.servers=user:{SECRET}@127.0.0.1:1", "no credentials"),
        (f"sasl.password: {SECRET}=", "line 1"),
        (SECRET, "line 1"),
    ],
)
def test_bad_settings_are_named_without_their_values(tmp_path, line, message):
    (tmp_path / "file").write_text(line)
    with pytest.raises(RvgalError, match=message) as refusal:
        KafkaSettings.from_env(config_file=tmp_path / "file")
    assert SECRET not in str(refusal.value)


def test_a_missing_file_and_a_bad_prefix_are_refused(tmp_path):
    with pytest.raises(RvgalError, match="Cannot read the Kafka properties file"):
        KafkaSettings.from_env(config_file=tmp_path / "absent")
    with pytest.raises(RvgalError, match="topic prefix"):
        KafkaSettings(topic_prefix="a b")


def test_printing_settings_shows_no_secret():
    settings = KafkaSettings(properties={"sasl.password": SECRET}, registry_url=SECRET, registry_auth=SECRET)
    printed = f"{settings} {settings.properties} {settings.producer_config()} {settings.admin_config()!r}"
    assert "sasl.password" in printed
    assert SECRET not in printed


def test_librdkafka_logs_through_python_and_accepts_the_other_clients_properties(caplog, capfd):
    settings = KafkaSettings(f"127.0.0.1:{free_port()}", properties={"linger.ms": 1, "session.timeout.ms": 9000})
    with caplog.at_level(logging.INFO, "rvgal.kafka"):
        consumer = Consumer(settings.consumer_config())
        consumer.poll(0.1)
        consumer.close()
        with pytest.raises(RvgalError, match=r"Connection refused.*rvgal broker"):
            connected_admin(settings)
    assert "Connection refused" in caplog.text
    assert "ignored" not in caplog.text
    assert capfd.readouterr().err == ""


def test_a_server_that_never_answers_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(RvgalError, match="No broker answered"):
        connected_admin(KafkaSettings(f"127.0.0.1:{silent.getsockname()[1]}"), timeout=0.5)


def test_errors_come_with_remedies():
    assert "ACLs" in describe_error(KafkaException(KafkaError(KafkaError.GROUP_AUTHORIZATION_FAILED)))
    with pytest.raises(KafkaException) as refusal:
        Producer(KafkaSettings(f"127.0.0.1:{free_port()}", properties={"acks": 1}).producer_config())
    assert "acks" in describe_error(refusal.value)
    assert "properties file" in describe_error(refusal.value)
