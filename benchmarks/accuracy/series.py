"""`python -m benchmarks.accuracy.series`: coverage under serial correlation, and a binary series by NUTS."""

import json
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import rvgal
from benchmarks.references.fleets import autoregression
from rvgal_model.spec import ModelSpec, build_model

DEVICES, READINGS, SLOPE = 30, 300, 0.5
BINARY_REFERENCE = Path(__file__).parents[1] / "references" / "binary-series.json"


def readings(seed: int, rho: float, devices: int = DEVICES, length: int = READINGS) -> pd.DataFrame:
    """The predictor wanders as a load does, and the noise has a lag-one correlation of `rho`."""
    random = np.random.default_rng(seed)
    t, g = np.divmod(np.arange(devices * length), devices)
    x = autoregression(random, 0.9, length, devices).ravel()
    noise = autoregression(random, rho, length, devices).ravel() + 0.1 * random.normal(size=len(g))
    return pd.DataFrame({"g": g, "t": t, "x": x, "y": 1 + SLOPE * x + random.normal(size=devices)[g] + noise})


def warns(summary: rvgal.Summary) -> bool:
    return any(found["code"] == "serial_correlation" for found in summary.to_dict()["diagnostics"])


def _fit(formula: str, frame: pd.DataFrame, **settings: Any) -> rvgal.Model:
    return rvgal.Model.from_formula(formula, "gaussian", frame, **settings).update(frame)


def _one_run(seed: int) -> dict[str, float]:
    frame = readings(seed, 0.9, length=READINGS + 1)
    past, ahead = frame[frame.t < READINGS], frame[frame.t == READINGS]
    model = _fit("y ~ x + (1 | g) + ou(t | g)", past)
    forecast = pd.DataFrame(model.predict(ahead, level=0.95))
    without = _fit("y ~ x + (1 | g)", past, time="t").summary()
    slope, naive = model.summary()["x"], without["x"]
    return {
        "With `ou()`, the slope's 95% interval holds the truth": slope.lower < SLOPE < slope.upper,
        "With `ou()`, a one-step 95% forecast holds the next reading": ahead.y.reset_index(drop=True)
        .between(forecast.lower, forecast.upper)
        .mean(),
        "Without it, the slope's interval holds the truth": naive.lower < SLOPE < naive.upper,
        "Without it, the warning comes": warns(without),
        "On independent rows, the warning comes": warns(_fit("y ~ x + (1 | g)", readings(seed, 0), time="t").summary()),
    }


@click.group()
def main() -> None:
    """Series that are correlated in time."""


@main.command()
@click.option("--sets", type=click.IntRange(1), default=400, show_default=True)
def coverage(sets: int) -> None:
    """Exits 1 unless both coverages are 92% to 98%, the warning comes in 95% of runs, and falsely in under 2%."""
    rates = pd.DataFrame(_one_run(seed) for seed in range(sets)).mean()
    click.echo(f"| Of {sets} runs | Rate |\n| --- | --- |")
    for what, rate in rates.items():
        click.echo(f"| {what} | {rate:.1%} |")
    slope, forecast, _, warned, falsely = rates
    raise SystemExit(not (0.92 <= slope <= 0.98 and 0.92 <= forecast <= 0.98 and warned >= 0.95 and falsely < 0.02))


def binary_series() -> tuple[pd.DataFrame, ModelSpec]:
    """Forty devices with sixty binary readings each. The legacy generator's stream never changes."""
    random, devices, length = np.random.RandomState(0), 40, 60
    t, g = np.divmod(np.arange(devices * length), devices)
    process = np.linalg.cholesky(np.exp(-np.abs(np.arange(length)[:, None] - np.arange(length)) / 5))
    x = random.normal(size=len(g))
    eta = (
        -0.5
        + 0.6 * x
        + 0.7 * random.normal(size=devices)[g]
        + 1.2 * (process @ random.normal(size=(length, devices))).ravel()
    )
    frame = pd.DataFrame({"g": g, "t": t, "x": x, "y": (random.logistic(size=len(g)) < eta) * 1})
    prior = {"fixed": {"sd": 3.0}, "log_scale": {"mean": -0.3, "sd": 1.0}, "log_timescale": {"mean": 1.5, "sd": 1.0}}
    return frame, build_model({"formula": "y ~ x + (1 | g) + ou(t | g)", "family": "bernoulli", "prior": prior})


@main.command()
@click.option("--draws", type=click.IntRange(100), default=2000, show_default=True)
def binary_reference(draws: int) -> None:
    """Sample the binary series by NUTS, and store the summary that the tests compare with."""
    import jax
    import numpyro
    from numpyro import diagnostics, distributions, infer

    frame, spec = binary_series()
    x, y = (frame.pivot(index="t", columns="g", values=name).to_numpy() for name in ("x", "y"))
    lags = np.arange(len(x))[:, None] - np.arange(len(x))

    def model() -> None:
        theta = numpyro.sample("theta", distributions.Normal(spec.prior_mean, spec.prior_covariance.diagonal() ** 0.5))
        (between, within, timescale), noise = jax.numpy.exp(theta[2:]), distributions.Normal()
        steps = jax.numpy.where(lags[0] == 0, 1, jax.numpy.sqrt(-jax.numpy.expm1(-2 / timescale)))
        process = (jax.numpy.exp(-np.abs(lags) / timescale) * (lags >= 0) * steps) @ numpyro.sample(
            "s", noise.expand(x.shape)
        )
        eta = theta[0] + theta[1] * x + between * numpyro.sample("u", noise.expand(x.shape[1:])) + within * process
        numpyro.sample("y", distributions.Bernoulli(logits=eta), obs=y)

    sampler = infer.MCMC(infer.NUTS(model), num_warmup=500, num_samples=2 * draws, progress_bar=False)
    sampler.run(jax.random.PRNGKey(0))
    theta = np.asarray(sampler.get_samples()["theta"], np.float64)
    parameters = [
        {"name": each.natural, "mean": round(values.mean(), 4), "sd": round(values.std(), 4)}
        | {"ess": round(float(diagnostics.effective_sample_size(values[None])))}
        for each, values in zip(spec.parameters, np.hstack([theta[:, :2], np.exp(theta[:, 2:])]).T, strict=True)
    ]
    reference = {"method": f"NumPyro {numpyro.__version__} NUTS, {2 * draws} draws", "parameters": parameters}
    BINARY_REFERENCE.write_text(json.dumps(reference, indent=1) + "\n")


if __name__ == "__main__":
    main()
