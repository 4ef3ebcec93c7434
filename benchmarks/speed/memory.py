"""Resident memory, measured in a fresh process."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import psutil

import rvgal
from benchmarks.speed import checks, data
from benchmarks.speed.measure import Row, Setup

STEPS = 100
ROW_BYTES = 5 * 8  # the response and four covariates, as float64


def resident_megabytes() -> float:
    gc.collect()
    if sys.platform == "linux":  # freed temporaries that the allocator holds on to are not the rows' cost
        ctypes.CDLL(None).malloc_trim(0)
    return psutil.Process().memory_info().rss / 1e6


def _growth(groups: int, kept_rows: int, device: str) -> list[float]:
    """Memory above a warmed-up start, after each hundredth of the stream."""
    spec, step = data.logistic_model(limits={"kept_rows": kept_rows, "group_rows": 10}), groups // STEPS
    rvgal.Model(spec, device=device).update(data.logistic(step))
    model, start, sizes = rvgal.Model(spec, device=device), resident_megabytes(), []
    for first in range(0, groups, step):
        model.update(data.logistic(step, first=first))
        sizes.append(resident_megabytes() - start)
    checks.near_truth(model.summary(), data.LOGISTIC_TRUTH, 10 * groups)
    return sizes


def _in_fresh_process(groups: int, kept_rows: int, device: str) -> list[float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_growth, groups, kept_rows, device).result()


def kept_rows(setup: Setup) -> Iterator[Row]:
    groups = setup.sized(300_000)
    sizes = _in_fresh_process(groups, 10 * groups, setup.device)
    raw = [(step + 1) / STEPS * groups * 10 * ROW_BYTES / 1e6 for step in range(STEPS)]
    work = f"Memory for {5 * groups:,} to {10 * groups:,} kept rows"
    yield Row(work, "their size as float64", sizes[STEPS // 2 :], raw[STEPS // 2 :], at_most=3, unit="MB")


def past_the_limit(setup: Setup) -> Iterator[Row]:
    groups = setup.sized(300_000)
    sizes = _in_fresh_process(groups, groups, setup.device)
    work = f"Memory at 8 to 10 times a limit of {groups:,} rows"
    yield Row(work, "at 2 to 4 times", sizes[80:], sizes[20:40], at_most=1.2, unit="MB")
