"""Erases a model's state."""

from collections.abc import Callable
from contextlib import closing

from rvgal.live import Published
from rvgal.operations.stopped import running_workers
from rvgal_consumer.ops.deployment import Deployment
from rvgal_model.errors import RvgalError, suggest
from rvgal_producer.delivery import Delivery
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.records.keys import ForgottenKey, ProgressKey, model_of, parse_key, source_key


def retire(kafka: KafkaSettings, name: str, confirm: Callable[[int], None]) -> int:
    """Tombstone all of it but the hashes of groups forgotten for good. Returns the number of records."""
    topics, deployment, latest = kafka.topics, Deployment(kafka, {}), Published(kafka).latest
    progress = (latest.progress(key) for key in latest if isinstance(key, ProgressKey))
    # A worker that names no models is of an earlier release, and may have any.
    if any(each and name in (each["models"] or [name]) for each in progress) and running_workers(deployment, latest):
        raise RvgalError(f"Running workers have a file for {name!r}. Restart them without it, or stop them, first.")

    def is_own(topic: str, stored: bytes) -> bool:
        if topic == topics.sources:
            return stored.startswith(source_key(name, ""))
        return model_of(key := parse_key(stored)) == name and not isinstance(key, ForgottenKey)

    # The checkpoints go last. Until then a worker refuses the model, and the command can be run again.
    doomed: dict[str, dict[tuple[int, bytes], bool]] = {topics.groups: {}, topics.sources: {}, topics.posteriors: {}}
    for topic, keys in doomed.items():
        for message in read_to_end(kafka, topic):
            if is_own(topic, key := message.key() or b""):
                keys[message.partition() or 0, key] = message.value() is not None
    if not (total := sum(sum(keys.values()) for keys in doomed.values())):
        raise RvgalError(f"{kafka.topic_prefix!r} holds no state of {name!r}.{suggest(name, latest.models() - {name})}")
    confirm(total)
    with closing(Delivery(kafka)) as delivery:
        for topic, keys in doomed.items():
            for (partition, key), is_live in keys.items():
                if is_live:
                    delivery.put(topic, key, None, partition)
            delivery.flush()
    return total
