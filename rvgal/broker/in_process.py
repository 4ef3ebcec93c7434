"""librdkafka's in-process cluster, which carries the demo where there is no Java."""

from typing import Self

from confluent_kafka import Producer

from rvgal_schemas.kafka.client import REQUEST_SECONDS, KafkaSettings


class InProcessCluster:
    """Speaks Kafka's protocol on loopback, with the topics of `topic_prefix` in place, four partitions each.

    It shows aborted records, forgets offsets sent in a transaction and keeps only the last 5 MB of a partition,
    so it says nothing about exactly-once.
    """

    bootstrap_servers: str

    def __init__(self, topic_prefix: str = "rvgal") -> None:
        self._settings = KafkaSettings(topic_prefix=topic_prefix)

    def __enter__(self) -> Self:
        logger = self._settings.admin_config()["logger"]
        self._host = Producer({"test.mock.num.brokers": 1, "logger": logger})
        # It does not answer CreateTopics, but creates a topic that a producer asks about.
        for topic in self._settings.topics:
            metadata = self._host.list_topics(topic, timeout=REQUEST_SECONDS)
        (broker,) = metadata.brokers.values()
        self.bootstrap_servers = f"{broker.host}:{broker.port}"
        return self

    def __exit__(self, *_: object) -> None:
        del self._host  # the cluster lives as long as the client that hosts it
