"""Timing two things side by side, and the row of the table that results."""

import gc
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

Answer = TypeVar("Answer")

Trial = Callable[[], float]
"""Does the work once, checks the answer, and returns its cost."""

QUICK_SHARE = 0.01


class NotRun(Exception):
    """A benchmark lacks a data set or a peer. The message says how to supply it."""


class Failed(Exception):
    """A timed run gave a wrong answer, or none."""


def require(holds: object, problem: str) -> None:
    if not holds:
        raise Failed(problem)


@dataclass(frozen=True)
class Setup:
    folders: tuple[Path, ...]  # of data sets that are not bundled
    device: str
    repeats: int
    quick: bool
    quix_python: str
    bootstrap_servers: Callable[[], str]  # starts Kafka when first called

    def sized(self, count: int, least: int = 1) -> int:
        return max(least, round(count * QUICK_SHARE)) if self.quick else count

    def turns(self, usual: int) -> int:
        return self.repeats or (1 if self.quick else usual)


@dataclass(frozen=True)
class Row:
    work: str
    against: str
    ours: list[float]
    theirs: list[float]
    at_least: float | None = None  # a bound on theirs / ours
    at_most: float | None = None  # a bound on ours / theirs
    unit: str = "s"
    overhead: bool = False  # show ours / theirs, though it has no bound

    @property
    def ratios(self) -> list[float]:
        pairs = zip(self.ours, self.theirs, strict=True)
        return [ours / theirs if self.at_most or self.overhead else theirs / ours for ours, theirs in pairs]

    @property
    def met(self) -> bool:
        ratio = statistics.median(self.ratios)
        return (self.at_least or 0) <= ratio <= (self.at_most or ratio)

    def cells(self) -> list[str]:
        ratios, word = self.ratios, "the cost" if self.at_most or self.overhead else "the speed"
        ratio = f"{figure(statistics.median(ratios))}x {word} ({figure(min(ratios))} to {figure(max(ratios))})"
        bound = (
            f"at most {self.at_most:g}x" if self.at_most else f"at least {self.at_least:,g}x" if self.at_least else ""
        )
        verdict = bound and f"{bound}: {'met' if self.met else '**missed**'}"
        return [self.work, self._cost(self.ours), self.against, self._cost(self.theirs), ratio, verdict]

    def _cost(self, costs: list[float]) -> str:
        value = statistics.median(costs)
        return f"{figure(value * 1000)} ms" if self.unit == "s" and value < 1 else f"{figure(value)} {self.unit}"


Benchmark = Callable[[Setup], Iterator[Row]]


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def timed(work: Callable[[], Answer], check: Callable[[Answer], None]) -> Trial:
    def trial() -> float:
        gc.collect()
        started = time.perf_counter()
        answer = work()
        seconds = time.perf_counter() - started
        check(answer)
        return seconds

    return trial


def alternate(turns: int, first: Trial, second: Trial) -> tuple[list[float], list[float]]:
    """Take turns, so that a busy moment costs both sides alike."""
    costs = [(first(), second()) for _ in range(turns)]
    return [pair[0] for pair in costs], [pair[1] for pair in costs]
