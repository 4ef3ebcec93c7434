"""A worker on a team's own JSON topic, beside Quix Streams' running mean of the same topic."""

import json
import math
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from confluent_kafka.admin import NewTopic

import rvgal
from benchmarks.speed import data, deployment, fits
from benchmarks.speed.measure import NotRun, Row, Setup, alternate, require
from rvgal_schemas.kafka.client import connected_admin
from rvgal_schemas.kafka.log_reader import read_to_end

DEVICES = 1000


def _publish(kafka: rvgal.KafkaSettings, frame: pd.DataFrame) -> str:
    """One reading a message, keyed by device, on a new topic. Returns its name."""
    admin, topic = connected_admin(kafka), f"{kafka.topic_prefix}.readings"
    admin.create_topics([NewTopic(topic, deployment.PARTITIONS)])[topic].result()
    values = frame.to_json(orient="records", lines=True, date_format="iso").encode().splitlines()
    deployment.send(kafka, topic, zip(map(str.encode, frame["device"]), values, strict=True))
    return topic


def _running_mean(setup: Setup, topic: str, frame: pd.DataFrame) -> float:
    """Its answer is what it has committed to its changelog."""
    with deployment.topics(setup) as kafka:
        script, group = Path(__file__).with_name("running_mean.py"), kafka.topic_prefix
        command = [setup.quix_python, "-I", str(script), kafka.bootstrap_servers, topic, group, str(len(frame))]
        done = subprocess.run(command, capture_output=True, text=True, timeout=deployment.LONGEST_RUN_SECONDS)
        require(done.returncode == 0, f"Quix Streams: {done.stderr[-300:]}")
        names = connected_admin(kafka).list_topics().topics
        (changelog,) = (name for name in names if name.startswith(f"changelog__{group}"))
        state = {(each.key() or b"").decode(): each.value() or b"" for each in read_to_end(kafka, changelog)}
    for device, values in frame.groupby("device")["y"]:
        count, mean = json.loads(state.get(f'{device}|"mean"', b"[0, 0]"))
        agrees = count == len(values) and math.isclose(mean, values.mean(), abs_tol=1e-9)
        require(agrees, f"Quix Streams has {mean} of {count} readings for {device}")
    return float(done.stdout)


def against_running_mean(series: bool, setup: Setup) -> Iterator[Row]:
    probe = [setup.quix_python, "-I", "-c", "import quixstreams"]
    if not shutil.which(setup.quix_python) or subprocess.run(probe, capture_output=True).returncode:
        raise NotRun("pass `--quix-python` a Python that has quixstreams")
    spec, frame = data.fleet_model(series), data.fleet(DEVICES, setup.sized(1000), series)
    fresh = fits.simulated("", spec, frame, data.SERIES_TRUTH if series else data.FLEET_TRUTH).answer(setup)
    with deployment.topics(setup) as source:
        topic = _publish(source, frame)

        def worker() -> float:
            with deployment.topics(setup) as kafka:
                model_text = f'{spec.to_toml()}\n[input]\ntopic = "{topic}"\nformat = "json"\n'
                return deployment.drain(setup, kafka, model_text, fresh)

        costs = alternate(setup.turns(3), worker, lambda: _running_mean(setup, topic, frame))
    work = f"Worker, {len(frame):,} JSON readings of {DEVICES:,} devices" + series * ", with `ou()`"
    yield Row(work, "Quix Streams' running mean", *costs, at_least=1 if series else 3)
