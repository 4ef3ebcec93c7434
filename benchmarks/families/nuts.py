"""A case's posterior by NumPyro's NUTS, from NumPyro's own densities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from jax.scipy.special import expit, logsumexp, ndtr
from numpyro import distributions
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_uniform

from benchmarks.families.cases import Case

WARM_UP = 300


def _rows(case: Case, eta: Array, theta: dict[str, Array], frame: pd.DataFrame) -> Any:
    noise: Any = None
    for kind in theta.keys() & {"log_sigma", "log_shape", "log_precision"}:
        noise = jnp.exp(theta[kind] + sum(theta.get(f"{kind}:kind[{k}]", 0) * (frame.kind.values == k) for k in "bc"))
    family = case.family.removeprefix("zero_inflated_")
    if family == "ordinal":
        below = (ndtr if "probit" in case.extras else expit)(_cuts(theta) - eta[..., None])
        return distributions.Categorical(jnp.diff(below, prepend=0, append=1).clip(1e-300))
    rows = {
        "gaussian": lambda: distributions.Normal(eta, noise),
        "student_t": lambda: distributions.StudentT(jnp.exp(theta["log_df"]), eta, noise),
        "gamma": lambda: distributions.Gamma(noise, noise * jnp.exp(-eta)),
        "beta": lambda: distributions.BetaProportion(expit(eta), noise),
        "binomial": lambda: distributions.Binomial(frame.w.values, logits=eta),
        "poisson": lambda: distributions.Poisson(jnp.exp(eta)),
        "negative_binomial": lambda: distributions.NegativeBinomial2(jnp.exp(eta), noise),
    }[family]()
    return (
        rows if family == case.family else distributions.ZeroInflatedDistribution(rows, gate_logits=theta["logit_zero"])
    )


def _cuts(theta: dict[str, Array]) -> Array:
    return jnp.cumsum(jnp.stack([theta["first_cut"], jnp.exp(theta["log_gap[1|2]"]), jnp.exp(theta["log_gap[2|3]"])]))


def _model(case: Case, frame: pd.DataFrame) -> None:
    spec, (g, t, x, part, y, w) = case.spec(), (frame[name].to_numpy() for name in ("g", "t", "x", "part", "y", "w"))
    point = numpyro.sample("theta", distributions.Normal(spec.prior_mean, np.sqrt(spec.prior_covariance.diagonal())))
    theta = {each.unconstrained: point[place] for place, each in enumerate(spec.parameters)}
    for each in spec.parameters:
        value = theta[each.unconstrained]
        if each.natural.startswith("cut"):
            value = _cuts(theta)[int(each.natural[4])]
        elif each.natural != each.unconstrained:
            value = expit(value) if each.kind == "logit_zero" else jnp.exp(value)
        numpyro.deterministic(each.natural, value)

    def effects(name: str, *shape: int) -> Any:
        return jnp.exp(theta[f"log_scale({name})"]) * numpyro.sample(
            name, distributions.Normal().expand((g.max() + 1, *shape))
        )

    eta = theta.get("Intercept", 0) + theta["x"] * x
    if case.design == "pairs":  # a chain would not cross between the modes, so the effects are summed over a grid
        grid, scale = np.arange(-4, 4, 0.02)[:, None], jnp.exp(theta["log_scale(Intercept|g)"])
        by_group = _rows(case, eta + grid, theta, frame).log_prob(y).reshape(len(grid), 2, -1).sum(1)
        numpyro.factor("rows", logsumexp(by_group + distributions.Normal(0, scale).log_prob(grid), 0).sum())
        return
    # A group's level is well measured, so it is sampled as it is, and not as a multiple of its sd.
    levels = distributions.Normal(theta.get("Intercept", 0), jnp.exp(theta["log_scale(Intercept|g)"]))
    if case.design == "series":
        eta += effects("Intercept|g")[g]
    else:
        eta = theta["x"] * x + numpyro.sample("levels", levels.expand((g.max() + 1,)))[g]
    if case.design == "slopes":
        eta += effects("x|g")[g] * x
    if case.design == "nested":
        eta += effects("Intercept|g:part", 3)[g, part]
    if case.design == "series":
        steps, rate = np.arange(t.max() + 1), jnp.exp(-theta["log_timescale(ou|g)"])
        root = jnp.tril(jnp.exp(-rate * abs(steps[:, None] - steps))) * jnp.where(
            steps, (-jnp.expm1(-2 * rate)) ** 0.5, 1
        )
        eta += (effects("ou|g", len(steps)) @ root.T)[g, t]
    if "censored" in case.extras:  # the true values are sampled too, as steps beyond the limit on the link's scale
        rows, side = np.flatnonzero(frame.side), frame.side.to_numpy()
        step = numpyro.sample("step", distributions.HalfCauchy().expand((len(rows),)))
        to_response = distributions.biject_to(_rows(case, eta, theta, frame).support)
        z = to_response.inv(y[rows]) + side[rows] * step
        y = jnp.asarray(y).at[rows].set(to_response(z))
        jacobian = to_response.log_abs_det_jacobian(z, y[rows])
        numpyro.factor("steps", (jacobian - distributions.HalfCauchy().log_prob(step)).sum())
    if case.family == "binomial":
        y, w = np.rint(y * w), np.ones(len(w))
    numpyro.factor("rows", (_rows(case, eta, theta, frame).log_prob(y) * (w if "weights" in case.extras else 1)).sum())


def sample(case: Case, count: int) -> dict[str, Any]:
    numpyro.enable_x64()
    numpyro.enable_validation(False)
    jax.clear_caches()
    frame, kernel = case.frame(), NUTS(_model, max_tree_depth=6, init_strategy=init_to_uniform(radius=0.1))
    run = MCMC(kernel, num_warmup=WARM_UP, num_samples=count, progress_bar=False)
    run.run(jax.random.PRNGKey(0), case, frame)
    chains = {each.natural: np.asarray(run.get_samples(True)[each.natural]) for each in case.spec().parameters}
    return {
        "method": f"NumPyro {numpyro.__version__} NUTS, {count} draws",
        "divergences": int(run.get_extra_fields()["diverging"].sum()),
        "rhat": round(max(float(split_gelman_rubin(values)) for values in chains.values()), 3),
        "observations": len(frame),
        "parameters": [
            {
                "name": name,
                "mean": float(f"{values.mean():.6g}"),
                "sd": float(f"{values.std():.4g}"),
                "ess": round(float(effective_sample_size(values))),
            }
            for name, values in chains.items()
        ],
    }
