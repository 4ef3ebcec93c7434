"""Streams simulated from a seed, with their models and true parameters."""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import RandomState
from numpy.typing import NDArray
from scipy.special import expit

from benchmarks.accuracy.designs import SLOPES
from rvgal_model.spec import ModelSpec, build_model

NAME = "bench"
MODES = {"idle": 0.0, "run": 0.4, "overloaded": -0.3}
KINDS = ("fan", "pump", "compressor", "north-hall/heat-exchanger")
START = pd.Timestamp("2024-01-01", tz="UTC")

GROUP_SD = 0.9
FORMULA = "y ~ 0 + x1 + x2 + x3 + x4 + (1 | unit)"
LOGISTIC_TRUTH = SLOPES | {"sd(Intercept|unit)": GROUP_SD}
_MODE_TRUTH = {f"mode[{mode}]": effect for mode, effect in list(MODES.items())[1:]}
LABELLED_TRUTH = LOGISTIC_TRUTH | _MODE_TRUTH

INTERCEPT, LOAD, SIGMA, PROCESS_SD, TIMESCALE = 2.0, 0.5, 0.4, 0.7, 10.0
FLEET_TRUTH = {"Intercept": INTERCEPT, "load": LOAD, "sd(Intercept|device)": GROUP_SD, "sigma": SIGMA} | _MODE_TRUTH
SERIES_TRUTH = FLEET_TRUTH | {"sd(ou|device)": PROCESS_SD, "timescale(ou|device)": TIMESCALE}

_PRIOR = {"fixed": {"mean": 0, "sd": 10**0.5}, "log_scale": {"mean": math.log(0.5), "sd": 0.5}}


def logistic_model(formula: str = FORMULA, **settings: Any) -> ModelSpec:
    return build_model({"name": NAME, "formula": formula, "family": "bernoulli", "prior": _PRIOR, **settings})


def labelled_model(**settings: Any) -> ModelSpec:
    formula = "y ~ x1 + x2 + x3 + x4 + mode + (1 | unit)"
    return logistic_model(formula, levels={"mode": list(MODES)}, time="at", **settings)


def fleet_model(series: bool = False, **settings: Any) -> ModelSpec:
    formula = "y ~ load + mode + (1 | device)" + series * " + ou(hours | device)"
    prior = _PRIOR | ({"log_timescale": {"mean": 2.0, "sd": 1.5}} if series else {})
    return logistic_model(formula, family="gaussian", prior=prior, levels={"mode": list(MODES)}, **settings)


def _ids(first: int, count: int) -> NDArray[np.object_]:
    """Of uneven length, as people's are."""
    return np.array([f"{KINDS[number % len(KINDS)]}-{number}" for number in range(first, first + count)], object)


def _modes(random: RandomState, count: int) -> tuple[NDArray[np.object_], NDArray[np.float64]]:
    """Each row's label, and its effect."""
    codes = random.randint(len(MODES), size=count)
    return np.array(list(MODES), object)[codes], np.array(list(MODES.values()))[codes]


def logistic(groups: int, rows: int = 10, first: int = 0, inner: int = 0, labelled: bool = False) -> pd.DataFrame:
    """The paper's logistic design, from seed `first`, which also numbers the first group.

    With `inner`, each group has that many inner groups with effects of their own. `labelled` adds a categorical
    column that varies from row to row, and a timestamp.
    """
    random = RandomState(first)
    unit, x = np.repeat(np.arange(groups), rows), random.normal(size=(groups * rows, len(SLOPES)))
    eta = x @ list(SLOPES.values()) + GROUP_SD * random.normal(size=groups)[unit]
    frame = pd.DataFrame(x, columns=list(SLOPES)).assign(unit=_ids(first, groups)[unit])
    if inner:
        frame["part"] = part = np.arange(len(unit)) % inner
        eta += GROUP_SD * random.normal(size=(groups, inner))[unit, part]
    if labelled:
        frame["mode"], effects = _modes(random, len(unit))
        frame["at"] = START + pd.to_timedelta(random.randint(1, 1000, len(unit)).cumsum(), "ms")
        eta += effects
    return frame.assign(y=(random.random(len(unit)) < expit(eta)) * 1.0)


def fleet(devices: int, readings: int, series: bool = False) -> pd.DataFrame:
    """`readings` of each device, at uneven times and in order of time. With `series` they are correlated in time."""
    random, count = RandomState(0), devices * readings
    gaps = 0.01 + random.exponential(size=(readings, devices))
    process = PROCESS_SD * series * random.normal(size=gaps.shape)
    for step in range(1, readings):
        kept = np.exp(-gaps[step] / TIMESCALE)
        process[step] = kept * process[step - 1] + np.sqrt(1 - kept**2) * process[step]
    level = (INTERCEPT + GROUP_SD * random.normal(size=devices) + process).ravel()
    hours, load, (modes, effects) = gaps.cumsum(0).ravel().round(5), random.normal(size=count), _modes(random, count)
    columns = {
        "device": np.tile(_ids(0, devices), readings),
        "reading": np.repeat(np.arange(readings), devices),
        "at": START + pd.to_timedelta((hours * 3.6e6).round(), "ms"),
        "hours": hours,
        "load": load.round(3),
        "mode": modes,
        "y": (level + LOAD * load + effects + SIGMA * random.normal(size=count)).round(4),
    }
    return pd.DataFrame(columns).sort_values("hours", ignore_index=True)
