"""The worker on rvgal's own records: beside a bare loop, and beside itself."""

import time
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, partial
from multiprocessing import get_context

import rvgal
from benchmarks.speed import bare_loop, checks, data, deployment, fits, load
from benchmarks.speed.deployment import PARTITIONS
from benchmarks.speed.measure import Row, Setup, alternate, require
from rvgal_model.spec import ModelSpec
from rvgal_schemas.kafka.log_reader import read_to_end

BARE_LOOP = "a bare transactional loop"
FROZEN_ERROR = 0.25  # sds


class Stream:
    """A simulated data set's records, and the posterior that a worker must reach from them."""

    def __init__(self, setup: Setup, work: fits.Fit) -> None:
        self.setup, self.spec, self.label = setup, work.spec, work.label
        self.fresh, self.records = work.answer(setup), deployment.as_produced(setup, work.spec, work.frame)

    def worker(self, spec: ModelSpec | None = None, limit: float = checks.SAME_FIT, workers: int = 1) -> float:
        with deployment.topics(self.setup, self.records) as kafka:
            text = (spec or self.spec).to_toml()
            return deployment.drain(self.setup, kafka, text, self.fresh, limit=limit, workers=workers)

    def bare(self) -> float:
        with deployment.topics(self.setup, self.records) as kafka, self.bare_loop(kafka) as seconds:
            return seconds.result()

    @contextmanager
    def bare_loop(self, kafka: rvgal.KafkaSettings) -> Iterator[Future[float]]:
        design, count = self.spec.design, len(self.records)
        run = partial(bare_loop.run, kafka, design.numeric_columns, design.label_columns)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(run, 0).result()  # returns once the process has imported all that it needs
            seconds = pool.submit(run, count)
            yield seconds
            seconds.result()
        written = sum(1 for _ in read_to_end(kafka, kafka.topics.groups))
        require(written == count, f"the bare loop committed {written:,} of {count:,} records")


@lru_cache(maxsize=1)  # producing the records takes as long as a turn
def _groups(setup: Setup, count: int) -> Stream:
    frame, label = data.logistic(count, labelled=True), f"{count:,} groups of 10 rows, with labels"
    return Stream(setup, fits.simulated(label, data.labelled_model(), frame, data.LABELLED_TRUTH))


def groups(setup: Setup) -> Iterator[Row]:
    stream = _groups(setup, setup.sized(500_000))
    costs = alternate(setup.turns(3), stream.worker, stream.bare)
    yield Row(f"Worker, {stream.label}", BARE_LOOP, *costs, at_least=0.6)


def readings(setup: Setup) -> Iterator[Row]:
    frame, spec = data.fleet(1000, setup.sized(1000)), data.fleet_model(row_id="reading", time="at")
    stream = Stream(setup, fits.simulated("", spec, frame, data.FLEET_TRUTH))
    costs = alternate(setup.turns(3), stream.worker, stream.bare)
    yield Row(f"Worker, {len(frame):,} Avro readings of 1,000 devices, one a message", BARE_LOOP, *costs)


def restore(setup: Setup) -> Iterator[Row]:
    stream, ingests, restores = _groups(setup, setup.sized(500_000)), list[float](), list[float]()
    for _ in range(setup.turns(3)):
        with deployment.topics(setup, stream.records) as kafka:
            for costs in (ingests, restores):
                costs.append(deployment.drain(setup, kafka, stream.spec.to_toml(), stream.fresh))
    yield Row(f"Restore {stream.label}", "ingesting them", restores, ingests, at_least=2)


def second_worker(setup: Setup) -> Iterator[Row]:
    stream = _groups(setup, setup.sized(500_000))
    costs = alternate(setup.turns(3), partial(stream.worker, workers=2), stream.worker)
    yield Row(f"Two workers, {stream.label}", "one worker", *costs)


def freezing(setup: Setup) -> Iterator[Row]:
    """A stream that runs for long enough freezes a group for each that arrives."""
    stream = _groups(setup, count := setup.sized(300_000))
    bounded = data.labelled_model(limits={"kept_rows": count, "group_rows": 10})
    costs = alternate(setup.turns(3), partial(stream.worker, bounded, FROZEN_ERROR), stream.worker)
    yield Row(f"Worker, {count:,} groups, freezing nine in ten", "keeping all", *costs, overhead=True)


def long_groups(setup: Setup) -> Iterator[Row]:
    """Twenty groups, each sent a row a record, in turn."""

    def stream(rows: int) -> Stream:
        frame = data.logistic(20, rows, labelled=True)
        in_turn = frame.assign(row=frame.groupby("unit").cumcount()).sort_values("row", kind="stable")
        return Stream(setup, fits.simulated("", data.labelled_model(row_id="row"), in_turn, data.LABELLED_TRUTH))

    rows = setup.sized(20_000)
    costs = alternate(setup.turns(3), stream(rows).worker, stream(rows // 10).worker)
    yield Row(f"Worker, 20 groups of {rows:,} rows, a row a record", "a tenth as many", *costs, at_most=12)


def latency(setup: Setup) -> Iterator[Row]:
    stream = _groups(setup, load.RATE * (load.WARM_UP_SECONDS + setup.sized(30)))
    model_text = stream.spec.to_toml()

    def worker() -> float:
        with deployment.topics(setup) as kafka:
            with deployment.worker(setup, kafka, model_text) as running:
                while running.logged_at("started") is None and running.process.poll() is None:
                    time.sleep(0.05)
                seconds = load.p99_latency(kafka, stream.records, PARTITIONS)
                running.process.terminate()
                running.wait()
            deployment.drain(setup, kafka, model_text, stream.fresh)
            return seconds

    def bare() -> float:
        with deployment.topics(setup) as kafka, stream.bare_loop(kafka):
            return load.p99_latency(kafka, stream.records, PARTITIONS)

    costs = alternate(setup.turns(3), worker, bare)
    yield Row(f"Produce to checkpoint, p99, at {load.RATE:,} groups/s", BARE_LOOP, *costs, at_most=3)
