"""Simulated cases, each with a stated prior, so that its stored reference does not depend on how priors are derived."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.references.expected import ONE_FACTOR, SEVERAL_FACTORS, Bounds
from benchmarks.references.fleets import autoregression, responses
from rvgal_model.spec import ModelSpec, build_model

REFERENCES = Path(__file__).with_name("references.json")
TERMS = {
    "intercept": "(1 | g)",
    "pairs": "(1 | g)",
    "slopes": "(1 + x || g)",
    "nested": "(1 | g/part)",
    "series": "(1 | g) + ou(t | g)",
}
SHAPES = {"pairs": (80, 2), "series": (16, 40)}  # groups, and rows in each


class Case(NamedTuple):
    family: str
    design: str = "intercept"
    extras: tuple[str, ...] = ()  # of weights, dispersion, censored, spikes and probit

    @property
    def name(self) -> str:
        return "/".join((self.family, self.design, *self.extras))

    @property
    def bounds(self) -> Bounds:
        exact = self.family == "gaussian" and "censored" not in self.extras
        return SEVERAL_FACTORS if self.design == "nested" or (self.design == "series" and not exact) else ONE_FACTOR

    def frame(self, groups: int = 0, rows: int = 0, seed: int = 0) -> pd.DataFrame:
        """In time order. In `pairs` the noise is so small that the effect of a group with an outlier has two modes."""
        random, usual = np.random.default_rng(seed), SHAPES.get(self.design, (60, 12))
        groups, rows = groups or usual[0], rows or usual[1]
        t, g = np.divmod(np.arange(groups * rows), groups)
        x, part = random.normal(size=len(g)), t % 3
        eta = 0.8 + 0.4 * x + 0.6 * random.normal(size=groups)[g]
        if self.design == "slopes":
            eta += 0.4 * random.normal(size=groups)[g] * x
        if self.design == "nested":
            eta += 0.5 * random.normal(size=(groups, 3))[g, part]
        if self.design == "series":
            eta += 0.7 * autoregression(random, 0.85, rows, groups).ravel()
        noise = (
            np.array([0.7, 1.0, 1.6])[g % 3] if "dispersion" in self.extras else 0.15 if self.design == "pairs" else 1
        )
        frame = pd.DataFrame({"g": g, "t": t, "x": x, "part": part, "kind": np.array(["a", "b", "c"])[g % 3]})
        frame["w"], y = random.integers(1, 7, len(g)) / 2, responses(random, self.family, eta, noise)
        if self.family == "binomial":
            frame["w"] *= 4
            y = random.binomial(frame.w.astype(int), 1 / (1 + np.exp(-eta))) / frame.w
        if "spikes" in self.extras:
            y = y + (random.random(len(g)) < 0.02) * 10 ** random.uniform(0.5, 4, len(g)) * random.choice(
                [-1, 1], len(g)
            )
        if "censored" in self.extras:
            low, high = np.quantile(y, [0.2, 0.9])
            frame["side"], y = 1 * (y > high) - (y < low), y.clip(low, high)
        return frame.assign(y=y)

    def spec(self, **settings: Any) -> ModelSpec:
        named = {"weights": "w", "dispersion": "~ kind", "censored": "side"}
        levels = {"kind": ["a", "b", "c"]} if "dispersion" in self.extras else {}
        prior = {"fixed": {"sd": 3}, "log_scale": {"mean": -0.5, "sd": 0.7}, "log_timescale": {"mean": 1.5, "sd": 0.7}}
        return build_model(
            {
                "name": "m",
                "refine": False,  # the integrals are what is tested here
                "formula": f"y ~ x + {TERMS[self.design]}",
                "family": self.family,
                "link": "probit" if "probit" in self.extras else None,
                "levels": levels | ({"y": [0, 1, 2, 3]} if self.family == "ordinal" else {}),
                "prior": prior | {"log_df": {"mean": 1.5, "sd": 0.7}},
                **{key: value for key, value in named.items() if key in self.extras},
                **settings,
            }
        )

    def reference(self) -> dict[str, Any]:
        found: dict[str, Any] = json.loads(REFERENCES.read_text())[self.name]
        return found


CASES = [
    *(Case(family, extras=("weights",)) for family in ("gaussian", "binomial")),
    Case("gaussian", extras=("dispersion",)),
    Case("student_t", "series"),
]
