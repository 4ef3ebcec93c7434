"""Other fitters, as development tools only."""

import subprocess
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.speed.measure import Trial, timed
from rvgal_model.spec import ModelSpec

LME4 = """
suppressMessages(library(lme4)); given <- commandArgs(TRUE); data <- read.csv(given[1]); formula <- as.formula(given[2])
cat(system.time(
  if (given[3] == "gaussian") lmer(formula, data) else glmer(formula, data, given[3], nAGQ = as.integer(given[4]))
)[["elapsed"]])
"""


def _family(spec: ModelSpec) -> str:
    return "binomial" if spec.family == "bernoulli" else spec.family


def glmm_fit(frame: pd.DataFrame, spec: ModelSpec, nodes: int) -> Trial:
    import glmm

    factors = {column: str for factor in spec.design.factors for column in factor.columns}
    labelled = frame.astype(factors)
    return timed(lambda: glmm.fit(labelled, spec.formula, _family(spec), nagq=nodes))


def lme4_seconds(data: Path, spec: ModelSpec, nodes: int) -> float:
    """As R times the fit itself."""
    command = ["Rscript", "-e", LME4.replace("\n)", ")").strip(), str(data), spec.formula, _family(spec), str(nodes)]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def nuts_seconds(frame: pd.DataFrame, spec: ModelSpec) -> float:
    """One chain, 1,000 warm-up steps and 1,000 draws, compilation included. For a logistic random intercept."""
    import jax
    import numpyro
    from numpyro import distributions, infer

    design = spec.design
    x = np.column_stack([np.ones(len(frame)) if name == "Intercept" else frame[name] for name in design.fixed_names])
    group, labels = pd.factorize(frame[design.unit.columns[0]])

    def model() -> Any:
        theta = numpyro.sample("theta", distributions.Normal(spec.prior_mean, spec.prior_covariance.diagonal() ** 0.5))
        u = numpyro.sample("u", distributions.Normal().expand([len(labels)]))
        logits = x @ theta[:-1] + jax.numpy.exp(theta[-1]) * u[group]
        numpyro.sample("y", distributions.Bernoulli(logits=logits), obs=frame[design.response_columns[0]].to_numpy())

    started = time.perf_counter()
    sampler = infer.MCMC(infer.NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False)
    sampler.run(jax.random.PRNGKey(0))
    jax.block_until_ready(sampler.get_samples())
    return time.perf_counter() - started
