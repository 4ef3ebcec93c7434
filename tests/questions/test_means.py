"""Population means, curves and back-transformed predictions. references/record.R made the figures from R."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr

import rvgal
from rvgal.means import Grid
from rvgal.report.curves import curves
from rvgal_model.derive import commented_toml
from rvgal_model.spec import parse_model
from rvgal_tables import model_from_data, read_rows
from tests.support.models import model as spec_of
from tests.support.studies import invoke, strict_json

REFERENCES = Path(__file__).parent / "references"
R = json.loads((REFERENCES / "r.json").read_text())
TRIAL = pd.read_csv(REFERENCES / "trial.csv")
TRIAL["arm"] = pd.Categorical(TRIAL.arm, ["placebo", "low", "high"])


def fitted(formula, family="gaussian", data=TRIAL, **settings):
    return rvgal.Model.from_formula(formula, family, data, **settings).update(data)


def column(rows, key="mean"):
    return np.array([row[key] for row in rows])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fitted(R["emmeans"]["formula"]).save(path := tmp_path_factory.mktemp("means") / "trial.rvgal")
    return path


def test_means_match_emmeans(saved):
    found = strict_json(invoke("means", saved, "--vary", "arm", "--at", "week=12", "--json").stdout)
    differences = [each for each in found["contrasts"] if each["kind"] == "difference"]
    assert [f"{each['of']['arm']} - {each['versus']['arm']}" for each in differences] == R["emmeans"]["differences"][
        "contrast"
    ]
    for rows, wanted, key in (
        (found["means"], R["emmeans"]["means"], "emmean"),
        (differences, R["emmeans"]["differences"], "estimate"),
    ):
        assert np.abs((column(rows) - wanted[key]) / wanted["SE"]).max() < 0.1
        assert column(rows, "sd") == pytest.approx(wanted["SE"], rel=0.1)
    assert found["held"] == pytest.approx({"age": TRIAL.age.mean(), "dose": TRIAL.dose.mean()})
    assert found["averaged_over"] == ["sex"]


def test_the_table_repeats_comparisons_and_warns_of_extrapolation(saved):
    printed = invoke("means", saved, "--vary", "arm=Placebo,high", "--at", "week=4,52").stdout
    assert len(re.findall(r"^(4|52) +high vs placebo +difference", printed, re.MULTILINE)) == 2
    assert "week from 0 to 12" in printed


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (("--vary", "arms"), "Did you mean 'arm'"),
        (("--vary", "patient"), "not one of the model's predictors"),
        (("--vary", "age"), "--at age=0,12"),
        (("--at", "arm=hihg"), "Did you mean 'high'"),
        (("--at", "week=soon"), "takes a number"),
        (("--at", "dose=0"), "a logarithm needs a value above zero"),
        (("--at", f"age={','.join(map(str, range(201)))}"), "the limit is 200"),
        (("--back-transform",), "not transformed"),
    ],
)
def test_mistakes_get_a_message(saved, args, message):
    assert message in invoke("means", saved, *args, code=1).stderr


def simulated(family):
    random = np.random.default_rng(0)
    group, week = np.divmod(np.arange(900), 6)
    eta = -0.5 + 0.6 * (group % 2) + random.normal(0, 1.2, 150)[group] + week * random.normal(0, 0.2, 150)[group]
    responses = {
        "bernoulli": random.random(900) < expit(1.5 * eta),
        "ordinal": np.digitize(eta + random.logistic(size=900), [-1, 1]),
    }
    y = responses.get(family, random.poisson(2 * np.exp(eta)) * (random.random(900) > 0.2 * (family != "poisson")))
    return {"g": group, "week": week, "treated": group % 2, "hours": 2, "y": y}


@pytest.mark.parametrize(
    ("family", "link", "response", "kinds"),
    [
        ("bernoulli", "logit", lambda eta, p: expit(eta), ["risk ratio", "odds ratio"]),
        ("bernoulli", "probit", lambda eta, p: ndtr(eta), ["risk ratio", "odds ratio"]),
        ("bernoulli", "cloglog", lambda eta, p: -np.expm1(-np.exp(eta)), ["risk ratio", "odds ratio"]),
        ("poisson", "log", lambda eta, p: 2 * np.exp(eta), ["rate ratio"]),
        ("zero_inflated_poisson", "log", lambda eta, p: np.exp(eta) * (1 - p["zero_probability"]), ["rate ratio"]),
        ("ordinal", "logit", lambda eta, p: 1 + expit(eta - p["cut[0|1]"]) + expit(eta - p["cut[1|2]"]), []),
    ],
)
def test_means_match_a_brute_force_average_over_groups(family, link, response, kinds):
    terms = "(1 + week | g)" if link == "logit" else "(1 | g)"
    offset = " + offset(log(hours))" if family == "poisson" else ""
    model = fitted(f"y ~ treated + week + {terms}{offset}", family, simulated(family), link=link)
    found, p = model.means("treated", at={"week": 5}), model.summary().sample(1500, seed=1)
    first, second = (z / z.std() for z in np.random.default_rng(2).normal(size=(2, 2000, 1)))
    rho = p.get("cor(Intercept,week|g)", 0)
    effects = p["sd(Intercept|g)"] * first + 5 * p.get("sd(week|g)", 0) * (rho * first + np.sqrt(1 - rho**2) * second)
    eta = p.get("Intercept", 0) + 5 * p["week"] + np.vstack([effects, -effects])
    control, treated = (response(eta + each * p["treated"], p).mean(0) for each in (0, 1))
    wanted = {"difference": treated - control, "odds ratio": treated / (1 - treated) * (1 - control) / control}
    assert [each["kind"] for each in found["contrasts"]] == ["difference", *kinds]
    compared = (wanted.get(each["kind"], treated / control) for each in found["contrasts"])
    for row, draws in zip(found["means"] + found["contrasts"], (control, treated, *compared), strict=True):
        assert row["mean"] == pytest.approx(draws.mean(), abs=0.15 * draws.std())
        assert row["sd"] == pytest.approx(draws.std(), rel=0.1)


def test_a_process_in_time_adds_to_the_variance_between_groups():
    model = fitted("y ~ treated + week + ar1(week | g)", "poisson", simulated("poisson"))
    p = model.summary().sample(seed=1)
    wanted = np.exp(p["Intercept"] + 2.5 * p["week"] + p["sd(ar1|g)"] ** 2 / 2)
    assert model.means("treated")["means"][0]["mean"] == pytest.approx(wanted.mean(), abs=0.1 * wanted.std())
    assert [curve.title for curve in drawn(model)] == ["week"]


def test_a_log_response_says_its_scale_and_can_be_had_on_its_own():
    random = np.random.default_rng(0)
    group = np.arange(2000) // 5
    data = {
        "g": group,
        "x": group % 2,
        "y": np.exp(1 + group % 2 + random.normal(0, 0.5, 400)[group] + random.normal(0, 0.8, 2000)),
    }
    model = fitted("log(y) ~ x + (1 | g)", data=data)
    p, rows = {name: each.mean for name, each in model.summary().items()}, {"g": [3, None], "x": 1}
    logs, own = model.predict(rows), model.predict(rows, back_transform=True)
    assert (logs[0]["scale"], own[0]["scale"]) == ("log(y)", "y")
    assert column(own, "upper") == pytest.approx(np.exp(column(logs, "upper")))
    assert column(own, "mean_upper") == pytest.approx(
        np.exp(column(logs, "mean_upper") + p["sigma"] ** 2 / 2), rel=0.02
    )
    population = np.exp(p["Intercept"] + p["x"] + (p["sigma"] ** 2 + p["sd(Intercept|g)"] ** 2) / 2)
    found = model.means("x", back_transform=True)
    assert (own[1]["mean"], found["means"][1]["mean"]) == pytest.approx((population, population), rel=0.03)
    assert (found["quantity"], found["contrasts"][1]["mean"]) == ("expected y", pytest.approx(np.exp(p["x"]), rel=0.01))
    assert (model.means("x")["quantity"], len(model.means("x")["contrasts"])) == ("expected log(y)", 1)


@pytest.mark.parametrize("wanted", R["curves"], ids=lambda each: each["term"])
def test_curves_have_rs_basis_and_fitted_values(wanted):
    spec = parse_model(commented_toml(model_from_data(TRIAL, f"score ~ {wanted['term']} + (1 | patient)", "gaussian")))
    basis = next(read_rows({"dose": R["dose"]}, spec, response=False)).coded.matrix[:, 1:]
    scale = len(TRIAL) ** 0.5 if wanted["term"] == "poly(dose, 3)" else 1
    assert basis == pytest.approx(scale * np.array(wanted["basis"]), rel=1e-7, abs=1e-9)
    model = rvgal.Model(spec).update(TRIAL)
    found = column(model.means(at={"dose": R["dose"]})["means"])
    assert np.abs((found - wanted["fitted"]) / wanted["SE"]).max() < 0.1
    assert model.means()["held"] == pytest.approx({"dose": TRIAL.dose.mean()})


def test_a_curves_constants_are_required_and_in_the_fingerprint():
    formula = "y ~ ns(x, 2) + (1 | g)"
    one, other = (spec_of(formula, curves={"ns(x, 2)": {"knots": [0, middle, 3]}}) for middle in (1, 2))
    assert one.fingerprint != other.fingerprint
    for settings, message in (({}, r"under \[curves\]"), ({"curves": {"ns(x, 2)": {"knots": [0, 3, 3]}}}, "must rise")):
        with pytest.raises(rvgal.RvgalError, match=message):
            spec_of(formula, **settings)
    with pytest.raises(rvgal.RvgalError, match="more than 5 different values"):
        model_from_data(TRIAL, "score ~ ns(week, 5) + (1 | patient)", "gaussian")


def test_a_daily_cycle_is_found_and_drawn():
    random = np.random.default_rng(0)
    hours = random.uniform(0, 24 * 30, 600)
    when = pd.Timestamp("2024-03-01") + pd.to_timedelta(hours, "h")
    y = 20 + 3 * np.cos(2 * np.pi * (hours - 15) / 24) + random.normal(0, 0.3, 600)
    model = fitted(
        'y ~ cyclic(when, "day") + center(when) + (1 | g)', data={"g": np.arange(600) % 20, "when": when, "y": y}
    )
    found = model.means("when", at={"when": ["2024-03-09 03:00", "2024-03-09T15:00"]})
    assert column(found["means"]) == pytest.approx([17, 23], abs=0.15)
    assert model.means()["means"][0]["mean"] == pytest.approx(20, abs=0.1)
    cycle, trend = drawn(model)
    assert [tick.label for tick in cycle.x_ticks] == ["03:00", "12:00", "21:00"] and "one point" in trend.title
    peak = min((tuple(map(float, point.split(","))) for point in cycle.lines[0].mean.split()), key=lambda xy: xy[1])
    assert peak[0] == pytest.approx(100 * 15 / 24, abs=2.1)


def drawn(model):
    summary = model.summary()
    return curves(Grid(summary, model._spreads("")), np.column_stack(list(summary.sample(500, seed=0).values())))


def test_the_report_draws_each_numeric_predictor_even_one_that_rows_do_not_keep(tmp_path):
    fitted("score ~ arm * ns(week, 2) + sin(dose / 2) + age + (1 | patient)").save(tmp_path / "m.rvgal")
    model = rvgal.Model.load(tmp_path / "m.rvgal")
    lines = {curve.title: [each.label for each in curve.lines] for curve in drawn(model)}
    assert lines == {"week": ["placebo", "low", "high"], "dose": [""], "age": [""]}
    model.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count('<g class="series') == 5 and page.count("How the curve in week differs with arm") == 1
