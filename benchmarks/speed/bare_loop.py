"""The least that an exactly-once consumer can do: decode the records and write each to a compacted topic."""

import gc
import time
from collections.abc import Collection
from contextlib import closing

from confluent_kafka import Consumer, Producer, TopicPartition

from benchmarks.speed.measure import require
from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.storage import transaction
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import reader_config
from rvgal_schemas.records.bulk import decode_all
from rvgal_schemas.records.checkpoints import PROGRESS, Progress
from rvgal_schemas.records.keys import ProgressKey

LONGEST_RUN_SECONDS, BRIEF_WAIT_SECONDS = 300, 0.02


def run(kafka: KafkaSettings, numbers: Collection[str], labels: Collection[str], records: int) -> float:
    """Seconds for this many records, with the worker's decoder, client settings, batch size and commit interval.

    It tunes the garbage collector as the worker does, so it needs a process of its own.
    """
    gc.freeze()
    gc.set_threshold(200_000)
    started = last_read = time.perf_counter()
    options, topics, count = WorkerOptions(), kafka.topics, 0
    producer = Producer(kafka.producer_config(transaction.DEFAULTS, {"transactional.id": f"{kafka.topic_prefix}.bare"}))
    for topic in topics:
        producer.list_topics(topic)
    producer.init_transactions()
    config = reader_config(kafka, enable_partition_eof=False)
    with closing(Consumer(config)) as consumer:
        consumer.subscribe([topics.observations])
        while count < records:
            if time.perf_counter() - started > LONGEST_RUN_SECONDS:
                raise TimeoutError(f"only {count:,} of {records:,} records came")
            patience = max(BRIEF_WAIT_SECONDS, last_read + options.commit_interval - time.perf_counter())
            messages, last_read = consumer.consume(options.batch_records, patience), time.perf_counter()
            if not messages:
                continue
            values = [message.value() or b"" for message in messages]
            _, _, unreadable = decode_all(values, numbers, labels)
            require(not unreadable, "the bare loop could not decode a record")
            producer.begin_transaction()
            positions = {}
            for message, value in zip(messages, values, strict=True):
                partition = message.partition() or 0
                producer.produce(topics.groups, value, message.key(), partition)
                positions[partition] = (message.offset() or 0) + 1
            for partition, offset in positions.items():
                progress = Progress(format=PROGRESS.format, next_offset=offset, partitions=0, consumer_group="")
                producer.produce(topics.posteriors, PROGRESS.encode(progress), ProgressKey(partition).encode(), 0)
            offsets = [TopicPartition(topics.observations, *position) for position in positions.items()]
            producer.send_offsets_to_transaction(offsets, consumer.consumer_group_metadata())
            producer.commit_transaction()
            count += len(messages)
    return time.perf_counter() - started
