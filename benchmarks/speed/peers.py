"""Other fitters. Each gets the frame that rvgal gets, and its answer is compared with rvgal's."""

import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import rvgal
from benchmarks.speed import checks
from benchmarks.speed.measure import NotRun, Trial, require, timed
from rvgal_model.spec import ModelSpec


class Peer(NamedTuple):
    label: str
    needs: str  # a Python package, or "lme4"
    trial: Callable[[pd.DataFrame, ModelSpec, rvgal.Summary], Trial]
    turns: int  # fewer for a slow peer

    def require_installed(self) -> None:
        if self.needs == "lme4":
            probe = ["Rscript", "-e", "stopifnot(nzchar(system.file(package = 'lme4')))"]
            if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
                raise NotRun("install R and its package lme4")
        elif not find_spec(self.needs):
            raise NotRun(f"install {self.needs}, as `pip install -e '.[benchmarks]'` does")


def _family(spec: ModelSpec) -> str:
    return "binomial" if spec.family == "bernoulli" else spec.family


def _glmm(nodes: int, frame: pd.DataFrame, spec: ModelSpec, ours: rvgal.Summary) -> Trial:
    import glmm

    def check(found: Any) -> None:
        require(found.converged and found.nagq == nodes, f"glmm did not converge at {nodes} nodes")
        checks.peer_agrees(found.beta.tolist(), ours, spec.design.fixed_names, laplace=nodes == 1)

    glmm.fit({"y": [0, 1, 0, 1, 1, 0], "x": [1, 2, 3, 4, 5, 6]}, "y ~ x", "binomial")  # loads what it loads lazily
    return timed(lambda: glmm.fit(frame, spec.formula, _family(spec), nagq=nodes), check)


def _lme4(nodes: int, frame: pd.DataFrame, spec: ModelSpec, ours: rvgal.Summary) -> Trial:
    command = ["Rscript", str(Path(__file__).with_name("lme4.R")), spec.formula, _family(spec), str(nodes)]

    def trial() -> float:
        done = subprocess.run(command, input=frame.to_csv(index=False), capture_output=True, text=True)
        require(done.returncode == 0, f"lme4: {done.stderr}")
        seconds, *coefficients = map(float, done.stdout.split())
        checks.peer_agrees(coefficients, ours, spec.design.fixed_names, laplace=nodes == 1)
        return seconds

    return trial


def _nuts(frame: pd.DataFrame, spec: ModelSpec, ours: rvgal.Summary) -> Trial:
    """One chain, compilation included. For a logistic random intercept."""
    import jax
    import numpyro
    from numpyro import distributions, infer

    design = spec.design
    x = np.column_stack([np.ones(len(frame)) if name == "Intercept" else frame[name] for name in design.fixed_names])
    group, labels = pd.factorize(frame[design.unit.columns[0]])

    def model() -> None:
        theta = numpyro.sample("theta", distributions.Normal(spec.prior_mean, spec.prior_covariance.diagonal() ** 0.5))
        u = numpyro.sample("u", distributions.Normal().expand([len(labels)]))
        logits = x @ theta[:-1] + jax.numpy.exp(theta[-1]) * u[group]
        numpyro.sample("y", distributions.Bernoulli(logits=logits), obs=frame[design.response_columns[0]].to_numpy())

    def coefficients() -> list[float]:
        sampler = infer.MCMC(infer.NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False)
        sampler.run(jax.random.PRNGKey(0))
        return [float(mean) for mean in sampler.get_samples()["theta"].mean(0)[:-1]]

    return timed(coefficients, partial(checks.peer_agrees, ours=ours, names=design.fixed_names))


def _paper(frame: pd.DataFrame, spec: ModelSpec, ours: rvgal.Summary) -> Trial:
    """Its means are sds away by design (docs/accuracy.md), so only its count is checked."""
    paper = spec.replace(method="paper")
    return timed(
        lambda: rvgal.Model(paper, device="cpu").update(frame).summary(),
        lambda found: require(found.observations == ours.observations, "method paper left rows out"),
    )


GLMM = Peer("`glmm`, nine nodes", "glmm", partial(_glmm, 9), 15)
GLMM_LAPLACE = Peer("`glmm`, Laplace", "glmm", partial(_glmm, 1), 15)
LME4 = Peer("lme4, nine nodes", "lme4", partial(_lme4, 9), 3)
LME4_LAPLACE = Peer("lme4, Laplace", "lme4", partial(_lme4, 1), 3)
NUTS = Peer("NumPyro NUTS, 1,000 + 1,000", "numpyro", _nuts, 1)
PAPER = Peer("method `paper`", "rvgal", _paper, 1)
