"""Listing and replaying rejected records."""

from rvgal_producer.delivery import Delivery
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.records.checkpoints import read_stored
from rvgal_schemas.records.keys import rejected_key
from rvgal_schemas.records.outputs import REJECTED, Rejected


def outstanding(kafka: KafkaSettings, model: str | None = None, reason: str | None = None) -> list[Rejected]:
    """Rejected records, oldest first. A later record with the same key and no value marks one as replayed."""
    found: dict[bytes, list[Rejected]] = {}
    for message in read_to_end(kafka, kafka.topics.rejected):
        key, value = message.key() or b"", message.value()
        if value is None:
            found.pop(key, None)
        else:
            record = read_stored(REJECTED, f"{kafka.topics.rejected} offset {message.offset()}", value)
            if model in (None, record["model"]) and reason in (None, record["reason"]):
                found.setdefault(key, []).append(record)
    return [record for records in found.values() for record in records]


def replay_all(kafka: KafkaSettings, records: list[Rejected]) -> int:
    """Send each back to the partition that it came from, and then mark it. Returns how many could be sent."""
    whole = [record for record in records if not record["truncated"] and record["reason"] != "too_large"]
    delivery = Delivery(kafka)
    for record in whole:
        delivery.put(kafka.topics.observations, record["key"], record["value"], partition=record["partition"])
    delivery.flush()
    for record in whole:
        delivery.put(kafka.topics.rejected, rejected_key(record["partition"], record["offset"]), None, partition=0)
    delivery.flush()
    return len(whole)
