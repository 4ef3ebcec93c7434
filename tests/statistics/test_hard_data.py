"""Hard data get the right posterior, or a warning that names each parameter that is wrong.

The references are in benchmarks/references/posteriors.json, by NUTS or by brute-force integration.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from benchmarks.references.expected import ONE_FACTOR, SEVERAL_FACTORS, gap, misses, stored_posterior
from benchmarks.references.scenarios import FAMILIES, FITS, NO_REFERENCE, scenario
from rvgal import Model
from rvgal_model.errors import RvgalError

SD = "sd(Intercept|g)"
# These take seconds a fit. `python -m benchmarks.accuracy hard` runs them.
SLOW = {"three-slopes-binary", "nested-slopes-counts"}
FAILING = {"six-slopes": pytest.mark.xfail(strict=True, reason="sigma and a correlation are 0.2 sd out, unwarned")}
REFERENCED = [
    pytest.param(*pair, marks=FAILING.get(pair[0], ()))
    for pair in FITS
    if pair not in NO_REFERENCE and pair[0] not in SLOW
]
# Warnings that say that a figure may be inexact. The others are about the model or the prior.
EXCUSES = {"few_groups", "not_gaussian", "variance_near_zero", "correlation_near_one", "integration"}


@cache
def fit(name, prior):
    found = scenario(name)
    return Model(found.spec(prior)).update(found.frame).summary()


def warnings_of(summary):
    found = [each for each in summary.to_dict()["diagnostics"] if each["warning"]]
    assert all(name in each["message"] for each in found for name in each["parameters"])
    return {(each["code"], name) for each in found for name in each["parameters"] or [""]}


def wrong(summary, name, prior):
    bounds = SEVERAL_FACTORS if len(scenario(name).spec(prior).design.factors) > 1 else ONE_FACTOR
    return [miss for miss in misses(summary, stored_posterior(name, prior)) if not miss.within(bounds)]


@cache
def streamed(name, prior):
    """The first groups come one or two at a time, when the posterior is at its widest."""
    found = scenario(name)
    group, model = pd.factorize(found.frame.g)[0], Model(found.spec(prior))
    count = group.max() + 1
    edges = [1, 3, 6, count // 4, count // 2, count - 3] if len(model.summary()) < 9 else [count // 2, count - 3]
    for _, rows in found.frame.groupby(np.searchsorted(sorted(edges), group, "right")):
        summary = model.update(rows).summary()
        assert np.isfinite([parameter[1:] for parameter in summary.parameters]).all()
        assert summary.settled or "not_converged" in {code for code, _ in warnings_of(summary)}
    return summary


@pytest.mark.parametrize(("name", "prior"), REFERENCED)
def test_right_or_warned_in_one_batch_and_streamed(name, prior):
    whole, in_parts = fit(name, prior), streamed(name, prior)
    assert gap(in_parts, whole) < 0.05
    for summary in (whole, in_parts):
        assert summary.settled
        excused = {parameter for code, parameter in warnings_of(summary) if code in EXCUSES}
        assert [miss for miss in wrong(summary, name, prior) if miss.name not in excused] == []


@pytest.mark.parametrize(
    "name",
    [
        *FAMILIES,
        *("covariate-1e5", "covariate-1e5-counts", "covariate-1e-5", "calendar-years", "response-in-millions"),
        *("exposure-in-seconds", "exposure-in-years", "counts-above-10000", "groups-of-1-and-5000", "huge-trials"),
        *("zeros-first", "zeros-first-counts", "tiny-groups-sd-4", "thirty-fixed", "uncorrelated-slopes"),
        *("gaussian-20-groups", "gaussian-40-groups", "poisson-20-groups", "poisson-40-groups", "slope-counts"),
    ],
)
def test_right_with_no_warning(name):
    summary = fit(name, "derived")
    assert wrong(summary, name, "derived") == []
    assert summary.warnings == []


@pytest.mark.parametrize(
    ("name", "prior", "code", "parameters"),
    [
        ("covariate-1e-5", "plain", "not_identified", ["x"]),
        ("calendar-years", "plain", "not_identified", ["Intercept", "year"]),
        ("response-in-millions", "plain", "not_identified", ["Intercept", "x"]),
        ("response-in-millions", "plain", "prior_conflict", ["sigma"]),
        ("exposure-in-seconds", "plain", "prior_conflict", ["Intercept"]),
        ("counts-above-10000", "plain", "prior_conflict", ["Intercept"]),
        *(
            (name, prior, code, parameters)
            for prior in ("derived", "plain")
            for name, code, parameters in [
                ("five-groups", "few_groups", ["Intercept", SD]),
                ("five-groups-binary", "few_groups", ["Intercept", SD]),
                ("complete-separation", "prior_conflict", ["x"]),
                ("separating-dummy", "not_gaussian", ["z"]),
                ("rare-dummy", "prior_dominates", ["z"]),
                ("constant-column", "not_identified", ["Intercept", "z"]),
                ("duplicated-column", "not_identified", ["x", "z"]),
                ("zero-variance", "variance_near_zero", [SD]),
                ("zero-variance-binary", "variance_near_zero", [SD]),
                ("correlation-near-1", "correlation_near_one", ["cor(Intercept,x1|g)"]),
            ]
        ),
        ("crossed-four-levels", "derived", "few_groups", ["sd(Intercept|item)"]),
        ("near-poisson", "derived", "not_gaussian", ["shape"]),
    ],
)
def test_the_warning_names_the_cause(name, prior, code, parameters):
    for summary in (fit(name, prior), streamed(name, prior)):
        assert {(code, parameter) for parameter in parameters} <= warnings_of(summary)


def test_an_uncentred_random_slope_gets_the_advice_to_centre_it():
    for summary in (fit("uncentred-slope", "derived"), streamed("uncentred-slope", "derived")):
        assert any("Centre" in message and "cor(Intercept,year|g)" in message for message in summary.warnings)


def test_the_advice_to_centre_works():
    """In a balanced design, the variance of the groups' own slopes less their sampling variance estimates sd^2."""
    frame = scenario("uncentred-slope").frame
    summary = Model.from_formula("y ~ center(year) + (1 + center(year) | g)", "gaussian", frame).update(frame).summary()
    years = np.arange(8) - 3.5
    (slopes, _), squares, *_ = np.polyfit(years, frame.y.to_numpy().reshape(-1, 8).T, 1, full=True)
    expected = np.sqrt(slopes.var(ddof=1) - squares.mean() / 6 / (years @ years))
    found = summary["sd(center(year)|g)"]
    assert summary.settled
    assert abs(found.mean - expected) < 0.5 * found.sd


def test_ids_that_look_like_numbers_stay_apart(tmp_path):
    """Four spellings of 7 must give what four letters give."""
    found = scenario("gaussian-20-groups")
    spellings = found.frame.g.map(lambda group: ("7", "007", "7.0", "7e0")[group] if group < 4 else str(100 + group))
    found.frame.assign(g=spellings).to_csv(tmp_path / "rows.csv", index=False)
    summary = Model(found.spec()).update(tmp_path / "rows.csv").summary()
    assert summary.groups == 20
    assert wrong(summary, "gaussian-20-groups", "derived") == []


def test_an_undeclared_level_is_refused():
    frame = scenario("poisson-20-groups").frame.assign(arm=["placebo", "drug"] * 50)
    model = Model.from_formula("y ~ arm + (1 | g)", "poisson", frame)
    with pytest.raises(RvgalError, match=r"(?s)(?=.*arm)(?=.*'surgery')"):
        model.update(frame.assign(arm="surgery"))
    assert model.summary().observations == 0


@pytest.mark.parametrize(
    ("name", "column", "value"),
    [
        ("probit", "y", 2),
        ("probit", "y", 0.5),
        ("poisson-20-groups", "y", -1),
        ("negative-binomial", "y", 1.5),
        ("binomial", "misses", -1),
        ("gaussian-20-groups", "y", np.inf),
    ],
)
def test_a_response_outside_the_range_is_refused(name, column, value):
    found = scenario(name)
    model = Model(found.spec())
    with pytest.raises(RvgalError, match=rf"\b{column}\b"):
        model.update(found.frame.assign(**{column: np.where(found.frame.index == 5, value, found.frame[column])}))
    assert model.summary().observations == 0


def test_a_reversed_term_is_refused_with_the_right_formula():
    with pytest.raises(RvgalError, match=r"looks reversed.*\(x \| g\)"):
        Model.from_formula("y ~ x + (g | x)", "poisson", scenario("poisson-20-groups").frame)
