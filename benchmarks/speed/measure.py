"""Timing two things side by side, and the row of the table that results."""

import gc
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Trial = Callable[[], float]
"""Does the work once, checks the answer, and returns its cost."""


@dataclass(frozen=True)
class Setup:
    cases: Path | None
    device: str
    repeats: int
    scale: float  # of the simulated streams; 1 is the full size
    bootstrap_servers: str = ""

    def sized(self, count: int) -> int:
        return max(1, round(count * self.scale))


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
        pairs = zip(self.ours, self.theirs * (len(self.ours) // len(self.theirs)), strict=True)
        return [ours / theirs if self.at_most or self.overhead else theirs / ours for ours, theirs in pairs]

    @property
    def met(self) -> bool:
        ratio = statistics.median(self.ratios)
        return (self.at_least or 0) <= ratio <= (self.at_most or ratio)

    def markdown(self) -> str:
        ratios, word = self.ratios, "the cost" if self.at_most or self.overhead else "the speed"
        ratio = f"{figure(statistics.median(ratios))}x {word} ({figure(min(ratios))} to {figure(max(ratios))})"
        bound = (
            f"at most {self.at_most:g}x" if self.at_most else f"at least {self.at_least:,g}x" if self.at_least else ""
        )
        verdict = bound and f"{bound}: {'met' if self.met else '**missed**'}"
        costs = [self._cost(statistics.median(each)) for each in (self.ours, self.theirs)]
        return "| " + " | ".join([self.work, costs[0], self.against, costs[1], ratio, verdict]) + " |"

    def _cost(self, value: float) -> str:
        return f"{figure(value * 1000)} ms" if self.unit == "s" and value < 1 else f"{figure(value)} {self.unit}"


HEADER = "| Work | rvgal | Against | Its cost | Median ratio (range) | Target |\n" + "| --- " * 6 + "|"


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def timed(work: Callable[[], Any], check: Callable[[Any], None] = lambda _: None) -> Trial:
    def trial() -> float:
        gc.collect()
        started = time.perf_counter()
        result = work()
        seconds = time.perf_counter() - started
        check(result)
        return seconds

    return trial


def alternate(repeats: int, *trials: Trial, warm: bool = True) -> list[list[float]]:
    """Take turns, so that a busy moment costs every side alike."""
    for trial in trials if warm else ():
        trial()
    return [list(costs) for costs in zip(*([trial() for trial in trials] for _ in range(repeats)), strict=True)]
