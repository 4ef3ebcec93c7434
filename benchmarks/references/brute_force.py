"""A reference posterior for one random intercept and a canonical link, many times faster than NUTS.

Each group's intercept is integrated by the trapezoid rule, and the few parameters by importance sampling.
"""

from typing import Any

import numpy as np
from scipy import optimize, special, stats

from benchmarks.references.problem import Problem
from benchmarks.references.simulate import Floats, Scenario
from rvgal_model.spec import ModelSpec

DRAWS = (256, 256, 512, 2048)  # each round's moments shape the next round's proposal
FREEDOM = 5
STEPS = np.linspace(-3.4, 3.4, 35)  # through sinh, so that the grid is fine at the mode and reaches far tails


def applies(spec: ModelSpec) -> bool:
    canonical = spec.family != "negative_binomial" and spec.link in ("identity", "log", "logit")
    return canonical and [f.terms for f in spec.design.factors] == [("Intercept",)] and len(spec.parameters) <= 6


class Marginal(Problem):
    def log_posterior(self, standard: Floats) -> Floats:
        """[draws, parameters] -> [draws]"""
        theta = self.centre + standard @ self.root.T
        prior = -0.5 * (np.linalg.solve(self.prior_root, (theta - self.spec.prior_mean).T) ** 2).sum(0)
        with np.errstate(all="ignore"):
            parts = [self._log_likelihood(part) for part in np.array_split(theta, 1 + len(theta) // 32)]
        values: Floats = prior + np.concatenate(parts)
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)

    def _log_likelihood(self, theta: Floats) -> Floats:
        (factor,), family = self.factors, self.spec.family
        order = self.codes[factor.name].argsort(kind="stable")
        codes, y, trials = self.codes[factor.name][order], self.y[order], (self.y + self.misses)[order]
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        eta = (theta[:, : self.x.shape[1]] @ self.x.T + self.offset)[:, order]
        variance = np.exp(2 * theta[:, self.index[f"log_scale(Intercept|{factor.name})"], None])

        def total(values: Floats) -> Floats:
            return np.add.reduceat(values, starts, axis=-1)

        if family == "gaussian":
            noise, size = np.exp(2 * theta[:, self.index["log_sigma"], None]), np.bincount(codes)
            mean = total(y - eta) / size
            within, between = total((y - eta - mean[:, codes]) ** 2), noise + size * variance
            deviance = (size - 1) * np.log(noise) + within / noise + np.log(between) + size * mean**2 / between
            return np.asarray(-0.5 * deviance.sum(1))

        events, rate = total(y), total(np.exp(eta))
        mode = np.log((events + 0.5) / rate) * (events > 0) if family == "poisson" else 0 * rate
        for step in range(12):
            if family == "poisson":
                expected = weight = rate * np.exp(mode)
            else:
                chance = special.expit(eta + mode[:, codes])
                expected, weight = total(trials * chance), total(trials * chance * (1 - chance))
            curvature = weight + 1 / variance
            mode = mode + np.clip((events - expected - mode / variance) / curvature, *np.array([-2, 2]) * 0.85**step)
        terms = []
        for step in STEPS:
            u = mode + np.sinh(step) / np.sqrt(curvature)
            cumulant = rate * np.exp(u) if family == "poisson" else total(trials * np.log1p(np.exp(eta + u[:, codes])))
            terms.append(events * u - cumulant - u**2 / variance / 2 + np.log(np.cosh(step)))
        return np.asarray(eta @ y + (special.logsumexp(terms, 0) - 0.5 * np.log(variance * curvature)).sum(1))


def sample(found: Scenario, spec: ModelSpec) -> dict[str, Any]:
    target = Marginal(found, spec)
    size = len(target.index)
    probes = 1e-2 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def loss(point: Floats) -> tuple[float, Floats]:
        values = -target.log_posterior(point + probes)
        return values[0], (values[1 : size + 1] - values[size + 1 :]) / 2e-2

    mean = optimize.minimize(loss, np.zeros(size), jac=True, options={"gtol": 1e-3}).x
    hessian = np.array([loss(mean + step)[1] - loss(mean - step)[1] for step in probes[1 : size + 1]]) / 2e-2
    covariance = np.linalg.inv((hessian + hessian.T) / 2)
    for count in DRAWS:
        uniform = stats.qmc.Sobol(size, seed=count).random(count)
        noise = stats.t.ppf(uniform, FREEDOM)
        draws = mean + noise @ np.linalg.cholesky(covariance).T
        weights = special.softmax(target.log_posterior(draws) - stats.t.logpdf(noise, FREEDOM).sum(1))
        mean, covariance = weights @ draws, np.cov(draws.T, aweights=weights)
    theta, parameters = target.centre + draws @ target.root.T, []
    for each, column in zip(spec.parameters, theta.T, strict=True):
        values = column if each.kind == "fixed" else np.exp(column)
        sd = np.sqrt(weights @ (values - weights @ values) ** 2)
        figures = {"mean": float(f"{weights @ values:.7g}"), "sd": float(f"{sd:.4g}")}
        parameters.append({"name": each.natural, **figures, "ess": round(1 / (weights @ weights))})
    return {"method": "brute force", "observations": len(target.y), "parameters": parameters}
