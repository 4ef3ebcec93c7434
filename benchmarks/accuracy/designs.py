"""The three simulation designs of the paper's section 3, with its true values and priors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import RandomState

from benchmarks.references.simulate import effect, grouped, respond
from rvgal_model.spec import ModelSpec, build_model

SLOPES = {"x1": -1.5, "x2": 1.5, "x3": 0.5, "x4": 0.25}
POISSON_COVARIANCE = np.array([[0.15, 0.05], [0.05, 0.20]])
# The paper's N(log 0.5^2, 1) on a log variance, as a prior on the log sd.
_LOG_SD = {"mean": float(np.log(0.5)), "sd": 0.5}
_PRIOR = {"fixed": {"sd": 10**0.5}, "log_scale": _LOG_SD}
_CHOLESKY_ENTRY = {"mean": 0.0, "sd": 0.1**0.5}


@dataclass(frozen=True)
class Design:
    spec: ModelSpec
    truth: dict[str, float]
    simulate: Callable[[RandomState], pd.DataFrame]


def _with_slopes(random: RandomState, groups: int) -> tuple[pd.DataFrame, pd.Series]:
    frame = grouped(random, [10] * groups).assign(**{name: random.normal(size=10 * groups) for name in (*SLOPES, "z")})
    return frame, frame[list(SLOPES)] @ pd.Series(SLOPES)


def _linear(random: RandomState) -> pd.DataFrame:
    frame, eta = _with_slopes(random, 200)
    return frame.assign(y=respond(random, "gaussian", eta + frame.z * effect(random, frame, 0.9), extra=0.7))


def _logistic(random: RandomState) -> pd.DataFrame:
    frame, eta = _with_slopes(random, 500)
    return frame.assign(y=respond(random, "bernoulli", eta + effect(random, frame, 0.9)))


def _poisson(random: RandomState) -> pd.DataFrame:
    frame = grouped(random, [10] * 200).assign(z=random.normal(size=2000))
    level, slope = (np.linalg.cholesky(POISSON_COVARIANCE) @ random.normal(size=(2, 200)))[:, frame.g]
    return frame.assign(y=respond(random, "poisson", -1.5 - 0.5 * frame.x + level + slope * frame.z))


def _spec(name: str, formula: str, family: str, prior: object) -> ModelSpec:
    return build_model({"name": name, "formula": formula, "family": family, "prior": prior})


DESIGNS = (
    Design(
        _spec("linear", "y ~ 0 + x1 + x2 + x3 + x4 + (0 + z | g)", "gaussian", _PRIOR | {"log_sigma": _LOG_SD}),
        SLOPES | {"sd(z|g)": 0.9, "sigma": 0.7},
        _linear,
    ),
    Design(
        _spec("logistic", "y ~ 0 + x1 + x2 + x3 + x4 + (1 | g)", "bernoulli", _PRIOR),
        SLOPES | {"sd(Intercept|g)": 0.9},
        _logistic,
    ),
    Design(
        _spec(
            "poisson",
            "y ~ x + (1 + z | g)",
            "poisson",
            {"fixed": {"sd": 1.0}, "log_scale": _CHOLESKY_ENTRY, "off_diagonal": _CHOLESKY_ENTRY},
        ),
        {
            "Intercept": -1.5,
            "x": -0.5,
            "sd(Intercept|g)": 0.15**0.5,
            "sd(z|g)": 0.2**0.5,
            "cor(Intercept,z|g)": 0.05 / (0.15 * 0.2) ** 0.5,
        },
        _poisson,
    ),
)
