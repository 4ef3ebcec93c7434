"""Hard data get the right posterior, and a finding that names whatever is odd about them.

The references are in benchmarks/references/posteriors.json, by NUTS or by brute-force integration.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from benchmarks.references.expected import ONE_FACTOR, SEVERAL_FACTORS, gap, misses, stored_posterior
from benchmarks.references.scenarios import FAMILIES, FITS, NO_REFERENCE, calendar_years, scenario
from benchmarks.references.simulate import basic
from rvgal import Model
from rvgal_model.errors import RvgalError

SD = "sd(Intercept|g)"
# These take seconds a fit. `python -m benchmarks.accuracy hard` runs them.
SLOW = {"six-slopes", "three-slopes-binary", "nested-slopes-counts"}
REFERENCED = [pair for pair in FITS if pair not in NO_REFERENCE and pair[0] not in SLOW]


@cache
def fit(name, prior):
    found = scenario(name)
    return Model(found.spec(prior)).update(found.frame).summary()


def findings_of(summary):
    found = summary.to_dict()["diagnostics"]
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
        posteriors = model.update(rows)._live.posteriors  # a summary of each step would refine each
        assert np.isfinite(posteriors.marginal(0).covariance).all()
        assert posteriors.settled[0] or posteriors.is_stuck(0)
    return model.summary()


@pytest.mark.parametrize(("name", "prior"), REFERENCED)
def test_right_in_one_batch_and_streamed(name, prior):
    whole, in_parts = fit(name, prior), streamed(name, prior)
    assert gap(in_parts, whole) < 0.05
    for summary in (whole, in_parts):
        assert summary.settled
        assert wrong(summary, name, prior) == []


def test_six_slopes_are_right():
    assert wrong(fit("six-slopes", "derived"), "six-slopes", "derived") == []


@pytest.mark.parametrize(
    "name",
    [
        *FAMILIES,
        *("covariate-1e5", "covariate-1e5-counts", "covariate-1e-5", "calendar-years", "response-in-millions"),
        *("exposure-in-seconds", "exposure-in-years", "counts-above-10000", "groups-of-1-and-5000", "huge-trials"),
        *("zeros-first", "zeros-first-counts", "tiny-groups-sd-4", "thirty-fixed", "uncorrelated-slopes"),
        *("gaussian-20-groups", "gaussian-40-groups", "poisson-20-groups", "poisson-40-groups", "slope-counts"),
        *("five-groups", "five-groups-binary", "crossed-four-levels", "zero-variance", "correlation-near-1"),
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
                ("complete-separation", "prior_conflict", ["x"]),
                ("separating-dummy", "one_sided", ["z"]),
                ("rare-dummy", "prior_dominates", ["z"]),
                ("constant-column", "not_identified", ["Intercept", "z"]),
                ("duplicated-column", "not_identified", ["x", "z"]),
                ("zero-variance", "variance_near_zero", [SD]),
                ("zero-variance-binary", "variance_near_zero", [SD]),
                ("correlation-near-1", "correlation_near_one", ["cor(Intercept,x1|g)"]),
            ]
        ),
        ("near-poisson", "derived", "one_sided", ["shape"]),
    ],
)
def test_the_finding_names_the_cause(name, prior, code, parameters):
    for summary in (fit(name, prior), streamed(name, prior)):
        assert {(code, parameter) for parameter in parameters} <= findings_of(summary)


def test_an_uncentred_slope_in_an_old_model_file_is_warned_of():
    found = scenario("uncentred-slope")
    spec = found.spec()
    old = spec.replace(
        prior={key: value for key, value in spec.settings.given()["prior"].items() if key != "random_center"}
    )
    summary = Model(old).update(found.frame).summary()
    assert old.fingerprint != spec.fingerprint
    assert {("uncentred_slope", "sd(year|g)"), ("not_converged", "sd(year|g)")} & findings_of(summary)


@pytest.mark.parametrize(("family", "more"), [("gaussian", ""), ("poisson", ""), ("gaussian", " + (1 | k)")])
def test_a_slope_on_calendar_years_is_one_on_centred_years_reported_at_zero(family, more):
    """With `more`, the slope's factor is crossed, so its effects are in the state."""
    frame = calendar_years(np.random.RandomState(1), family, "1 + year").frame.assign(k=np.arange(480) % 97)
    frame = frame.assign(since=frame.year - 2015.5)[: 160 if more else None]
    raw, centred = (
        Model.from_formula(f"y ~ {x} + (1 + {x} | g){more}", family, frame).update(frame) for x in ("year", "since")
    )
    assert raw.summary().settled
    assert raw.summary().warnings == []
    assert raw.summary()["sd(year|g)"][1:] == pytest.approx(centred.summary()["sd(since|g)"][1:], rel=0.03)
    draws = centred.summary().sample(seed=0)
    level, slope, correlation = (draws[name] for name in (SD, "sd(since|g)", "cor(Intercept,since|g)"))
    at_zero = np.sqrt(level**2 - 2 * 2015.5 * correlation * level * slope + (2015.5 * slope) ** 2)
    assert raw.summary()[SD].mean == pytest.approx(at_zero.mean(), rel=0.01)
    for rows in (frame[:8], frame[:8].assign(g=-1)):
        ours, theirs = (pd.DataFrame(model.predict(rows))[["mean", "lower", "upper"]] for model in (raw, centred))
        np.testing.assert_allclose(ours, theirs, rtol=0.03, atol=0.05 if family == "gaussian" else 1)
    ours, theirs = ([each["mean"] for each in model.effects(3) if each["factor"] == "g"] for model in (raw, centred))
    assert [ours[0] + 2015.5 * ours[1], ours[1]] == pytest.approx(theirs, abs=0.02)


@pytest.mark.parametrize(("noise", "terms"), [(1e-3, "1 | g"), (1e-5, "x || g")])
def test_noise_far_below_the_effects_is_found_with_no_warning(noise, terms):
    frame = basic(np.random.RandomState(2), "gaussian", [20] * 40, extra=noise).frame
    summary = Model.from_formula(f"y ~ x + ({terms})", "gaussian", frame).update(frame).summary()
    assert summary.settled
    assert summary.warnings == []
    assert summary["sigma"].lower < noise < summary["sigma"].upper


def test_thirty_fixed_effects_on_one_group_of_ten_rows_leave_sigma_to_the_prior():
    """The rows can be fitted exactly, so the mode is at a sigma of nearly zero, where there is no mass."""
    found = scenario("thirty-fixed")
    summary = Model(found.spec().replace(refine=False)).update(found.frame[:10]).summary()
    assert summary.settled
    assert 0.3 < summary["sigma"].mean < 3


def test_an_uncorrelated_slope_on_calendar_years_gets_the_advice_to_centre_it():
    frame = scenario("uncentred-slope").frame
    summary = Model.from_formula("y ~ year + (year || g)", "gaussian", frame).update(frame).summary()
    assert any("center(year)" in message for message in summary.warnings)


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


@pytest.mark.parametrize("late", ["a", "c"])
def test_the_first_rows_of_an_empty_level_count_though_they_say_nothing_at_the_mean(late):
    """Enough groups for the others' terms to be taken at the mean. Level a is the baseline, and has no column."""
    random, g = np.random.RandomState(1), np.repeat(np.arange(600), 10)
    arms = [arm for arm in "abc" if arm != late]
    early = pd.DataFrame({"g": g, "e": 1.0, "arm": random.choice(arms, len(g))})
    early["y"] = random.poisson(np.exp(random.normal(size=600)[g]))
    first = pd.DataFrame({"g": 9000 + np.arange(10), "e": 5e-5, "arm": late, "y": 0})
    both, settings = pd.concat([early, first]), {"prior": {"fixed": {"sd": 10}}}
    streamed, whole = (
        Model.from_formula("y ~ arm + (1 | g) + offset(log(e))", "poisson", both, **settings) for _ in range(2)
    )
    found, wanted = streamed.update(early).update(first).summary(), whole.update(both).summary()
    assert found["arm[c]"][1:3] == pytest.approx(wanted["arm[c]"][1:3], abs=0.05 * wanted["arm[c]"].sd)
