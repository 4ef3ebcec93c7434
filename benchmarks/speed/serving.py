"""`rvgal serve`: what a prediction costs as the kept rows grow, and how soon it sees a new reading."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from typing import Any

import pandas as pd

import rvgal
from benchmarks.speed import data, deployment
from benchmarks.speed.measure import Failed, Row, Setup, require
from rvgal.broker import free_port
from rvgal_model.spec import ModelSpec

SAME_COST = 1.1  # what two servers of the same rows can differ by
FRESH_SECONDS, PATIENCE_SECONDS = 2.0, 600
# Long groups' stand-ins differ between copies, and with them the random numbers that each group is given. Two
# independent means of 2,000 draws differ by 0.01 of the interval's width, as an sd. Effects need no draws.
SAME_PREDICTION, SAME_EFFECT = 0.04, 0.05
REQUESTS, READINGS = 40, 20


class Served:
    """A worker and a server, each in its own process, that have taken in `frame`."""

    def __init__(self, stack: ExitStack, setup: Setup, spec: ModelSpec, frame: pd.DataFrame) -> None:
        self.kafka, self.count = stack.enter_context(deployment.topics(setup)), len(frame)
        self.unit = spec.design.unit.name
        self.producer = stack.enter_context(rvgal.Producer(spec, self.kafka))
        self.producer.send(frame)
        self.producer.flush()
        stack.enter_context(deployment.worker(setup, self.kafka, spec.to_toml()))
        self.connection = stack.enter_context(_server(setup, self.kafka))
        self.rows = json.loads(frame.drop_duplicates(self.unit).head(20).to_json(orient="records", date_format="iso"))
        self._await(self.rows, lambda answer: answer["settled"] and answer["observations"] == self.count)

    def predict(self, rows: list[dict[str, Any]]) -> dict[str, Any]:
        body, headers = json.dumps({"rows": rows}), {"Content-Type": "application/json"}
        self.connection.request("POST", f"/v1/models/{data.NAME}/predict", body, headers)
        answer: dict[str, Any] = json.load(self.connection.getresponse())
        return answer

    def _await(self, rows: list[dict[str, Any]], arrived: Callable[[dict[str, Any]], bool]) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            with suppress(KeyError):  # an error, such as that it is still loading
                if arrived(self.predict(rows)):
                    return
            time.sleep(0.02)
        raise Failed(f"the server did not catch up in {PATIENCE_SECONDS} s")

    def cost(self, turn: int) -> float:
        """The time of a request for one row, of each group in turn."""
        started = time.perf_counter()
        answer, seconds = self.predict([self.rows[turn % len(self.rows)]]), time.perf_counter() - started
        require(answer["predictions"][0]["known_group"], "the server does not know a kept group")
        return seconds

    def check(self) -> float:
        """Compare with the same prediction in Python. Returns what that one cost."""
        started = time.perf_counter()
        model = rvgal.Model.from_kafka(data.NAME, kafka=self.kafka, device="cpu")
        wanted, seconds = model.predict(self.rows), time.perf_counter() - started
        self.connection.close()  # as the server has, if it was idle for long
        for row in self.rows:
            self.connection.request("GET", f"/v1/models/{data.NAME}/effects?group={row[self.unit]}")
            (ours,), (theirs,) = json.load(self.connection.getresponse())["effects"], model.effects(row[self.unit])
            require(abs(ours["mean"] - theirs["mean"]) < SAME_EFFECT * theirs["sd"], "an effect is not Model.effects'")
        for ours, theirs in zip(self.predict(self.rows)["predictions"], wanted, strict=True):
            gap = abs(ours["mean"] - theirs["mean"]) / (theirs["mean_upper"] - theirs["mean_lower"])
            require(gap < SAME_PREDICTION, f"a prediction is {gap:.3f} of its interval from Model.predict's")
        return seconds

    def delay(self) -> float:
        """From sending a new group's first reading until both the posterior and the group's prediction have it."""
        self.count += 1
        rows, started = [self.rows[0] | {self.unit: f"new-{self.count}"}], time.perf_counter()
        self.producer.send(rows)
        self.producer.flush()
        self._await(rows, lambda got: got["observations"] == self.count and got["predictions"][0]["known_group"])
        return time.perf_counter() - started


@contextmanager
def _server(setup: Setup, kafka: rvgal.KafkaSettings) -> Iterator[HTTPConnection]:
    port = free_port()
    command = [sys.executable, "-m", "rvgal", "serve", "--port", str(port), "--device", setup.device]
    command += ["--bootstrap-servers", kafka.bootstrap_servers, "--topic-prefix", kafka.topic_prefix]
    variables = {name: value for name, value in os.environ.items() if not name.startswith("RVGAL_SERVE_")}
    with (
        subprocess.Popen(command, env=variables, stderr=subprocess.PIPE) as process,
        closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS)) as connection,
    ):
        try:
            assert process.stderr
            require(any(b'"serving"' in line for line in process.stderr), "rvgal serve did not start")
            yield connection
        finally:
            process.kill()


def _compare(setup: Setup, what: str, spec: ModelSpec, large: pd.DataFrame, small: pd.DataFrame) -> Iterator[Row]:
    with ExitStack() as stack:
        big, little = Served(stack, setup, spec, large), Served(stack, setup, spec, small)
        little.check()
        from_kafka = big.check()
        little.connection.close()
        # Each request is paired with one to the other server, so that a busy moment costs both alike.
        turns = [[(big.cost(at), little.cost(at)) for at in range(REQUESTS)] for _ in range(setup.turns(9))]
        ours, theirs = ([statistics.median(pair[side] for pair in turn) for turn in turns] for side in (0, 1))
        work = f"Predict a row over HTTP, {len(large):,} kept rows in {what}"
        yield Row(work, f"the same with {len(small):,} rows", ours, theirs, at_most=SAME_COST)
        yield Row(work, "`Model.from_kafka`, then `predict`", ours, [from_kafka] * len(ours))
        slowest = max(big.delay() for _ in range(READINGS))
        work = f"From a reading's send to its prediction, the slowest of {READINGS}, {len(large):,} kept rows"
        yield Row(work, "the limit", [slowest], [FRESH_SECONDS], at_most=1)


def long_groups(setup: Setup) -> Iterator[Row]:
    frames = (data.logistic(100, setup.sized(rows, 20), labelled=True) for rows in (10_000, 100))
    return _compare(setup, "100 logistic groups", data.labelled_model(), *frames)


def many_groups(setup: Setup) -> Iterator[Row]:
    frames = (data.logistic(setup.sized(groups, 50), labelled=True) for groups in (100_000, 1000))
    return _compare(setup, "logistic groups of 10", data.labelled_model(), *frames)
