"""Watches the partitions from a thread of its own, so that a worker that is hung or cut off still shows it."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from threading import Event, Thread

import structlog
from confluent_kafka import KafkaException
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from rvgal_consumer.ingest.inputs import Inputs, Phase
from rvgal_consumer.ops.deployment import Deployment
from rvgal_schemas.kafka.log_reader import FIND_HANGING, Place, stable_and_end_offsets

log = structlog.get_logger("rvgal.worker")

LOOK_SECONDS = 3.0
BLOCKED_SECONDS, REMINDER_SECONDS = 10.0, 60.0


@dataclass
class _Log:
    """A partition as the brokers last described it."""

    stable: int = -1  # readers stop here while a transaction is open
    end: int = -1
    answered: float = field(default_factory=time.monotonic)
    free: float = field(default_factory=time.monotonic)  # when last no transaction was seen to hold it up
    warned: float = -REMINDER_SECONDS


@dataclass
class _Backlog:
    """A partition that a reader has started on."""

    committed: int
    end: int = -1  # as of the last fetch
    moved: float = field(default_factory=time.monotonic)  # when last it advanced, or had nothing to read


class Watch(Collector):
    """Both tables are replaced whole, never resized, so the three threads that read them need no lock."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment, self._stopped = deployment, Event()
        self._logs: dict[Place, _Log] = {}
        self._backlogs: dict[tuple[Place, str], _Backlog] = {}  # with the model of an input topic
        self._thread = Thread(target=self._run, daemon=True)

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._thread.join(2 * LOOK_SECONDS)

    def follow(self, inputs: Inputs) -> None:
        """Called by the worker's loop. Partitions lost in an outage stay until the group has shared them out again."""
        if not inputs.group.joined:
            return
        topics, count = self._deployment.kafka.topics, inputs.partition_count
        own = inputs.phases.keys() - inputs.having(Phase.LOST)
        places = [(topics.posteriors, 0)] + [
            (topic, partition)
            for topic in (topics.groups, *(reader.topic for reader in inputs.readers))
            for partition in range(self._deployment.topics[topic].partitions)
            if partition % count in own
        ]
        self._logs = {place: self._logs.get(place) or _Log() for place in places}
        backlogs = {key: backlog for key, backlog in self._backlogs.items() if key[0] in self._logs}
        for reader, partition, position in inputs.positions():
            backlog = backlogs.setdefault(((reader.topic, partition), reader.model), _Backlog(position.committed))
            if backlog.committed != position.committed:
                backlog.committed, backlog.moved = position.committed, time.monotonic()
            backlog.end = reader.last_seen_end(partition)
        self._backlogs = backlogs

    def _run(self) -> None:
        while not self._stopped.wait(LOOK_SECONDS):
            with suppress(KafkaException):
                self._look()

    def _look(self) -> None:
        logs = self._logs
        found, now = stable_and_end_offsets(self._deployment.admin, logs, LOOK_SECONDS), time.monotonic()
        for (topic, partition), (stable, end) in found.items():
            seen = logs[topic, partition]
            if stable >= end or stable != seen.stable or seen.stable >= seen.end:
                seen.free = now
            seen.stable, seen.end, seen.answered = stable, end, now
            if now - seen.free >= BLOCKED_SECONDS and now - seen.warned >= REMINDER_SECONDS:
                seen.warned = now
                where = {"topic": topic, "partition": partition, "offset": stable, "seconds": round(now - seen.free)}
                log.warning("blocked by an open transaction", **where, remedy=FIND_HANGING)
        for (place, _), backlog in self._backlogs.items():
            if place in found and backlog.committed >= found[place][0]:
                backlog.moved = now

    def collect(self) -> Iterator[GaugeMetricFamily]:
        def gauge(name: str, words: str, *labels: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"rvgal_{name}", words, labels=labels or ("topic", "partition"))

        lag = gauge("lag_records", "Offsets of the observations not yet committed.", "partition")
        input_lag = gauge("input_lag_records", "The same for input topics.", "model", "topic", "partition")
        stalled = gauge("stalled_seconds", "For how long input has waited without any being committed.")
        blocked = gauge("blocked_seconds", "For how long one open transaction has held up readers.")
        unreachable = gauge("unreachable_seconds", "Time since the partition's leader last answered.")
        logs, waits = self._logs, dict[Place, float]()
        for (place, model), backlog in self._backlogs.items():
            seen = logs.get(place) or _Log()
            behind = max(0, max(backlog.end, seen.end) - backlog.committed)
            if model:
                input_lag.add_metric([model, *map(str, place)], behind)
            else:
                lag.add_metric([str(place[1])], behind)
            waited = seen.answered - backlog.moved if seen.stable > backlog.committed else 0
            waits[place] = max(waits.get(place, 0), waited)
        for place, seen in logs.items():
            labels = list(map(str, place))
            blocked.add_metric(labels, max(0, seen.answered - seen.free))
            unreachable.add_metric(labels, time.monotonic() - seen.answered)
            if place in waits:
                stalled.add_metric(labels, waits[place])
        yield from (lag, input_lag, stalled, blocked, unreachable)
