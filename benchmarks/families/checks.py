"""How often each check of fit warns, with the right family and with a clear misfit."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

import rvgal
from benchmarks.references.fleets import autoregression, responses

CODES = ("overdispersion", "excess_zeros", "heavy_tails", "unequal_noise")
SHAPES = ((100, 6), (40, 15), (12, 50), (200, 3))  # groups, and rows in each; seeds take them in turn


class Trial(NamedTuple):
    fitted: str
    truth: str = ""  # another family, or a fault; "" if the model is right
    code: str = ""  # the warning that this should bring
    term: str = "(1 | g)"

    def frame(self, seed: int) -> pd.DataFrame:
        random, (groups, rows) = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
        g, t = np.divmod(np.arange(groups * rows), rows)
        x, kind = random.normal(size=len(g)), random.integers(3, size=groups)[g]
        level = random.uniform(-1, 2) if not self.truth else 2 if "binomial" not in self.fitted[:8] else 0
        eta = (level if self.fitted != "beta" else level / 2) + 0.4 * x + 0.6 * random.normal(size=groups)[g]
        if "x |" in self.term:
            eta += 0.3 * random.normal(size=groups)[g] * x
        if "ou(" in self.term:
            eta += 0.7 * autoregression(random, 0.85, rows, groups).T.ravel()
        family = self.fitted if self.truth in ("", "spikes", "noisy kind", "extra noise") else self.truth
        y = responses(random, family, eta, 1 + (self.truth == "noisy kind") * (kind == 1))
        if self.truth == "spikes":
            y[random.choice(len(y), len(y) // 100, replace=False)] += 8
        if self.fitted == "binomial":
            y = random.binomial(20, 1 / (1 + np.exp(-eta - 0.6 * bool(self.truth) * random.normal(size=len(g))))) / 20
        return pd.DataFrame({"g": g, "t": t, "x": x, "kind": np.array(["a", "b", "c"])[kind], "n": 20, "y": y})

    def fit(self, seed: int) -> rvgal.Model:
        frame, weights = self.frame(seed), "n" if self.fitted == "binomial" else None
        return rvgal.Model.from_formula(
            f"y ~ x + kind + {self.term}", self.fitted, frame, weights=weights, refine=False
        ).update(frame)

    @staticmethod
    def codes(model: rvgal.Model) -> set[str]:
        return {each["code"] for each in model.summary().record["diagnostics"]} & set(CODES)

    def warnings(self, seed: int) -> set[str]:
        return self.codes(self.fit(seed))

    def tally(self, sets: int) -> Counter[str]:
        return Counter(code for seed in range(sets) for code in self.warnings(seed))


MISFITS = [
    Trial("poisson", "negative_binomial", "overdispersion"),
    Trial("binomial", "extra noise", "overdispersion"),
    Trial("zero_inflated_poisson", "zero_inflated_negative_binomial", "overdispersion"),
    Trial("poisson", "zero_inflated_poisson", "excess_zeros"),
    Trial("negative_binomial", "zero_inflated_negative_binomial", "excess_zeros"),
    Trial("gaussian", "student_t", "heavy_tails"),
    Trial("gaussian", "spikes", "heavy_tails"),
    Trial("gaussian", "spikes", "heavy_tails", "ou(t | g)"),
    *(
        Trial(family, "noisy kind", "unequal_noise")
        for family in ("gaussian", "student_t", "gamma", "negative_binomial")
    ),
]
RIGHT = [
    *(Trial(family) for family in ("gaussian", "student_t", "gamma", "beta", "binomial", "poisson")),
    *(Trial(family) for family in ("negative_binomial", "zero_inflated_poisson")),
    *(
        Trial(family, term=term)
        for family in ("gaussian", "poisson")
        for term in ("(1 + x | g)", "(1 | g) + ou(t | g)")
    ),
]
