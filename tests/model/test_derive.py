import re

import numpy as np
import pytest

from rvgal_model.derive import FormulaColumns, commented_toml, derive_model, formula_columns
from rvgal_model.errors import RvgalError
from rvgal_model.spec import parse_model
from tests.support.models import table

ROWS = 1000
GROUPS = [f"g{row % 50}" for row in range(ROWS)]
X, NOISE = np.random.default_rng(0).normal(size=(2, ROWS))
YEARS = 2005.0 + np.arange(ROWS) % 11


def sds(spec):
    return np.sqrt(np.diag(spec.prior_covariance))


def test_roles():
    assert formula_columns(
        "cbind(y, n - y) ~ a + log(x) + x + factor(v) + offset(t) + (v + w | s/k)"
    ) == FormulaColumns(
        response=("y", "n"), numeric=("x", "v", "t"), grouping=("s", "k"), categorical=("v",), either=("a", "w")
    )


def test_levels_and_constants():
    sample = table(y=[1, 2, 4], arm=["b", "a", "b"], dose=["10", "2", "10"], x=[1, 2, 3], g=["p", "q", "r"])
    spec = derive_model("y ~ arm + factor(dose) + scale(x) + (1 | g)", "gaussian", sample)
    assert spec.levels == {"arm": ("a", "b"), "dose": ("2", "10")}
    assert spec.design.code(sample).matrix[:, -1].tolist() == [-1, 0, 1]
    assert parse_model(commented_toml(spec)) == spec


def test_settings_win():
    sample = table(y=NOISE, x=X, arm=["a", "b"] * 500, g=GROUPS)
    prior = {"fixed": {"sd": 7}, "parameters": {"log_sigma": {"mean": 3, "sd": 0.5}}}
    spec = derive_model("y ~ x + arm + (1 | g)", "gaussian", sample, levels={"arm": ["b", "a"]}, prior=prior, by=None)
    assert spec.design.fixed_names[-1] == "arm[a]"
    assert sds(spec).tolist() == [7, 7, 7, 1, 0.5]


@pytest.mark.parametrize(("y_unit", "x_unit"), [(1e6, 1.0), (1.0, 1e5), (1e-3, 1e-5)])
def test_priors_follow_the_units(y_unit, x_unit):
    def derived(y_unit, x_unit):
        return derive_model("y ~ x + (x | g)", "gaussian", table(y=(5 + NOISE) * y_unit, x=X * x_unit, g=GROUPS))

    base, scaled, slope = derived(1, 1), derived(y_unit, x_unit), y_unit / x_unit
    assert sds(base)[1] == pytest.approx(2.5 * NOISE.std() / X.std(), rel=0.01)
    np.testing.assert_allclose(sds(scaled) / sds(base), [y_unit, slope, 1, 1, slope, 1], rtol=0.01)
    np.testing.assert_allclose(
        (scaled.prior_mean - base.prior_mean)[[2, 3, 5]], np.log([y_unit, slope, y_unit]), atol=0.02
    )


@pytest.mark.parametrize("terms", ["year", "year * arm", "year + I(year^2)", "0 + arm + year"])
def test_calendar_years_do_not_fight_the_prior(terms):
    arm = np.arange(ROWS) % 2
    y = 3e6 + 1e4 * ((YEARS - 2010) * (1 + arm) + 0.1 * (YEARS - 2010) ** 2 + NOISE)
    sample = table(y=y, year=YEARS, arm=["ab"[each] for each in arm], g=GROUPS)
    spec = derive_model(f"y ~ {terms} + (1 | g)", "gaussian", sample)
    columns = np.column_stack([spec.design.code(sample).matrix, np.ones(ROWS)])[:, spec.design.fixed]
    norms = np.linalg.norm(columns, axis=0)
    least_squares = np.linalg.lstsq(columns / norms, y, rcond=None)[0] / norms
    size = len(least_squares)
    root = np.linalg.cholesky(spec.prior_covariance[:size, :size])
    assert np.abs(np.linalg.solve(root, least_squares - spec.prior_mean[:size])).max() < 1


@pytest.mark.parametrize("exposure", [1.0, 31_557_600.0])
def test_the_intercept_allows_for_the_offset(exposure):
    sample = table(y=[3] * ROWS, t=[exposure] * ROWS, g=GROUPS)
    spec = derive_model("y ~ offset(log(t)) + (1 | g)", "poisson", sample)
    assert spec.prior_mean[0] == pytest.approx(np.log(3 / exposure), abs=0.01)


def test_rare_constant_and_duplicated_columns_get_moderate_priors():
    sample = table(y=[0] * ROWS, rare=np.arange(ROWS) == 0, one=[1] * ROWS, zero=[0] * ROWS, x=X, copy=X, g=GROUPS)
    spec = derive_model("y ~ rare + one + zero + x + copy + (1 + zero | g)", "bernoulli", sample)
    np.testing.assert_allclose(sds(spec)[1:6], 2.5, rtol=0.05)


@pytest.mark.parametrize("formula", ["y ~ scale(x) + (x | g)", "y ~ 0 + x + (1 | g)", "y ~ 0 + (1 | g)"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative_binomial"])
def test_one_row_is_enough(formula, family):
    assert (sds(derive_model(formula, family, table(y=[0], x=[0.1], g=["a"]))) < 100).all()


def test_the_factor_with_most_levels_is_the_unit():
    sample = table(y=NOISE, item=["a", "b"] * 500, g=GROUPS)
    assert derive_model("y ~ (1 | item) + (1 | g)", "gaussian", sample).design.unit.name == "g"
    assert derive_model("y ~ (1 | item) + (1 | g)", "gaussian", sample, unit="item").design.unit.name == "item"


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("y ~ x + (g | x)", {"x": X}, "'y ~ x + (x | g)'"),
        ("y ~ year + (1 + k | year)", {"year": YEARS, "k": np.arange(ROWS) // 11}, "'y ~ year + (year | k)'"),
        ("y ~ (subject | year)", {"year": YEARS, "subject": np.arange(ROWS) // 11}, "(year | subject)"),
        ("y ~ (g | year)", {"year": YEARS}, "(year | g)"),
        ("y ~ agee + (1 | g)", {"age": X}, "Did you mean 'age'"),
        ("y ~ x + (1 | g)", {"x": ["1", "2", "3", "n/a"] * 250}, "mostly numbers, but also 'n/a'"),
        ("y ~ x + (1 | g)", {"x": ["a"] * ROWS}, "fewer than two levels"),
        ("y ~ log(g) + (1 | g)", {}, "holds text"),
        ("y ~ log(x) + (1 | g)", {"x": [0] * ROWS}, "1000 of the sample's 1000 rows"),
    ],
)
def test_refusals(formula, columns, message):
    with pytest.raises(RvgalError, match=re.escape(message)):
        derive_model(formula, "gaussian", table(y=NOISE, g=GROUPS, **columns))


def test_factor_overrules_the_reversal_check():
    sample = table(y=NOISE, x=X, plot=["1.1", "1.2"] * 500)
    assert derive_model("y ~ (x | factor(plot))", "gaussian", sample).design.unit.name == "plot"
