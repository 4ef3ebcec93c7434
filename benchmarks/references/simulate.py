"""Small helpers that simulate mixed models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import RandomState  # unlike Generator's, its streams never change between versions of NumPy
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, ndtr

from rvgal_model.spec import ModelSpec, build_model
from rvgal_tables import ReadOptions, model_from_data

Floats = NDArray[np.float64]

PLAIN_PRIOR = {"fixed": {"mean": 0.0, "sd": 3.16}}
INVERSE_LINKS: dict[str, Callable[[Floats], Floats]] = {
    "logit": expit,
    "probit": ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}


@dataclass(frozen=True)
class Scenario:
    frame: pd.DataFrame
    formula: str
    family: str
    link: str | None = None

    def spec(self, prior: str = "derived") -> ModelSpec:
        """With the priors that `rvgal init` derives, or `plain` ones such as a user writes with no thought of units."""
        link: dict[str, Any] = {"link": self.link} if self.link else {}
        if prior == "derived":
            return model_from_data(self.frame, self.formula, self.family, ReadOptions(), **link)
        return build_model({"formula": self.formula, "family": self.family, "prior": PLAIN_PRIOR, **link})


def grouped(random: RandomState, sizes: Sequence[int]) -> pd.DataFrame:
    """Groups `g` of these sizes, with a standard normal `x`."""
    return pd.DataFrame({"g": np.repeat(np.arange(len(sizes)), sizes), "x": random.normal(size=sum(sizes))})


def effect(random: RandomState, frame: pd.DataFrame, sd: float, columns: str = "g") -> Floats:
    """For each row, its group's draw. `columns` may be such as `a:b`."""
    codes = frame.groupby(columns.split(":")).ngroup().to_numpy()
    draws: Floats = sd * random.normal(size=codes.max() + 1)[codes]
    return draws


def respond(
    random: RandomState, family: str, eta: ArrayLike, link: str = "logit", extra: Any = 1
) -> NDArray[np.number]:
    """`extra` is the residual sd, the trials or the shape."""
    eta, rows = np.asarray(eta, np.float64), np.shape(eta)
    if family == "gaussian":
        return random.normal(eta, extra, rows)
    if family == "poisson":
        return random.poisson(np.exp(eta), rows)
    if family == "negative_binomial":
        return random.poisson(np.exp(eta) * random.gamma(extra, 1 / extra, rows), rows)
    return random.binomial(extra, INVERSE_LINKS[link](eta), rows)


def basic(
    random: RandomState,
    family: str,
    sizes: Sequence[int] = (6,) * 80,
    *,
    sd: float = 0.8,
    intercept: float = 0.3,
    link: str | None = None,
    extra: Any = 1,
) -> Scenario:
    """A random intercept and one slope of 0.5."""
    frame = grouped(random, sizes)
    frame["y"] = respond(random, family, intercept + 0.5 * frame.x + effect(random, frame, sd), link or "logit", extra)
    if family == "binomial":
        return Scenario(frame.assign(misses=extra - frame.y), "cbind(y, misses) ~ x + (1 | g)", family, link)
    return Scenario(frame, "y ~ x + (1 | g)", family, link)
