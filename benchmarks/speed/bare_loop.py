"""The least that an exactly-once consumer can do: decode each record and write it to a compacted topic."""

from collections.abc import Callable
from contextlib import closing

from confluent_kafka import Consumer, Producer, TopicPartition

from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.storage import transaction
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import reader_config
from rvgal_schemas.records.checkpoints import PROGRESS, Progress
from rvgal_schemas.records.keys import ProgressKey
from rvgal_schemas.records.observation import OBSERVATION


def run(kafka: KafkaSettings, is_done: Callable[[int], bool]) -> None:
    """With the worker's client settings, batch size and commit interval. `is_done` is told the records so far."""
    options, topics, count = WorkerOptions(), kafka.topics, 0
    producer = Producer(kafka.producer_config(transaction.DEFAULTS, {"transactional.id": f"{kafka.topic_prefix}.bare"}))
    producer.init_transactions()
    for topic in (topics.groups, topics.posteriors):
        producer.list_topics(topic)
    config = reader_config(kafka, enable_partition_eof=False)
    with closing(Consumer(config)) as consumer:
        consumer.subscribe([topics.observations])
        while not is_done(count):
            if not (messages := consumer.consume(options.batch_records, options.commit_interval)):
                continue
            producer.begin_transaction()
            positions = {}
            for message in messages:
                value, partition = message.value() or b"", message.partition() or 0
                OBSERVATION.decode(value)
                producer.produce(topics.groups, value, message.key(), partition)
                positions[partition] = (message.offset() or 0) + 1
            for partition, offset in positions.items():
                progress = Progress(format=PROGRESS.format, next_offset=offset, partitions=0, consumer_group="")
                producer.produce(topics.posteriors, PROGRESS.encode(progress), ProgressKey(partition).encode(), 0)
            offsets = [TopicPartition(topics.observations, *position) for position in positions.items()]
            producer.send_offsets_to_transaction(offsets, consumer.consumer_group_metadata())
            producer.commit_transaction()
            count += len(messages)
