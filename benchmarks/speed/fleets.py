"""Devices that never stop: the cost of a tick and of a series, and what an endless stream leaves behind."""

import shutil
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import rvgal
from benchmarks.references.fleets import FORMULAS, fleet
from benchmarks.speed import checks, fits
from benchmarks.speed.measure import NotRun, Row, Setup, alternate, require
from benchmarks.speed.memory import resident_megabytes
from rvgal_engine.live_model import LiveModel
from rvgal_engine.posterior.layout import require_device
from rvgal_engine.results.summary import summarise
from rvgal_engine.rows.batch import Batch
from rvgal_engine.rows.coding import code_observations
from rvgal_engine.snapshot.loading import Loader
from rvgal_engine.snapshot.shares import export_shares, fold_shares
from rvgal_model.spec import ModelSpec, build_model
from rvgal_schemas.records.bulk import decode_all
from rvgal_schemas.records.keys import FrozenKey, Key, RowsKey, StateKey
from rvgal_schemas.records.observation import OBSERVATION, Observation

TRUTH = {"x": 0.4, "firmware": 0.0}
TICKS = 96  # several rounds of condensing
READINGS_A_RECORD = 20


def _spec(family: str, kind: str = "plain", **settings: Any) -> ModelSpec:
    prior = {"fixed": {"sd": 2.5}, "log_scale": {"mean": -0.5, "sd": 1.0}}
    return build_model({"name": "fleet", "formula": FORMULAS[kind], "family": family, "prior": prior, **settings})


def ticks(family: str, kind: str, windowed: bool, setup: Setup) -> Iterator[Row]:
    """The mean of consecutive ticks, so that condensing and revisits count. A window is nine tenths of the history."""
    devices, long = setup.sized(100 if kind == "series" else 1000, least=20), setup.sized(10_000, least=300)

    def trial(readings: int) -> float:
        window = {"time": "t", "window": 0.9 * readings} if windowed else {}
        frame = fleet(family, kind, devices, readings + TICKS)[["g", "t", "x", "firmware", "y"]]
        model = rvgal.Model(_spec(family, kind, limits={"kept_rows": len(frame)}, **window), device=setup.device)
        for part in np.array_split(np.arange(devices * (readings - 4)), 10):
            model.update(frame.iloc[part])
        seconds = []
        for tick in range(readings - 4, readings + TICKS):
            new, started = frame.iloc[tick * devices : (tick + 1) * devices], time.perf_counter()
            summary = model.update(new).summary()
            seconds.append(time.perf_counter() - started)
        checks.near_truth(summary, TRUTH, devices * round(0.9 * readings) if windowed else len(frame))
        return float(np.mean(seconds[-TICKS:]))

    what = f"{family}{', `ou()`' * (kind == 'series')}{', window' * windowed}"
    costs = alternate(setup.turns(1), partial(trial, long), partial(trial, 100))
    yield Row(
        f"Tick of {devices:,} devices after {long:,} readings, {what}",
        "after 100",
        *costs,
        at_most=2 if kind == "series" else 1.5,
    )


def longer_series(setup: Setup) -> Iterator[Row]:
    lengths = [setup.sized(readings, least=50) for readings in (100_000, 1000)]
    long, short = (
        fits.simulated("", _spec("gaussian", "series"), fleet("gaussian", "series", 10, each), TRUTH)
        for each in lengths
    )
    short.answer(setup)
    costs = alternate(setup.turns(3), long.trial(setup), short.trial(setup))
    yield Row(
        f"Fit `ou()`, 10 devices of {lengths[0]:,} readings",
        f"of {lengths[1]:,}",
        *costs,
        at_most=1.2 * lengths[0] / lengths[1],
    )


def cost_of_the_process(setup: Setup) -> Iterator[Row]:
    work = fits.case("fleet-sim", setup)
    prior = {kind: value for kind, value in work.spec.settings.given()["prior"].items() if kind != "log_timescale"}
    spec = work.spec.replace(formula=work.spec.formula.partition(" + ou(")[0], prior=prior)
    plain = fits.Fit("", spec, work.frame, partial(checks.settled, rows=len(work.frame)))
    for each in (work, plain):
        each.answer(setup)
    yield Row(
        "Fit fleet-sim", "without `ou()`", *alternate(setup.turns(7), work.trial(setup), plain.trial(setup)), at_most=20
    )


def against_nlme(setup: Setup) -> Iterator[Row]:
    if not shutil.which("Rscript"):
        raise NotRun("install R and its package nlme")
    work = fits.case("milk", setup)
    ours = work.answer(setup)

    def nlme() -> float:
        command = ["Rscript", str(Path(__file__).with_name("nlme.R"))]
        done = subprocess.run(command, input=work.frame.to_csv(index=False), capture_output=True, text=True)
        require(done.returncode == 0, f"nlme: {done.stderr}")
        seconds, *coefficients = map(float, done.stdout.split())
        checks.peer_agrees(coefficients, ours, work.spec.design.fixed_names)
        return seconds

    yield Row("Fit milk, `ou()`", "nlme, `corExp`", *alternate(setup.turns(3), work.trial(setup), nlme), at_least=1)


class Endless:
    """A model, and its groups topic as compaction leaves it once tombstones have gone. There is no broker."""

    def __init__(self, devices: int, kept_rows: int) -> None:
        self.spec, self.topic = _spec("poisson", limits={"kept_rows": kept_rows}), dict[Key, bytes]()
        self.model, self.random = LiveModel(self.spec, require_device("cpu")), np.random.default_rng(0)
        self.effects = 0.6 * self.random.normal(size=devices)

    def _batch(self, values: list[bytes]) -> Batch:
        records = decode_all(values, self.spec.design.numeric_columns, ())[0]
        return code_observations(self.spec, records, [0] * len(values))[0]

    def send(self, step: int) -> None:
        x = self.random.normal(size=(len(self.effects), READINGS_A_RECORD))
        y = self.random.poisson(np.exp(0.3 + 0.4 * x + self.effects[:, None])) * 1.0
        values = []
        for device, (xs, ys) in enumerate(zip(x.tolist(), y.tolist(), strict=True)):
            numbers = {"y": ys, "x": xs, "firmware": [float(device % 2)] * READINGS_A_RECORD}
            record = Observation(
                model="fleet", by="", group=str(device), id=str(step), action="UPSERT", numbers=numbers, labels={}
            )
            values.append(OBSERVATION.encode(record))
        outcome = self.model.apply(self._batch(values))
        self.model.settle()
        self.topic |= {RowsKey("fleet", id_hash, group): values[record] for record, group, id_hash in outcome.kept}
        for _, group, id_hash in outcome.dropped:
            del self.topic[RowsKey("fleet", id_hash, group)]
        for _, key, value in outcome.writes:
            self.topic.pop(key, None)
            self.topic |= {key: value} if value else {}

    def restore_seconds(self) -> float:
        """Of CPU time: the two sides are minutes apart, and the machine may be busier at one."""
        shares, started = export_shares(self.model, [0]), time.process_time()
        fold_shares(restored := LiveModel(self.spec, require_device("cpu"), ()), shares)
        loader = Loader(restored)
        loader.add_rows(self._batch([value for key, value in self.topic.items() if isinstance(key, RowsKey)]))
        for key, value in self.topic.items():
            if isinstance(key, StateKey | FrozenKey):
                loader.add_state(key, value, 0)
        loader.finish({0})
        restored.settle()
        seconds = time.process_time() - started
        require(summarise(restored, 0)["digest"] == summarise(self.model, 0)["digest"], "the restore differs")
        return seconds


def _endless(devices: int, kept_rows: int) -> list[list[float]]:
    """Memory, state and restore time over the last fifth of the first quarter, and as long at the end."""
    steps, start = 20 * kept_rows // (devices * READINGS_A_RECORD), resident_megabytes()
    stream, found = Endless(devices, kept_rows), []
    moments = [end - back * max(1, steps // 100) for end in (steps // 4, steps) for back in range(5)]
    for step in range(1, steps + 1):
        stream.send(step)
        if step in moments:
            memory, state = (
                resident_megabytes() - start,
                sum(len(key.encode() + value) for key, value in stream.topic.items()),
            )
            found.append([memory - state / 1e6, state / 1e6, stream.restore_seconds()])
    summary = rvgal.Summary(stream.spec, summarise(stream.model, 0))
    checks.near_truth(summary, TRUTH, 20 * kept_rows)
    require(summary.groups == devices, "a device was counted twice")
    return found


def endless(setup: Setup) -> Iterator[Row]:
    devices, kept_rows = setup.sized(1000, least=20), setup.sized(1_000_000, least=20_000)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = pd.DataFrame(pool.submit(_endless, devices, kept_rows).result())
    for column, (what, unit) in enumerate((("Memory", "MB"), ("Compacted state", "MB"), ("Restore", "s"))):
        work = f"{what} after {20 * kept_rows:,} readings, {kept_rows:,} kept"
        yield Row(
            work, "after a quarter", found[column][5:].tolist(), found[column][:5].tolist(), at_most=1.2, unit=unit
        )
