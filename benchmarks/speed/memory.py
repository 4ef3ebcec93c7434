"""Resident memory, measured in a fresh process that takes records as a worker does."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import psutil

from benchmarks.speed import data
from benchmarks.speed.measure import Row, Setup
from rvgal.summary import Summary
from rvgal_engine.live_model import ROUGH_ERROR, LiveModel
from rvgal_engine.posterior.layout import require_device
from rvgal_engine.results.summary import summarise
from rvgal_engine.rows.coding import code_observations

STEPS = 100


def _resident_megabytes() -> float:
    gc.collect()
    if sys.platform == "linux":  # freed temporaries that the allocator holds on to are not the rows' cost
        ctypes.CDLL(None).malloc_trim(0)
    return float(psutil.Process().memory_info().rss / 1e6)


def _growth(groups: int, kept_rows: int, device: str) -> list[float]:
    """Memory above a warmed-up start, after each hundredth of the stream."""
    spec, step = data.logistic_model(limits={"kept_rows": kept_rows, "group_rows": 10}), groups // STEPS

    def feed(model: LiveModel, first: int) -> None:
        records = list(data.observations(data.logistic(step, first=first), 10))
        model.apply(code_observations(spec, records, [0] * step)[0])
        model.revisits.run(ROUGH_ERROR)

    feed(LiveModel(spec, require_device(device)), 0)
    model, start, sizes = LiveModel(spec, require_device(device)), _resident_megabytes(), []
    for first in range(0, STEPS * step, step):
        feed(model, first)
        sizes.append(_resident_megabytes() - start)
    model.settle()
    data.check_truth(Summary(spec, summarise(model.posteriors, 0)), 10 * STEPS * step)
    return sizes


def memory(setup: Setup) -> Iterator[Row]:
    groups = setup.sized(300_000)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        sizes = pool.submit(_growth, groups, 10 * groups, setup.device).result()
        bounded = pool.submit(_growth, groups, groups, setup.device).result()
    raw = [(step + 1) / STEPS * groups * 10 * len(data.COLUMNS) * 8 / 1e6 for step in range(STEPS)]
    work = f"Memory for {5 * groups:,} to {10 * groups:,} kept rows"
    yield Row(work, "their size as float64", sizes[STEPS // 2 :], raw[STEPS // 2 :], at_most=3, unit="MB")
    work = f"Memory at 8 to 10 times a limit of {groups:,} rows"
    yield Row(work, "at 2 to 4 times", bounded[80:], bounded[20:40], at_most=1.2, unit="MB")
