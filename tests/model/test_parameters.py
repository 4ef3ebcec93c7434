import numpy as np
import pytest
from scipy.stats import norm, qmc

from rvgal_model.parameters.natural import describe, to_natural, unconstrained_names
from tests.support.models import model
from tests.support.names import natural_names


def test_order():
    spec = model("y ~ (x | s) + (1 | s:k) + (1 | item)", "negative_binomial")
    assert list(zip(unconstrained_names(spec), natural_names(spec), strict=True)) == [
        ("Intercept", "Intercept"),
        ("log_scale(Intercept|s)", "sd(Intercept|s)"),
        ("log_scale(x|s)", "sd(x|s)"),
        ("off_diagonal(Intercept,x|s)", "cor(Intercept,x|s)"),
        ("log_scale(Intercept|s:k)", "sd(Intercept|s:k)"),
        ("log_shape", "shape"),
        ("log_scale(Intercept|item)", "sd(Intercept|item)"),
    ]


@pytest.mark.parametrize("terms", ["(x + z + w | g)", "(x || g)", "(x | g) + (0 + z + w + v | g)"])
def test_natural_parameters_are_those_of_the_covariance(terms):
    spec = model(f"y ~ 0 + {terms}", "poisson")
    entries = spec.design.unit.entries
    draws = np.random.default_rng(0).normal(size=(2, 3, len(entries)))
    root = np.zeros((5, 5))
    for (row, column), value in zip(entries, draws[1, 2], strict=True):
        root[row, column] = np.exp(value) if row == column else value
    covariance = root @ root.T
    sds = np.sqrt(np.diag(covariance))
    expected = [sds[i] if i == j else covariance[i, j] / (sds[i] * sds[j]) for i, j in entries]
    np.testing.assert_allclose(to_natural(spec, draws)[1, 2], expected)
    np.testing.assert_allclose(to_natural(spec, draws[1, 2]), expected)


@pytest.mark.parametrize(("terms", "tolerance"), [("x", 0.01), ("x + z", 0.03)])
def test_summaries_agree_with_many_draws(terms, tolerance):
    spec = model(f"y ~ ({terms} | g)")
    size = len(spec.prior_mean)
    rng = np.random.default_rng(1)
    mean, root = rng.normal(size=size) * 0.4, rng.normal(size=(size, size)) * 0.2 / size**0.5
    draws = to_natural(spec, mean + norm.ppf(qmc.Sobol(size, seed=0).random(2**19)) @ root.T)
    expected = np.array([draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)])
    table = describe(spec, mean, root @ root.T)
    found = np.array([[row[key] for row in table] for key in ("mean", "sd", "q2.5", "q97.5")])
    errors = np.abs(found - expected) / expected[1]
    assert errors[:2].max() < 0.005
    assert errors[2:].max() < tolerance


@pytest.mark.parametrize("location", [-1e4, 0.0, 1e4])
@pytest.mark.parametrize("variance", [0.0, 1e-300, 1e8])
def test_summaries_are_always_finite(location, variance):
    spec = model("y ~ (a*b*c | g)")
    size = len(spec.prior_mean)
    table = describe(spec, np.full(size, location), np.full((size, size), variance))
    assert np.isfinite([[row[key] for key in ("mean", "sd", "q2.5", "q97.5")] for row in table]).all()
