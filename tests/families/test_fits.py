"""The further families, censoring, weights and dispersion, from a model file to a settled posterior."""

import numpy as np
import pandas as pd
import pytest

import rvgal
from benchmarks.families.cases import CASES, Case
from benchmarks.references.expected import gap, misses
from rvgal_engine.results.answers import Arrivals
from rvgal_engine.rows.coding import code_observations
from tests.engine.streams import Logged, records_of, settled
from tests.engine.test_condensing import fit_of_every_row
from tests.support import cases


def fit(formula, family, frame, **settings):
    return rvgal.Model.from_formula(formula, family, frame, refine=False, **settings).update(frame)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_posterior_is_that_of_nuts(case):
    summary = rvgal.Model(case.spec()).update(case.frame()).summary()
    assert summary.settled
    assert [miss for miss in misses(summary, case.reference()) if not miss.within(case.bounds)] == []


@pytest.mark.parametrize(
    "case",
    [
        *(Case(family) for family in ("beta", "ordinal", "zero_inflated_poisson", "zero_inflated_negative_binomial")),
        *(Case("gaussian", extras=(extra,)) for extra in ("weights", "dispersion", "censored")),
        Case("gamma", extras=("weights", "dispersion")),
        Case("binomial", extras=("weights",)),
        Case("student_t", extras=("spikes",)),
        Case("student_t", "series"),
        pytest.param(
            Case("student_t", "series", ("spikes",)),
            marks=pytest.mark.xfail(strict=True, reason="rows are first folded while df and the timescale are vague"),
        ),
    ],
    ids=lambda case: case.name,
)
def test_a_stream_of_twenty_times_the_kept_rows_with_a_restart(case):
    frame = case.frame(15, 400) if case.design == "intercept" else case.frame(6, 200)
    spec = case.spec(limits={"kept_rows": len(frame) // 20})
    worker = Logged(spec, [0])
    for step, part in enumerate(np.array_split(np.arange(len(frame)), 5)):
        assert not worker.send(records_of(spec, frame.iloc[part], step), 0).rejections
        worker.model.settle()
        if step == 2:
            worker.restart([worker.model])
    found = settled(worker.model)
    assert found["settled"]
    assert found["condensed_rows"] >= 0.95 * len(frame)
    assert cases.gap(found, fit_of_every_row(spec, frame)) < case.bounds.mean


@pytest.mark.parametrize("term", ["(1 | g)", "(1 | g) + ou(t | g)"])
def test_gross_spikes_leave_a_student_t_slope_where_it_was(term):
    clean, random = Case("gaussian", "series" if "ou" in term else "intercept").frame(10, 60), np.random.default_rng(1)
    spiked = clean.copy()
    spiked.loc[random.choice(len(clean), len(clean) // 100, replace=False), "y"] += 10 ** random.uniform(1, 4, 6)
    wanted = fit(f"y ~ x + {term}", "student_t", clean).summary()["x"]
    model = rvgal.Model.from_formula(f"y ~ x + {term}", "student_t", spiked, refine=False)
    for _, rows in spiked.groupby(spiked.t // 30):
        model.update(rows)
    assert model.summary().settled
    assert abs(model.summary()["x"].mean - wanted.mean) < 0.5 * wanted.sd


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "ordinal"])
def test_a_row_of_weight_three_is_three_rows(family):
    case = Case(family, extras=("weights",))
    frame = case.frame(30, 6).assign(w=lambda rows: 2 * rows.w)
    repeated = frame.loc[frame.index.repeat(frame.w)]
    weighted, plain = (
        rvgal.Model(spec).update(rows).summary()
        for spec, rows in ((case.spec(), frame), (Case(family).spec(), repeated))
    )
    assert gap(weighted, plain) < 0.03


def test_a_proportion_with_its_trials_as_weights_is_cbind():
    frame = (
        Case("binomial").frame(30, 6).assign(k=lambda rows: (rows.y * rows.w).round(), y=lambda rows: rows.y.round(2))
    )
    counted = fit("cbind(k, w - k) ~ x + (1 | g)", "binomial", frame)
    for response in ("y", "k / w"):
        shares = fit(f"{response} ~ x + (1 | g)", "binomial", frame, weights="w")
        assert gap(shares.summary(), counted.summary()) < 1e-6
    row = {"g": 0, "x": 0.5, "w": 50}
    for key in ("mean", "lower", "upper"):
        assert 50 * shares.predict(row)[0][key] == pytest.approx(counted.predict(row)[0][key])


def test_an_offset_in_dispersion_gives_precision_weights():
    """Dividing a row by its known sd leaves a model with one noise level."""
    frame = Case("gaussian").frame(30, 6).assign(root=lambda rows: rows.w**0.5)
    prior = {"fixed": {"sd": 3}, "log_scale": {"sd": 1}, "log_sigma": {"sd": 1}}
    offset = fit("y ~ x + (1 | g)", "gaussian", frame, dispersion="~ offset(-0.5 * log(w))", prior=prior)
    divided = fit("I(y * root) ~ 0 + root + x:root + (0 + root | g)", "gaussian", frame, prior=prior)
    assert gap(offset.summary(), divided.summary()) < 0.02


def test_an_ordinal_prediction_gives_each_levels_probability():
    levels = ["none", "mild", "moderate", "severe"]
    frame = Case("ordinal").frame().assign(pain=lambda rows: np.array(levels)[rows.y])
    model = fit("pain ~ x + (1 | g)", "ordinal", frame, levels={"pain": levels})
    assert [each.name for each in model.summary().parameters][-3:] == [
        "cut[none|mild]",
        "cut[mild|moderate]",
        "cut[moderate|severe]",
    ]
    predicted = pd.DataFrame(model.predict(frame[["g", "x"]]))
    chances = predicted[[f"probability[{level}]" for level in levels]].to_numpy()
    assert chances.sum(1) == pytest.approx(1)
    assert chances.mean(0) == pytest.approx(np.bincount(frame.y) / len(frame), abs=0.01)
    assert predicted["mean"].to_numpy() == pytest.approx(chances @ [1, 2, 3, 4], abs=1e-3)


def test_an_ordinal_response_with_two_levels_and_no_predictor_is_logistic():
    frame, prior = Case("bernoulli").frame(), {"fixed": {"sd": 5}, "first_cut": {"sd": 5}, "log_scale": {"sd": 1}}
    ordinal, binary = (
        fit("y ~ 1 + (1 | g)", family, frame, prior=prior).summary() for family in ("ordinal", "bernoulli")
    )
    assert ordinal["cut[0|1]"].mean == pytest.approx(-binary["Intercept"].mean, abs=0.003)


def test_a_cuts_summary_is_that_of_its_draws():
    summary = rvgal.Model(Case("ordinal").spec()).update(Case("ordinal").frame(30, 3)).summary()
    draws = summary.sample(40_000, seed=0)
    for name in ("cut[1|2]", "cut[2|3]"):
        cut, values = summary[name], np.asarray(draws[name])
        expected = [values.mean(), values.std(), *np.quantile(values, [0.025, 0.975])]
        assert [cut.mean, cut.sd, cut.lower, cut.upper] == pytest.approx(expected, abs=0.06 * cut.sd)


@pytest.mark.parametrize(
    "case",
    [
        *(Case(family) for family in ("student_t", "gamma", "beta", "ordinal", "zero_inflated_poisson")),
        Case("gaussian", extras=("censored", "weights", "dispersion")),
        Case("student_t", "series"),
    ],
    ids=lambda case: case.name,
)
def test_surprise_is_ordinary_for_ordinary_rows(case):

    frame, spec = case.frame(60, 12), case.spec()
    worker = Logged(spec, [0])
    worker.send(records_of(spec, frame[frame.t < 10]), 0)
    worker.model.settle()
    batch = code_observations(spec, records_of(spec, frame[frame.t >= 10], 2), [0] * 60)[0]
    arrivals = Arrivals(worker.model, batch)
    worker.model.apply(batch)
    scores = [update["surprise"] for _, update in arrivals.updates(set(range(60)))]
    assert len(scores) == 60
    assert abs(np.mean(scores)) < 0.6
    assert 0.5 < np.std(scores) < 1.8
