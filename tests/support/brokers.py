"""Finding real Apache Kafka for the tests."""

import os
from contextlib import closing, contextmanager, suppress

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from rvgal.broker import LocalBroker, unavailable_reason
from rvgal_schemas.kafka.client import KafkaSettings, connected_admin
from tests.support.tools import skip_or_fail

IMAGE = "confluentinc/cp-kafka:7.9.0"
# The tests wait for sessions, transactions, compaction and retention, which are slow by default.
CONTAINER_SETTINGS = {
    "KAFKA_GROUP_MIN_SESSION_TIMEOUT_MS": "1000",
    "KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS": "0",
    "KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR": "1",
    "KAFKA_TRANSACTION_STATE_LOG_MIN_ISR": "1",
    "KAFKA_TRANSACTION_ABORT_TIMED_OUT_TRANSACTION_CLEANUP_INTERVAL_MS": "1000",
    "KAFKA_LOG_CLEANER_BACKOFF_MS": "500",
    "KAFKA_LOG_RETENTION_CHECK_INTERVAL_MS": "1000",
}


@contextmanager
def any_broker():
    """Yield the address of the broker that the environment names, else of a container, else of a local one."""
    if servers := os.environ.get("RVGAL_TEST_BOOTSTRAP_SERVERS"):
        connected_admin(KafkaSettings(servers))
        yield servers
    elif docker_runs():
        from testcontainers.kafka import KafkaContainer

        container = KafkaContainer(IMAGE).with_kraft()
        for name, value in CONTAINER_SETTINGS.items():
            container.with_env(name, value)
        with container:
            yield container.get_bootstrap_server()
    elif reason := unavailable_reason():
        skip_or_fail(f"No Kafka: RVGAL_TEST_BOOTSTRAP_SERVERS is not set and no Docker engine runs. {reason}")
    else:
        with LocalBroker() as broker:
            yield broker.bootstrap_servers
            broker.kill()


def docker_runs():
    import docker

    try:
        with closing(docker.from_env(timeout=5)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False


def delete_topics(kafka):
    """Leave nothing behind on a broker that outlives the tests."""
    admin = AdminClient(kafka.admin_config())
    theirs = [f"{kafka.topic_prefix}.{name}" for name in ("theirs", "copy")]  # the tests' input topics
    for deleted in admin.delete_topics([*kafka.topics, *theirs], operation_timeout=5, request_timeout=10).values():
        with suppress(KafkaException):
            deleted.result()
