"""The worker on real Kafka."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from uuid import uuid4

import pandas as pd

import rvgal
from benchmarks.speed import bare_loop, data, load
from benchmarks.speed.fits import fit
from benchmarks.speed.measure import Row, Setup, alternate, timed
from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.worker import Worker
from rvgal_model.spec import ModelSpec
from rvgal_producer.delivery import Delivery
from rvgal_schemas.kafka.client import KafkaSettings, connected_admin
from rvgal_schemas.kafka.topics import DEFAULT_PARTITIONS, create_topics
from rvgal_schemas.records.observation import OBSERVATION
from rvgal_schemas.records.partitioning import observation_key

SPEC = data.logistic_model()
Records = list[tuple[bytes, bytes]]


def _encode(frame: pd.DataFrame, rows: int) -> Records:
    return [
        (observation_key(SPEC, "", each["group"]), OBSERVATION.encode(each)) for each in data.observations(frame, rows)
    ]


@contextmanager
def _deployment(setup: Setup, backlog: Records) -> Iterator[KafkaSettings]:
    kafka = KafkaSettings(setup.bootstrap_servers, f"bench-{uuid4().hex[:8]}")
    create_topics(kafka)
    try:
        delivery = Delivery(kafka)
        for key, value in backlog:
            delivery.put(kafka.topics.observations, key, value)
        delivery.flush()
        yield kafka
    finally:
        admin = connected_admin(kafka)
        for deleted in admin.delete_topics(list(kafka.topics)).values():
            deleted.result()


def _drain(setup: Setup, kafka: KafkaSettings, fresh: rvgal.Summary, spec: ModelSpec = SPEC) -> float:
    """From joining the group to leaving it, settled and committed. Frozen groups may cost a quarter of an sd."""
    worker = Worker({spec.name: spec}, kafka, WorkerOptions(device=setup.device, exit_when_idle=True))
    limit = 0.25 if spec.limits.kept_rows < fresh.observations else 0.05
    return timed(worker.run, lambda _: data.check_same(rvgal.read_posterior(spec.name, kafka=kafka), fresh, limit))()


def throughput(setup: Setup) -> Iterator[Row]:
    frame = data.logistic(setup.sized(500_000))
    records, fresh, restores = _encode(frame, 10), fit(setup, SPEC, frame), []
    data.check_truth(fresh, len(frame))

    def worker() -> float:
        with _deployment(setup, records) as kafka:
            seconds = _drain(setup, kafka, fresh)
            restores.append(_drain(setup, kafka, fresh))
            return seconds

    def bare() -> float:
        with _deployment(setup, records) as kafka:
            return timed(partial(bare_loop.run, kafka, lambda count: count == len(records)))()

    ours, theirs = alternate(min(3, setup.repeats), worker, bare, warm=False)
    yield Row(f"Worker, {len(records):,} groups of 10 rows", "a bare transactional loop", ours, theirs, at_least=0.5)
    yield Row(f"Restore {len(records):,} groups", "ingesting them", restores, ours, at_least=2)


def freezing(setup: Setup) -> Iterator[Row]:
    """A stream that runs for long enough freezes a group for each that arrives."""
    groups = setup.sized(300_000)
    frame = data.logistic(groups)
    records, fresh = _encode(frame, 10), fit(setup, SPEC, frame)

    def trial(spec: ModelSpec) -> float:
        with _deployment(setup, records) as kafka:
            return _drain(setup, kafka, fresh, spec)

    bounded = data.logistic_model(limits={"kept_rows": groups, "group_rows": 10})
    costs = alternate(min(3, setup.repeats), partial(trial, bounded), partial(trial, SPEC), warm=False)
    yield Row(f"Worker, {groups:,} groups, freezing nine in ten", "keeping all", *costs, overhead=True)


def long_groups(setup: Setup) -> Iterator[Row]:
    """Twenty groups, each sent a row a record, in turn."""

    def trial(rows: int) -> float:
        frame = data.logistic(20, rows)
        in_turn = frame.iloc[frame.groupby("unit").cumcount().argsort(kind="stable")]
        with _deployment(setup, _encode(in_turn, 1)) as kafka:
            return _drain(setup, kafka, fit(setup, SPEC, frame))

    rows = setup.sized(2000)
    costs = alternate(min(3, setup.repeats), partial(trial, 10 * rows), partial(trial, rows), warm=False)
    yield Row(f"Worker, 20 groups of {10 * rows:,} rows, a row a record", "a tenth as many", *costs, at_most=12)


def latency(setup: Setup) -> Iterator[Row]:
    frame = data.logistic(load.RATE * (load.WARM_UP_SECONDS + setup.sized(30)))
    records, fresh = _encode(frame, 10), fit(setup, SPEC, frame)

    def trial(bare: bool) -> float:
        with _deployment(setup, []) as kafka, ThreadPoolExecutor(1) as threads:
            arguments = kafka.bootstrap_servers, kafka.topic_prefix, records, DEFAULT_PARTITIONS
            result = processes.submit(load.p99_latency, *arguments)
            if bare:
                bare_loop.run(kafka, lambda _: result.done())
                return result.result()
            worker = Worker({SPEC.name: SPEC}, kafka, WorkerOptions(device=setup.device))
            threads.submit(result.exception).add_done_callback(lambda _: worker.stop())
            worker.run()
            _drain(setup, kafka, fresh)
            return result.result()

    with ProcessPoolExecutor(1, get_context("spawn")) as processes:
        costs = alternate(min(3, setup.repeats), partial(trial, False), partial(trial, True), warm=False)
    yield Row(f"Produce to checkpoint, p99, at {load.RATE:,} groups/s", "the bare loop", *costs, at_most=3)
