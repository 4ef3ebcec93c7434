"""A reference posterior for any scenario, by NumPyro's NUTS."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln, log_ndtr
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import NUTS

from benchmarks.references.problem import Problem
from benchmarks.references.simulate import Scenario
from rvgal_model.design.matrix import Factor
from rvgal_model.spec import ModelSpec

CHAINS, WARM_UP = 2, 300


class Target(Problem):
    """The joint density of the parameters and the effects."""

    def cholesky(self, theta: Array, factor: Factor) -> Array:
        lower = jnp.zeros((len(factor.terms),) * 2)
        for row, column in factor.entries:
            if row == column:
                value = jnp.exp(theta[self.index[f"log_scale({factor.terms[row]}|{factor.name})"]])
            else:
                value = theta[self.index[f"off_diagonal({factor.terms[column]},{factor.terms[row]}|{factor.name})"]]
            lower = lower.at[row, column].set(value)
        return lower

    def potential(self, point: dict[str, Array]) -> Array:
        theta = self.centre + self.root @ point["theta"]
        total = -0.5 * jnp.sum(solve_triangular(self.prior_root, theta - self.spec.prior_mean, lower=True) ** 2)
        eta = self.x @ theta[: self.x.shape[1]] + self.offset
        for factor in self.factors:
            codes, u = self.codes[factor.name], point[factor.name]
            z = self.random_columns(factor) @ self.cholesky(theta, factor)
            if factor is self.factors[-1] and self.weights.any():
                u, log_jacobian = self._recentre(theta, eta, z, codes, u)
                total += log_jacobian
            eta, total = eta + (z * u[codes]).sum(1), total - 0.5 * jnp.sum(u**2)
        return -total - self._log_likelihood(theta, eta).sum()

    def _recentre(self, theta: Array, eta: Array, z: Array, codes: Array, noise: Array) -> tuple[Array, Array]:
        """An exact change of variables that removes the funnel between well-measured effects and their scale."""
        weights = self.weights
        if "log_sigma" in self.index:
            weights = jnp.exp(-2 * theta[self.index["log_sigma"]]) + 0 * weights
        elif "log_shape" in self.index:
            weights = 1 / (1 / weights + jnp.exp(-theta[self.index["log_shape"]]))
        count, size = noise.shape
        weighted = weights[:, None] * z
        precision = jnp.eye(size) + jax.ops.segment_sum(weighted[:, :, None] * z[:, None], codes, count)
        pull = jax.ops.segment_sum(weighted * (self.working - eta)[:, None], codes, count)
        # Gaussian elimination written out, since a call to LAPACK for each group is far slower.
        pivots, rows, centres = [], [], []
        for at in range(size):
            pivots.append(precision[:, at, at])
            rows.append(precision[:, at] / pivots[at][:, None])
            centres.append(pull[:, at] / pivots[at])
            pull = pull - rows[at] * pull[:, at, None]
            precision = precision - rows[at][:, :, None] * precision[:, None, at]
        u = jnp.zeros_like(noise)
        for at in reversed(range(size)):
            u = u.at[:, at].set(centres[at] + noise[:, at] / jnp.sqrt(pivots[at]) - (rows[at] * u).sum(1))
        return u, -0.5 * jnp.log(jnp.stack(pivots)).sum()

    def _log_likelihood(self, theta: Array, eta: Array) -> Array:
        y, misses = self.y, self.misses
        if self.spec.family == "gaussian":
            log_sigma = theta[self.index["log_sigma"]]
            return -log_sigma - 0.5 * ((y - eta) / jnp.exp(log_sigma)) ** 2
        if self.spec.family == "poisson":
            return y * eta - jnp.exp(eta)
        if self.spec.family == "negative_binomial":
            log_shape = theta[self.index["log_shape"]]
            shape, both = jnp.exp(log_shape), jnp.logaddexp(eta, log_shape)
            return gammaln(y + shape) - gammaln(shape) + y * (eta - both) + shape * (log_shape - both)
        if self.spec.link == "probit":
            return y * log_ndtr(eta) + misses * log_ndtr(-eta)
        if self.spec.link == "cloglog":
            return y * jnp.log(-jnp.expm1(-jnp.exp(eta))) - misses * jnp.exp(eta)
        return y * eta - (y + misses) * jnp.logaddexp(0, eta)

    def natural(self, standard: Array) -> dict[str, Array]:
        theta = self.centre + self.root @ standard
        values = {name: theta[place] for place, name in enumerate(self.spec.design.fixed_names)}
        values |= {
            name: jnp.exp(theta[self.index[f"log_{name}"]])
            for name in ("sigma", "shape")
            if f"log_{name}" in self.index
        }
        for factor in self.factors:
            lower = self.cholesky(theta, factor)
            lower = lower.at[0].add(-self.centres(factor) @ lower)
            covariance, sds = lower @ lower.T, jnp.linalg.norm(lower, axis=1)
            for row, column in factor.entries:
                if row == column:
                    values[f"sd({factor.terms[row]}|{factor.name})"] = sds[row]
                else:
                    name = f"cor({factor.terms[column]},{factor.terms[row]}|{factor.name})"
                    values[name] = covariance[row, column] / sds[row] / sds[column]
        return values


def sample(found: Scenario, spec: ModelSpec, count: int) -> dict[str, Any]:
    numpyro.enable_x64()
    jax.clear_caches()
    target, random = Target(found, spec), np.random.RandomState(0)
    shapes = {f.name: (target.codes[f.name].max() + 1, len(f.terms)) for f in target.factors}
    start = {
        name: random.normal(0, 0.3, (CHAINS, *s)) for name, s in (shapes | {"theta": (len(target.index),)}).items()
    }
    kernel = NUTS(potential_fn=target.potential, dense_mass=[("theta",)], max_tree_depth=7)

    def advance(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, (target.natural(state.z["theta"]), state.diverging)

    def chain(arguments: tuple[Any, Any]) -> Any:
        key, point = arguments
        return jax.lax.scan(advance, kernel.init(key, WARM_UP, point, (), {}), length=WARM_UP + count)[1]

    # One compiled program for everything takes a fraction of the time of numpyro.infer.MCMC on models this small.
    keys = jax.random.split(jax.random.PRNGKey(0), CHAINS)
    draws, diverging = jax.jit(lambda *arguments: jax.lax.map(chain, arguments))(keys, start)
    chains = {name: np.asarray(values)[:, WARM_UP:] for name, values in draws.items()}
    return {
        "method": f"NumPyro {numpyro.__version__} NUTS, {CHAINS} chains of {count} draws",
        "divergences": int(diverging[:, WARM_UP:].sum()),
        "rhat": round(max(float(split_gelman_rubin(values)) for values in chains.values()), 3),
        "observations": len(target.y),
        "parameters": [
            {
                "name": name,
                "mean": float(f"{values.mean():.7g}"),
                "sd": float(f"{values.std():.4g}"),
                "q2.5": float(f"{np.quantile(values, 0.025):.7g}"),
                "q97.5": float(f"{np.quantile(values, 0.975):.7g}"),
                "ess": round(float(effective_sample_size(values))),
            }
            for name, values in chains.items()
        ],
    }
