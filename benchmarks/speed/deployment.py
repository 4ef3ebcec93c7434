"""Throwaway topics on real Kafka, and `rvgal worker` run on them as a user would run it."""

import json
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from uuid import uuid4

import pandas as pd
from confluent_kafka import Producer

import rvgal
from benchmarks.speed import checks, data
from benchmarks.speed.measure import Failed, Setup, require
from rvgal_model.spec import ModelSpec
from rvgal_schemas.kafka.client import connected_admin
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.kafka.topics import create_topics

PARTITIONS = 6
LONGEST_RUN_SECONDS = 1800
Records = list[tuple[bytes, bytes]]  # keys and values


@contextmanager
def topics(setup: Setup, backlog: Iterable[tuple[bytes, bytes]] = ()) -> Iterator[rvgal.KafkaSettings]:
    """A new deployment. Every topic whose name holds its random prefix is deleted with it."""
    kafka = rvgal.KafkaSettings(setup.bootstrap_servers(), f"bench-{uuid4().hex}")
    create_topics(kafka, PARTITIONS)
    try:
        send(kafka, kafka.topics.observations, backlog)
        yield kafka
    finally:
        admin = connected_admin(kafka)
        ours = [name for name in admin.list_topics().topics if kafka.topic_prefix in name]
        for deleted in admin.delete_topics(ours).values():
            deleted.result()


def send(kafka: rvgal.KafkaSettings, topic: str, records: Iterable[tuple[bytes, bytes]]) -> None:
    producer = Producer(kafka.producer_config({"linger.ms": 50, "compression.type": "lz4"}))
    for count, (key, value) in enumerate(records, 1):
        producer.produce(topic, value, key)
        if count % 50_000 == 0:  # its queue holds 100,000
            producer.flush()
    producer.flush()


def as_produced(setup: Setup, spec: ModelSpec, frame: pd.DataFrame) -> Records:
    """What `rvgal.Producer` sends: a record for each group, or for each row if the model has a `row_id`."""
    with topics(setup) as kafka:
        with rvgal.Producer(spec, kafka) as producer:
            producer.send(frame)
        return [(each.key() or b"", each.value() or b"") for each in read_to_end(kafka, kafka.topics.observations)]


class WorkerProcess:
    """Its times come from its log, so they leave out Python's start and imports, which `cold-start` measures."""

    def __init__(self, setup: Setup, kafka: rvgal.KafkaSettings, model_file: Path, flags: tuple[str, ...]) -> None:
        command = [sys.executable, "-m", "rvgal", "worker", "--model", str(model_file), "--device", setup.device]
        command += ["--bootstrap-servers", kafka.bootstrap_servers, "--topic-prefix", kafka.topic_prefix]
        self.process = subprocess.Popen([*command, "--log-format", "json", *flags], stderr=subprocess.PIPE, text=True)
        self._lines: list[str] = []
        self._reader = Thread(target=self._lines.extend, args=(self.process.stderr,))
        self._reader.start()

    def logged_at(self, event: str) -> float | None:
        entries = (json.loads(line) for line in self._lines[:] if line.startswith("{"))
        times = (datetime.fromisoformat(each["timestamp"]).timestamp() for each in entries if each["event"] == event)
        return next(times, None)

    def wait(self) -> tuple[float, float]:
        """When it started and when it stopped."""
        self._reader.join(LONGEST_RUN_SECONDS)
        require(not self._reader.is_alive(), f"the worker did not finish in {LONGEST_RUN_SECONDS} s")
        started, stopped = self.logged_at("started"), self.logged_at("stopped")
        if self.process.wait() or started is None or stopped is None:
            raise Failed(f"rvgal worker: {''.join(self._lines[-1:])}")
        return started, stopped


@contextmanager
def worker(setup: Setup, kafka: rvgal.KafkaSettings, model_text: str, *flags: str) -> Iterator[WorkerProcess]:
    with TemporaryDirectory() as folder:
        (model_file := Path(folder, "model.toml")).write_text(model_text)
        running = WorkerProcess(setup, kafka, model_file, flags)
        try:
            yield running
        finally:
            running.process.kill()
            running.process.wait()


def drain(
    setup: Setup,
    kafka: rvgal.KafkaSettings,
    model_text: str,
    fresh: rvgal.Summary,
    *,
    limit: float = checks.SAME_FIT,
    workers: int = 1,
) -> float:
    """Seconds from joining the group to leaving it, with a settled, committed posterior that is `fresh`'s."""
    with ExitStack() as stack:
        running = [stack.enter_context(worker(setup, kafka, model_text, "--exit-when-idle")) for _ in range(workers)]
        times = [each.wait() for each in running]
    checks.same(rvgal.read_posterior(data.NAME, kafka=kafka), fresh, limit)
    return max(stopped for _, stopped in times) - min(started for started, _ in times)
