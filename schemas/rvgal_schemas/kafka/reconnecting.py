"""Finds clients that will never connect again.

The last broker to shut down can answer that the cluster has no brokers. librdkafka 2.16 then forgets every address,
the bootstrap ones too, and says nothing. No setting prevents it, so such a client has to be replaced.
"""

import time
from collections.abc import Iterable

from confluent_kafka import Consumer, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from rvgal_schemas.kafka.client import REQUEST_SECONDS, KafkaSettings, connected_admin
from rvgal_schemas.kafka.client_errors import Unreachable

Client = Consumer | Producer | AdminClient

EVERY_SECONDS, GLANCE_SECONDS = 10.0, 1.0


class Lookout:
    """Asking a client holds up its caller, so it asks only after a sign of trouble, until all have answered."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self._kafka = kafka
        self._next_look: float | None = None

    def suspect(self, *_: object) -> None:
        """Can be a client's `error_cb`."""
        self._next_look = self._next_look or time.monotonic() + EVERY_SECONDS

    def finds_cut_off(self, clients: Iterable[Client]) -> bool:
        if self._next_look is None or time.monotonic() < self._next_look:
            return False
        self._next_look = None
        for client in clients:
            if not _is_answered(client, self._kafka, GLANCE_SECONDS):
                found = is_cut_off(client, self._kafka)
                self.suspect()
                return found
        return False


def is_cut_off(client: Client, kafka: KafkaSettings) -> bool:
    """Whether Kafka answers a new client, before and after it fails to answer this one."""
    try:
        fresh = connected_admin(kafka, 2 * GLANCE_SECONDS)
    except Unreachable:
        return False
    # A sound client can be waiting for up to 10 s between two attempts to connect.
    return not _is_answered(client, kafka, REQUEST_SECONDS) and _is_answered(fresh, kafka, GLANCE_SECONDS)


def _is_answered(client: Client, kafka: KafkaSettings, seconds: float) -> bool:
    try:
        client.list_topics(kafka.topics.posteriors, seconds)
    except KafkaException:
        return False
    return True
