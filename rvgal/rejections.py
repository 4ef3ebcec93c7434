"""Listing and replaying rejected records."""

from typing import Any

from rvgal_producer.delivery import Delivery
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.kafka.topics import require_topics
from rvgal_schemas.records.checkpoints import read_stored
from rvgal_schemas.records.outputs import REJECTED, Rejected


class Outstanding(Rejected):
    name: bytes  # its own key in the rejected topic
    headers: Any  # which a replay needs in order to be read as the original was


def outstanding(kafka: KafkaSettings, model: str | None = None, reason: str | None = None) -> list[Outstanding]:
    """Rejected records, oldest first. A later record with the same key and no value marks one as replayed."""
    found: dict[bytes, list[Outstanding]] = {}
    for message in read_to_end(kafka, kafka.topics.rejected):
        key, value = message.key() or b"", message.value()
        if value is None:
            found.pop(key, None)
        else:
            record = read_stored(REJECTED, f"{kafka.topics.rejected} offset {message.offset()}", value)
            if model in (None, record["model"]) and reason in (None, record["reason"]):
                found.setdefault(key, []).append({**record, "name": key, "headers": message.headers()})
    return [record for records in found.values() for record in records]


def replay_all(kafka: KafkaSettings, records: list[Outstanding]) -> int:
    """Send each to the observations, never to an input topic, and then mark it. Returns how many could be sent."""
    whole = [record for record in records if not record["truncated"] and record["reason"] != "too_large"]
    topic, delivery = kafka.topics.observations, Delivery(kafka)
    count = require_topics(kafka, topic)[topic]
    for record in whole:
        delivery.put(topic, record["key"], record["value"], record["partition"] % count, headers=record["headers"])
    delivery.flush()
    for record in whole:
        delivery.put(kafka.topics.rejected, record["name"], None, partition=0)
    delivery.flush()
    return len(whole)
