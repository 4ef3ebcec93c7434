"""A reference posterior for a random intercept, perhaps with a slope, many times faster than NUTS.

Each group's effects are integrated by the trapezoid rule, and the few parameters by importance sampling.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from benchmarks.references.problem import Problem
from benchmarks.references.simulate import Floats, Scenario
from rvgal_model.columns import Ints
from rvgal_model.spec import ModelSpec

DRAWS = (256, 512, 1024, 2048)  # each round's moments shape the next round's proposal
BATCH, MOST_BATCHES = 4096, 16  # of the last proposal's draws
FREEDOM = 4
STEPS = np.linspace(-3.4, 3.4, 35)  # through sinh, so that the grid is fine at the mode and reaches far tails
COARSE_STEPS = np.linspace(-2.5, 2.5, 11)  # for each of two effects


def applies(spec: ModelSpec) -> bool:
    canonical = spec.family != "negative_binomial" and spec.link in ("identity", "log", "logit")
    (factor, *others), few = spec.design.factors, len(spec.design.fixed) <= 4
    return (
        canonical
        and few
        and not others
        and factor.terms[0] == "Intercept"
        and len(factor.entries) == 2 * len(factor.terms) - 1 <= 3
    )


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

        if len(factor.terms) == 2:
            return self._with_slope(theta, eta, order, total)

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

    def _with_slope(self, theta: Floats, eta: Floats, order: Ints, total: Callable[[Floats], Floats]) -> Floats:
        """Two standard normal effects, u and v, on a grid around each group's mode."""
        (factor,), family = self.factors, self.spec.family
        codes, y, trials = self.codes[factor.name][order], self.y[order], (self.y + self.misses)[order]
        first, second, mixed = self._entries(theta)
        column = self.random_columns(factor)[order, 1]
        on_u, on_v = first[:, None] + mixed[:, None] * column, second[:, None] * column
        noise = np.exp(2 * theta[:, self.index["log_sigma"], None]) if family == "gaussian" else np.ones(1)

        def joint(u: Floats, v: Floats) -> Floats:
            at = eta + on_u * u[:, codes] + on_v * v[:, codes]
            if family == "gaussian":
                return total(-((y - at) ** 2 / noise + np.log(noise)) / 2) - (u**2 + v**2) / 2
            return (
                total(y * at - (np.exp(at) if family == "poisson" else trials * np.log1p(np.exp(at))))
                - (u**2 + v**2) / 2
            )

        u = v = total(0 * eta)
        for step in range(1 if family == "gaussian" else 14):
            at = eta + on_u * u[:, codes] + on_v * v[:, codes]
            if family == "gaussian":
                score, weight = (y - at) / noise, 1 / noise
            else:
                expected = np.exp(at) if family == "poisson" else trials * special.expit(at)
                score, weight = y - expected, expected if family == "poisson" else expected * (1 - expected / trials)
            uu, uv, vv = 1 + total(weight * on_u**2), total(weight * on_u * on_v), 1 + total(weight * on_v**2)
            pull_u, pull_v, determinant = total(score * on_u) - u, total(score * on_v) - v, uu * vv - uv**2
            du, dv = (vv * pull_u - uv * pull_v) / determinant, (uu * pull_v - uv * pull_u) / determinant
            reach = np.sqrt(total((on_u * du[:, codes] + on_v * dv[:, codes]) ** 2) / np.bincount(codes))
            fraction = 1 if family == "gaussian" else np.minimum(1, 1.5 * 0.85**step / reach)
            u, v = u + fraction * du, v + fraction * dv
        if family == "gaussian":
            return np.asarray((joint(u, v) - np.log(determinant) / 2).sum(1))
        terms = []
        for along_u, along_v in product(COARSE_STEPS, repeat=2):
            if np.hypot(np.sinh(along_u), np.sinh(along_v)) < 6.5:
                dv = np.sinh(along_v) * np.sqrt(uu / determinant)
                du = np.sinh(along_u) / np.sqrt(uu) - uv / uu * dv
                terms.append(joint(u + du, v + dv) + np.log(np.cosh(along_u) * np.cosh(along_v)))
        return np.asarray((special.logsumexp(terms, 0) - np.log(determinant) / 2).sum(1))

    def _entries(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """The Cholesky factor's diagonal, then its other entry."""
        name, slope = self.factors[0].name, self.factors[0].terms[1]
        first, second = (np.exp(theta[:, self.index[f"log_scale({term}|{name})"]]) for term in ("Intercept", slope))
        return first, second, theta[:, self.index[f"off_diagonal(Intercept,{slope}|{name})"]]

    def natural(self, theta: Floats) -> dict[str, Floats]:
        pairs = zip(self.spec.parameters, theta.T, strict=True)
        values = {each.natural: column if each.kind == "fixed" else np.exp(column) for each, column in pairs}
        if len((factor := self.factors[0]).terms) == 2:
            (first, second, mixed), centre = self._entries(theta), self.centres(factor)[1]
            intercept, slope = np.hypot(first - centre * mixed, centre * second), np.hypot(mixed, second)
            values[f"sd(Intercept|{factor.name})"], values[f"sd({factor.terms[1]}|{factor.name})"] = intercept, slope
            correlation = (first * mixed - centre * slope**2) / intercept / slope
            values[f"cor(Intercept,{factor.terms[1]}|{factor.name})"] = correlation
        return values


def sample(found: Scenario, spec: ModelSpec, effective: int = 4000) -> dict[str, Any]:
    target = Marginal(found, spec)
    size = len(target.index)
    probes = 1e-2 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def loss(point: Floats) -> tuple[float, Floats]:
        values = -target.log_posterior(point + probes)
        return values[0], (values[1 : size + 1] - values[size + 1 :]) / 2e-2

    mean = optimize.minimize(loss, np.zeros(size), jac=True, options={"gtol": 1e-3}).x
    hessian = np.array([loss(mean + step)[1] - loss(mean - step)[1] for step in probes[1 : size + 1]]) / 2e-2
    covariance = np.linalg.inv((hessian + hessian.T) / 2)

    def weighed(count: int, seed: int) -> tuple[Floats, Floats]:
        uniform = stats.qmc.Sobol(size + 1, seed=seed).random(count)
        noise = stats.norm.ppf(uniform[:, 1:]) / np.sqrt(stats.chi2.ppf(uniform[:, :1], FREEDOM) / FREEDOM)
        draws = mean + noise @ np.linalg.cholesky(covariance).T
        return draws, target.log_posterior(draws) + (FREEDOM + size) / 2 * np.log1p((noise**2).sum(1) / FREEDOM)

    for count in DRAWS:
        draws, logs = weighed(count, count)
        weights = np.minimum(special.softmax(logs), 0.03)
        mean, covariance = np.average(draws, 0, weights), 0.9 * np.cov(draws.T, aweights=weights)
    batches = []
    for seed in range(MOST_BATCHES):
        batches.append(weighed(BATCH, seed))
        weights = special.softmax(np.concatenate([logs for _, logs in batches]))
        if 1 / (weights @ weights) >= effective:
            break
    draws, parameters = np.concatenate([draws for draws, _ in batches])[weights > 0], []
    weights = weights[weights > 0]
    for name, values in target.natural(target.centre + draws @ target.root.T).items():
        sd = np.sqrt(weights @ (values - weights @ values) ** 2)
        lower, upper = np.quantile(values, [0.025, 0.975], weights=weights, method="inverted_cdf")
        figures = {"mean": weights @ values, "sd": sd, "q2.5": lower, "q97.5": upper}
        rounded = {key: float(f"{value:.7g}") for key, value in figures.items()}
        parameters.append({"name": name, **rounded, "ess": round(1 / (weights @ weights))})
    return {"method": "brute force", "observations": len(target.y), "parameters": parameters}
