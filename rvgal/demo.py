"""The whole pipeline in one process, on the bundled Six City data or a simulated fleet."""

import csv
import json
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from importlib.resources import files

import confluent_kafka
import numpy as np
from confluent_kafka.cimpl import NewTopic
from rich.console import Console
from rich.live import Live

from rvgal.broker import KAFKA_VERSION, InProcessCluster, LocalBroker, unavailable_reason
from rvgal.display import plain, to_precision
from rvgal.live import read_posterior
from rvgal.model import Model
from rvgal.naming import NotPublished
from rvgal.summary import Summary
from rvgal_consumer.ops.logs import configure_logging
from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.worker import Worker
from rvgal_model.errors import RvgalError
from rvgal_model.spec import ModelSpec, parse_model
from rvgal_producer.producer import Producer
from rvgal_schemas.kafka.client import REQUEST_SECONDS, KafkaSettings, connected_admin
from rvgal_schemas.kafka.topics import create_topics

CASE = files("rvgal") / "data" / "six-city"
ROWS_A_STEP = 100
PAUSE_SECONDS, PATIENCE_SECONDS = 0.15, 120.0

DEVICES, TICKS, FLEET_TOPIC = 200, 15, "plant.readings"
FLEET = f"""
name = "pumps"
formula = "temperature ~ load + mode + (1 | device)"
family = "gaussian"
levels = {{ mode = ["normal", "eco"] }}
prior = {{ fixed = {{ sd = 50.0 }} }}

[input]
topic = "{FLEET_TOPIC}"
columns = {{ device = "meta.device" }}
"""


def run_demo(fleet: bool = False) -> Model:
    """Show the posterior on standard error as it moves, and return a copy of the final model."""
    console = Console(stderr=True, highlight=False)
    configure_logging("error")
    with _cluster(console) as kafka, ThreadPoolExecutor(1) as threads:
        spec, steps = (_fleet if fleet else _six_city)(kafka, console)
        worker = Worker({spec.name: spec}, kafka, WorkerOptions())
        working = threads.submit(worker.run)
        try:
            with Live(console=console, auto_refresh=False, transient=True) as screen:
                for sent in steps:
                    summary = _await_rows(kafka, spec.name, sent, working)
                    if console.is_terminal:
                        screen.update(summary, refresh=True)
                        time.sleep(PAUSE_SECONDS)
                    else:
                        count = f"{summary.observations:>5} readings" if fleet else f"{summary.groups:>3} children"
                        console.print(plain(f"{count}: {_figures(summary)}"), soft_wrap=True)
        finally:
            worker.stop()
        working.result()
        return Model.from_kafka(spec.name, kafka=kafka)


def _six_city(kafka: KafkaSettings, console: Console) -> tuple[ModelSpec, Iterator[int]]:
    """The model, and steps that each send some rows and say how many have been sent."""
    spec = parse_model((CASE / "model.toml").read_text(encoding="utf-8"))
    rows = list(csv.DictReader((CASE / "data.csv").read_text(encoding="utf-8").splitlines()))
    console.print(plain(f"Six City study (Fitzmaurice and Laird, 1993): {spec.formula}"))
    console.print("Over 200 children who never wheeze come first. Watch the posterior recover from them.\n")

    def steps() -> Iterator[int]:
        with Producer(spec, kafka) as producer:
            for first in range(0, len(rows), ROWS_A_STEP):
                sent = first + producer.send(rows[first : first + ROWS_A_STEP]).rows
                producer.flush()
                yield sent

    return spec, steps()


def _fleet(kafka: KafkaSettings, console: Console) -> tuple[ModelSpec, Iterator[int]]:
    """A plain Kafka client sends simulated readings as JSON, with no keys. Only the model file knows of rvgal."""
    spec, random = parse_model(FLEET), np.random.default_rng(1)
    client = confluent_kafka.Producer({**kafka.producer_config(), "allow.auto.create.topics": True})
    if unavailable_reason() is None:
        admin = connected_admin(kafka)
        admin.create_topics([NewTopic(FLEET_TOPIC, 3)])[FLEET_TOPIC].result()
    while not client.list_topics(FLEET_TOPIC, REQUEST_SECONDS).topics[FLEET_TOPIC].partitions:
        time.sleep(0.05)
    own = random.normal(0, 1.5, DEVICES)

    def reading(device: int) -> str:
        load, is_eco = round(random.uniform(0, 1), 2), random.random() < 0.3
        heat = round(40 + own[device] + 12 * load - 2 * is_eco + random.normal(0, 2), 1)
        body = {"load": load, "mode": "eco" if is_eco else "normal", "temperature": heat}
        return json.dumps({"meta": {"device": f"pump-{device:03}"}, **body})

    for paragraph in (
        f"{DEVICES} simulated pumps write messages like this one to {FLEET_TOPIC}:\n\n{reading(0)}\n",
        f"A worker reads them with this model file:\n{FLEET}",
        "The truth: Intercept 40, load 12, mode[eco] -2, sd 1.5 between pumps, and sigma 2.\n",
    ):
        console.print(paragraph, markup=False, soft_wrap=True)

    def steps() -> Iterator[int]:
        for tick in range(1, TICKS + 1):
            for device in range(DEVICES):
                client.produce(FLEET_TOPIC, reading(device))
            client.flush(PATIENCE_SECONDS)
            yield tick * DEVICES

    return spec, steps()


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


def _figures(summary: Summary) -> str:
    figures = (
        f"{p.name} {to_precision(p.mean, 10 * p.sd)} ± {to_precision(p.sd, 10 * p.sd)}" for p in summary.parameters
    )
    return ", ".join(figures)
