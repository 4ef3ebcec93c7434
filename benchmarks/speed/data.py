"""Simulated streams, and the checks that every timed run must pass."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import rvgal
from rvgal_model.spec import ModelSpec, build_model
from rvgal_schemas.records.observation import Observation

COEFFICIENTS = {"x1": -1.5, "x2": 1.5, "x3": 0.5, "x4": 0.25}
GROUP_SD = 0.9
FORMULA = "y ~ 0 + x1 + x2 + x3 + x4 + (1 | unit)"
COLUMNS = ["y", *COEFFICIENTS]
ROOT = Path(__file__).parents[2]


def logistic_model(formula: str = FORMULA, **settings: Any) -> ModelSpec:
    prior = {"fixed": {"mean": 0, "sd": 10**0.5}, "log_scale": {"mean": math.log(0.5), "sd": 0.5}}
    return build_model({"name": "bench", "formula": formula, "family": "bernoulli", "prior": prior, **settings})


def logistic(groups: int, rows: int = 10, first: int = 0, inner: int = 0) -> pd.DataFrame:
    """The paper's logistic design. With `inner`, each group has that many inner groups with effects of their own."""
    generator = np.random.default_rng(first)
    unit, x = np.repeat(np.arange(groups), rows), generator.normal(size=(groups * rows, len(COEFFICIENTS)))
    eta = x @ list(COEFFICIENTS.values()) + GROUP_SD * generator.normal(size=groups)[unit]
    frame = pd.DataFrame(x, columns=list(COEFFICIENTS)).assign(unit=unit + first)
    if inner:
        frame["part"] = part = np.arange(len(unit)) % inner
        eta += GROUP_SD * generator.normal(size=(groups, inner))[unit, part]
    return frame.assign(y=(generator.random(len(unit)) < 1 / (1 + np.exp(-eta))) * 1.0)


def observations(frame: pd.DataFrame, rows: int) -> Iterator[Observation]:
    """A record for each run of `rows` rows, which must be of one group."""
    values = frame[COLUMNS].to_numpy().reshape(-1, rows, len(COLUMNS))
    for number, (unit, part) in enumerate(zip(frame["unit"].to_numpy()[::rows].tolist(), values, strict=True)):
        numbers = dict(zip(COLUMNS, part.T.tolist(), strict=True))
        yield Observation(
            model="bench", by="", group=str(unit), id=str(number), action="UPSERT", numbers=numbers, labels={}
        )


def find_case(name: str, folder: Path | None) -> Path | None:
    places = [*([folder] if folder else []), ROOT / "rvgal" / "data", ROOT / "tests" / "cases"]
    return next((place / name for place in places if (place / name / "reference.json").exists()), None)


def check_reference(summary: rvgal.Summary, case: Path, several_factors: bool = False) -> None:
    """Against NUTS: means within 0.1 sd and sds within 15%; 0.25 and 20% with several factors."""
    reference = json.loads((case / "reference.json").read_text())
    limit, spread = (0.25, 0.2) if several_factors else (0.1, 0.15)
    require(summary.settled and summary.observations == reference["observations"], "unsettled or miscounted")
    for wanted in reference["parameters"]:
        found = summary[wanted["name"]]
        close = abs(found.mean - wanted["mean"]) / wanted["sd"] <= limit + 2 / math.sqrt(wanted["ess"])
        require(close and abs(found.sd / wanted["sd"] - 1) <= spread, f"{case.name}: {found} is not {wanted}")


def check_truth(summary: rvgal.Summary, observations: int) -> None:
    """A simulated set has no NUTS reference, but it has its true coefficients."""
    require(summary.settled and summary.observations == observations, "unsettled or miscounted")
    for name, value in COEFFICIENTS.items():
        require(abs(summary[name].mean - value) < 4.5 * summary[name].sd, f"{summary[name]} misses {value}")


def check_same(summary: rvgal.Summary, fresh: rvgal.Summary, limit: float = 0.05) -> None:
    require(summary.settled and summary.observations == fresh.observations, "unsettled or miscounted")
    for found, wanted in zip(summary.parameters, fresh.parameters, strict=True):
        require(max(abs(found.mean - wanted.mean), abs(found.sd - wanted.sd)) < limit * wanted.sd, f"{found}, {wanted}")


def require(holds: bool, problem: str) -> None:
    if not holds:
        raise SystemExit(f"A timed run failed its accuracy check: {problem}")
