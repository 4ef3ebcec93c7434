"""The whole pipeline in one process, on the bundled Six City data."""

import csv
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from importlib.resources import files

from rich.console import Console
from rich.live import Live

from rvgal.broker import KAFKA_VERSION, InProcessCluster, LocalBroker, unavailable_reason
from rvgal.display import plain, to_precision
from rvgal.live import NotPublished, read_posterior
from rvgal.model import Model
from rvgal.summary import Summary
from rvgal_consumer.ops.logs import configure_logging
from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.worker import Worker
from rvgal_model.errors import RvgalError
from rvgal_model.spec import parse_model
from rvgal_producer.producer import Producer
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.topics import create_topics

CASE = files("rvgal") / "data" / "six-city"
ROWS_A_STEP = 100
PAUSE_SECONDS, PATIENCE_SECONDS = 0.15, 120.0


def run_demo() -> Model:
    """Show the posterior on standard error as it moves, and return a copy of the final model."""
    console = Console(stderr=True, highlight=False)
    spec = parse_model((CASE / "model.toml").read_text(encoding="utf-8"))
    rows = list(csv.DictReader((CASE / "data.csv").read_text(encoding="utf-8").splitlines()))
    configure_logging("error")
    with _cluster(console) as kafka, ThreadPoolExecutor(1) as threads:
        console.print(plain(f"Six City study (Fitzmaurice and Laird, 1993): {spec.formula}"))
        console.print("Over 200 children who never wheeze come first. Watch the posterior recover from them.\n")
        worker = Worker({spec.name: spec}, kafka, WorkerOptions())
        working = threads.submit(worker.run)
        try:
            with Producer(spec, kafka) as producer, Live(console=console, auto_refresh=False, transient=True) as screen:
                for first in range(0, len(rows), ROWS_A_STEP):
                    sent = first + producer.send(rows[first : first + ROWS_A_STEP]).rows
                    producer.flush()
                    summary = _await_rows(kafka, spec.name, sent, working)
                    if console.is_terminal:
                        screen.update(summary, refresh=True)
                        time.sleep(PAUSE_SECONDS)
                    else:
                        console.print(plain(_one_line(summary)), soft_wrap=True)
        finally:
            worker.stop()
        working.result()
        return Model.from_kafka(spec.name, kafka=kafka)


@contextmanager
def _cluster(console: Console) -> Iterator[KafkaSettings]:
    if reason := unavailable_reason():
        console.print(plain(f"Using librdkafka's in-process cluster, not real Kafka. {reason}"))
        with InProcessCluster() as cluster:
            yield KafkaSettings(cluster.bootstrap_servers)
        return
    console.print(f"Starting Apache Kafka {KAFKA_VERSION} on this machine. The first run downloads it.")
    with LocalBroker() as broker:
        create_topics(kafka := KafkaSettings(broker.bootstrap_servers))
        yield kafka


def _await_rows(kafka: KafkaSettings, name: str, rows: int, working: "Future[None]") -> Summary:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        if working.done():
            working.result()
        try:
            summary = read_posterior(name, kafka=kafka)
            if summary.observations == rows and summary.settled:
                return summary
        except NotPublished:
            pass
        time.sleep(0.05)
    raise RvgalError(f"The demo's worker published nothing for {PATIENCE_SECONDS:.0f} s. Is the machine overloaded?")


def _one_line(summary: Summary) -> str:
    figures = (
        f"{p.name} {to_precision(p.mean, 10 * p.sd)} ± {to_precision(p.sd, 10 * p.sd)}" for p in summary.parameters
    )
    return f"{summary.groups:>3} children: " + ", ".join(figures)
