"""Stored reference posteriors, and how a summary is held against one."""

import json
import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from rvgal import Parameter, Summary

POSTERIORS_FILE = Path(__file__).with_name("posteriors.json")


class Bounds(NamedTuple):
    mean: float  # in reference sds
    sd: float  # as a share of the reference sd
    ends: float  # as a share of the reference interval's width


ONE_FACTOR, SEVERAL_FACTORS = Bounds(0.1, 0.15, 0.05), Bounds(0.25, 0.2, 0.1)


class Miss(NamedTuple):
    """How far one parameter is from its reference."""

    name: str
    error: float  # of the mean, in reference sds
    ratio: float  # of the sds
    noise: float  # two standard errors of the reference mean, which are not counted
    ends: float  # the larger error of the 95% interval's, as a share of its width; 0 if the reference has none

    def within(self, bounds: Bounds) -> bool:
        located = self.error <= bounds.mean + self.noise and self.ends <= bounds.ends + self.noise
        return located and abs(self.ratio - 1) <= bounds.sd


@cache
def stored_posterior(name: str, prior: str = "derived") -> Mapping[str, Any]:
    found: Mapping[str, Any] = json.loads(POSTERIORS_FILE.read_text())[f"{name}/{prior}"]
    return found


def misses(summary: Summary, reference: Mapping[str, Any]) -> list[Miss]:
    if summary.observations != reference["observations"]:
        raise ValueError(f"{summary.observations} observations, but the reference has {reference['observations']}")
    return [
        Miss(
            name=wanted["name"],
            error=abs(summary[wanted["name"]].mean - wanted["mean"]) / wanted["sd"],
            ratio=summary[wanted["name"]].sd / wanted["sd"],
            noise=2 / math.sqrt(wanted["ess"]),
            ends=_end_error(summary[wanted["name"]], wanted) if "q2.5" in wanted else 0.0,
        )
        for wanted in reference["parameters"]
    ]


def _end_error(found: Parameter, wanted: Mapping[str, float]) -> float:
    return max(abs(found.lower - wanted["q2.5"]), abs(found.upper - wanted["q97.5"])) / (
        wanted["q97.5"] - wanted["q2.5"]
    )


def gap(summary: Summary, other: Summary) -> float:
    """The largest difference between two summaries' means or sds, in the second one's sds."""
    pairs = zip(summary.parameters, other.parameters, strict=True)
    return max(max(abs(one.mean - two.mean), abs(one.sd - two.sd)) / two.sd for one, two in pairs)
