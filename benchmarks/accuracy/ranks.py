"""Simulation-based calibration: a truth drawn from the prior must rank uniformly among the posterior's draws."""

import numpy as np
from numpy.random import RandomState
from scipy import stats

from benchmarks.accuracy.cases import table_head, table_row
from benchmarks.references.simulate import effect, grouped, respond
from rvgal import Model
from rvgal_model.spec import ModelSpec, build_model

GROUPS, ROWS = 5, {"gaussian": 5, "bernoulli": 10}
LEAST_P = 0.05 / 7  # seven parameters are tested


def print_table(sets: int) -> bool:
    table_head("Family", "Parameter", "Kolmogorov-Smirnov p", "Covered by the 95% interval")
    uniform = True
    for family in ROWS:
        prior = {"fixed": {"sd": 1}, "log_scale": {"mean": -0.3, "sd": 0.7}}
        spec = build_model({"formula": "y ~ x + (1 | g)", "family": family, "prior": prior})
        ranks = np.array([_ranks(spec, RandomState(seed)) for seed in range(sets)])
        for parameter, own in zip(spec.parameters, ranks.T, strict=True):
            p = stats.kstest(own, "uniform").pvalue
            table_row(
                family, parameter.natural.replace("|", r"\|"), f"{p:.2f}", f"{(abs(own - 0.5) < 0.475).mean():.1%}"
            )
            uniform &= bool(p > LEAST_P)
    return uniform


def _ranks(spec: ModelSpec, random: RandomState) -> list[float]:
    truth = random.normal(spec.prior_mean, np.sqrt(spec.prior_covariance.diagonal()))
    truth[2:] = np.exp(truth[2:])
    frame = grouped(random, [ROWS[spec.family]] * GROUPS)
    eta = truth[0] + truth[1] * frame.x + effect(random, frame, truth[2])
    frame["y"] = respond(random, spec.family, eta, extra=truth[3] if spec.family == "gaussian" else 1)
    draws = Model(spec, device="cpu").update(frame).summary().sample(2000, seed=0)
    return [float((values < value).mean()) for values, value in zip(draws.values(), truth, strict=True)]
