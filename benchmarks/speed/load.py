"""A steady producer that also watches the checkpoints."""

import time
from collections import deque
from contextlib import closing

import numpy as np
from confluent_kafka import Producer

from rvgal_consumer.storage.state_log import LogReader
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.records.checkpoints import PROGRESS
from rvgal_schemas.records.partitioning import partitions_for

RATE = 1000
WARM_UP_SECONDS = 3


def p99_latency(kafka: KafkaSettings, records: list[tuple[bytes, bytes]], partitions: int) -> float:
    """Seconds from `produce` until a read_committed reader sees a checkpoint that covers the record."""
    producer = Producer(kafka.producer_config())
    producer.list_topics(kafka.topics.observations)
    waiting: list[deque[tuple[int, float]]] = [deque() for _ in range(partitions)]
    # Each goes to its home. Elsewhere, a checkpoint would only show that the worker had sent it on.
    homes, offsets = partitions_for([key for key, _ in records], partitions).tolist(), [0] * partitions
    latencies, sent = [], 0
    with closing(LogReader(kafka, kafka.topics.posteriors, [0])) as checkpoints:
        started = time.perf_counter()
        while sent < len(records) or any(waiting):
            elapsed = time.perf_counter() - started
            if elapsed > 60 + len(records) / RATE:
                raise TimeoutError("the consumer has stopped committing")
            for key, value in records[sent : int(elapsed * RATE)]:
                producer.produce(kafka.topics.observations, value, key, home := homes[sent])
                waiting[home].append((offsets[home], elapsed))
                offsets[home] += 1
                sent += 1
            for message in checkpoints.poll(0.003):
                kind, _, partition = (message.key() or b"").partition(b"/")
                if kind == b"progress":
                    queue, covered = waiting[int(partition)], PROGRESS.decode(message.value() or b"")["next_offset"]
                    while queue and queue[0][0] < covered:
                        if (produced := queue.popleft()[1]) > WARM_UP_SECONDS:
                            latencies.append(time.perf_counter() - started - produced)
    return float(np.quantile(latencies, 0.99))
