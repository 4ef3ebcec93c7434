"""Simulated fleets: devices that report in time order."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

FORMULAS = {
    "plain": "y ~ x + firmware + (1 | g)",
    "slopes": "y ~ x + firmware + (1 + x | g)",
    "drifting": "y ~ x + firmware + (1 | g)",
    "rare": "y ~ x + firmware + (1 | g)",
    "late-level": "y ~ x + mode + (1 | g)",
    "uneven": "y ~ x + firmware + (1 | g)",
    "nested": "y ~ x + (1 | g/part)",
    "crossed": "y ~ x + (1 | g) + (1 | part)",
    "series": "y ~ x + firmware + (1 | g) + ou(t | g)",
}


def fleet(family: str, kind: str, devices: int, readings: int, seed: int = 0, rho: float = 0.9) -> pd.DataFrame:
    """`firmware` is constant within a device and has no effect. A `series` has this lag-one correlation."""
    random = np.random.default_rng(seed)
    t, g = np.divmod(np.arange(devices * readings), devices)
    x, part = random.normal(size=len(g)), random.integers(3, size=len(g))
    mode = np.where(t > 0.7 * readings, np.array(["a", "b", "c"])[part], np.array(["a", "b", "a"])[part])
    if kind == "drifting":
        x = 0.3 * x + 4 * t / readings - 2
    eta = (-5 if kind == "rare" else 0.3) + 0.4 * x + 0.6 * random.normal(size=devices)[g]
    if kind == "slopes":
        eta += 0.3 * random.normal(size=devices)[g] * x
    if kind == "late-level":
        eta += 0.3 * (mode == "b") - 0.8 * (mode == "c")
    if kind in ("nested", "crossed"):
        eta += 0.5 * random.normal(size=(devices, 3))[g * (kind == "nested"), part]
    if kind == "series":
        eta += 0.7 * autoregression(random, rho, readings, devices).ravel()
    frame = pd.DataFrame({"g": g, "t": t, "x": x, "firmware": g % 2, "mode": mode, "part": part})
    frame["y"] = responses(random, family, eta)
    if kind == "uneven":  # from one reading in 200 ticks to one in each
        frame = frame[random.random(len(g)) < 200.0 ** -(g / devices)].reset_index(drop=True)
    return frame


def autoregression(random: np.random.Generator, rho: float, steps: int, series: int) -> Any:
    """[steps, series], stationary with unit variance."""
    noise = random.normal(size=(steps, series))
    noise[1:] *= np.sqrt(1 - rho**2)
    return lfilter([1.0], [1.0, -rho], noise, axis=0)


def responses(random: np.random.Generator, family: str, eta: Any, noise: Any = 1.0) -> Any:
    """Where the family has a noise level, its sd is about `noise` times the usual one."""
    size, chance = len(eta), 1 / (1 + np.exp(-eta))
    if family.startswith("zero_inflated_"):
        return responses(random, family.removeprefix("zero_inflated_"), eta, noise) * (random.random(size) > 0.25)
    draws: dict[str, Callable[[], Any]] = {
        "gaussian": lambda: eta + 0.5 * noise * random.normal(size=size),
        "student_t": lambda: eta + 0.5 * noise * random.standard_t(3, size),
        "gamma": lambda: np.exp(eta) * random.gamma(5 / noise**2, noise**2 / 5, size),
        "beta": lambda: random.beta(chance * 20 / noise**2, (1 - chance) * 20 / noise**2).clip(1e-12, 1 - 1e-12),
        "bernoulli": lambda: random.binomial(1, chance),
        "binomial": lambda: random.binomial(1, chance),
        "ordinal": lambda: np.digitize(eta + random.logistic(size=size), [-1, 0.3, 1.8]),
        "poisson": lambda: random.poisson(np.exp(eta)),
        "negative_binomial": lambda: random.poisson(np.exp(eta) * random.gamma(3 / noise**2, noise**2 / 3, size)),
    }
    return draws[family]()
