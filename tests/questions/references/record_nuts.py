"""Writes nuts.json: questions about the bundled cases, summed over NUTS draws. Needs NumPyro.

From the repository's root: python -m tests.questions.references.record_nuts
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

from rvgal_model.spec import load_model
from tests.support.cases import CASES

# Each question, and the same in Python: its left side, and whether it holds. p is the draws, by name.
QUESTIONS = {
    "sleepstudy": {
        "Intercept + 7 * days > 320": lambda p: (v := p["Intercept"] + 7 * p["days"], v > 320),
        "`sd(Intercept|subject)` / sigma > 1": lambda p: (v := p["sd(Intercept|subject)"] / p["sigma"], v > 1),
        "`cor(Intercept,days|subject)` > 0": lambda p: (v := p["cor(Intercept,days|subject)"], v > 0),
        "days > 2 * `sd(days|subject)`": lambda p: (p["days"], p["days"] > 2 * p["sd(days|subject)"]),
    },
    "epilepsy": {
        "exp(treatment) < 0.8": lambda p: (v := np.exp(p["treatment"]), v < 0.8),
        "treatment + 0.3 * visit < -0.3": lambda p: (v := p["treatment"] + 0.3 * p["visit"], v < -0.3),
        "log(`sd(visit|patient)`) > -0.25": lambda p: (v := np.log(p["sd(visit|patient)"]), v > -0.25),
    },
    "six-city": {
        "exp(smoke) > 1.5": lambda p: (v := np.exp(p["smoke"]), v > 1.5),
        "`sd(Intercept|child)`^2 / (`sd(Intercept|child)`^2 + 3.29) > 0.6": lambda p: (
            v := p["sd(Intercept|child)"] ** 2 / (p["sd(Intercept|child)"] ** 2 + 3.29),
            v > 0.6,
        ),
    },
}


def draws_of(case):
    spec, frame = load_model(case.model), case.frame().assign(Intercept=1.0)
    unit, fixed = spec.design.unit, len(spec.design.fixed)
    x, z = (frame[list(names)].to_numpy(float) for names in (spec.design.fixed_names, unit.terms))
    group, y = frame[unit.name].factorize()[0], frame[spec.design.response_columns[0]].to_numpy()

    def model():
        theta = numpyro.sample("theta", dist.Normal(spec.prior_mean, np.sqrt(spec.prior_covariance.diagonal())))
        lower = jnp.diag(jnp.exp(theta[fixed : fixed + len(unit.terms)]))
        lower = lower.at[1, 0].set(theta[fixed + 2]) if len(unit.terms) == 2 else lower
        numpyro.deterministic("covariance", lower @ lower.T)
        effects = numpyro.sample("u", dist.Normal().expand([group.max() + 1, len(unit.terms)])) @ lower.T
        eta = x @ theta[:fixed] + (z * effects[group]).sum(1)
        families = {
            "gaussian": lambda: dist.Normal(eta, jnp.exp(theta[-1])),
            "poisson": lambda: dist.Poisson(jnp.exp(eta)),
            "bernoulli": lambda: dist.Bernoulli(logits=eta),
        }
        numpyro.sample("y", families[spec.family](), obs=y)

    chain = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=1000, num_samples=40_000, progress_bar=False)
    chain.run(jax.random.key(0))
    theta, covariance = (np.asarray(chain.get_samples()[name]) for name in ("theta", "covariance"))
    sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    draws = dict(zip(spec.design.fixed_names, theta.T, strict=False)) | {"sigma": np.exp(theta[:, -1])}
    draws |= {f"sd({term}|{unit.name})": sd for term, sd in zip(unit.terms, sds.T, strict=True)}
    return draws | {f"cor({','.join(unit.terms)}|{unit.name})": covariance[:, 0, -1] / sds.prod(1)}


if __name__ == "__main__":
    numpyro.enable_x64()
    found = {}
    for name, questions in QUESTIONS.items():
        draws, found[name] = draws_of(CASES[name]), {}
        for expression, compute in questions.items():
            values, holds = compute(draws)
            figures = values.mean(), values.std(), holds.mean(), effective_sample_size(holds[None].astype(float))
            rounded = (float(f"{figure:.5g}") for figure in figures)
            found[name][expression] = dict(zip(("mean", "sd", "probability", "ess"), rounded, strict=True))
    Path(__file__).with_name("nuts.json").write_text(json.dumps(found, indent=1) + "\n")
