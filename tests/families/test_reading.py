"""What a model file may say of its response, and which values it then takes."""

import json

import pandas as pd
import pytest
from click.testing import CliRunner

import rvgal
from benchmarks.families.cases import Case
from rvgal.cli import main
from rvgal_model.derive import commented_toml
from rvgal_model.spec import build_model, parse_model
from rvgal_tables import model_from_data


def spec(family="gaussian", formula="y ~ x + (1 | g)", **settings):
    return build_model({"family": family, "formula": formula, **settings})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "poisson", "censored": "c"}, "censored is for the families gaussian, student_t, gamma, beta"),
        ({"formula": "I(1 / y) ~ (1 | g)", "censored": "c"}, "rise with it"),
        ({"censored": "y", "input": {"topic": "labs", "format": "json"}}, "not from an input topic"),
        ({"family": "poisson", "dispersion": "~ x"}, "no noise level"),
        ({"dispersion": "y ~ x"}, "nothing to the left"),
        ({"dispersion": "~ y"}, "both sides"),
        ({"dispersion": "~ 0 + x"}, "always has an intercept"),
        ({"dispersion": "~ (1 | g)"}, "dispersion: it cannot hold a random term"),
        ({"dispersion": "~ ns(x, 3)"}, "cannot hold ns"),
        ({"dispersion": "~ factor(k)"}, "needs its levels"),
        ({"formula": "y ~ ou(t | g)", "weights": "w"}, "weights cannot go with ou"),
        ({"formula": "y ~ ou(t | g)", "dispersion": "~ x"}, "only categorical"),
        ({"formula": "y ~ ou(t | g)", "family": "student_t", "censored": "c"}, "only the gaussian"),
        ({"formula": "y ~ ou(t | g)", "family": "ordinal", "levels": {"y": list(range(9))}}, "8 parameters"),
        ({"family": "ordinal"}, "needs its levels, from lowest to highest"),
        ({"family": "ordinal", "levels": {"y": list(range(22))}}, "limit is 21"),
        ({"family": "ordinal", "levels": {"y": [1, 2]}, "link": "cloglog"}, "no cloglog link"),
    ],
)
def test_a_model_that_cannot_work_is_refused_when_it_loads(settings, message):
    with pytest.raises(rvgal.RvgalError, match=message):
        spec(**settings)


@pytest.mark.parametrize(
    ("settings", "row", "message"),
    [
        ({"family": "gamma"}, {"y": 0}, "must be above 0"),
        ({"family": "beta"}, {"y": 1}, "strictly between 0 and 1"),
        ({"family": "zero_inflated_poisson"}, {"y": 0.5}, "whole number"),
        ({"family": "ordinal", "levels": {"y": ["low", "high"]}}, {"y": "odd"}, "does not declare"),
        ({"weights": "w"}, {"y": 1, "w": 0}, "column 'w' must be above 0"),
        ({"family": "binomial", "weights": "w"}, {"y": 3, "w": 5}, "from 0 to 1"),
        ({"family": "binomial", "weights": "w"}, {"y": 0.33, "w": 10}, "no whole number of successes"),
        ({"family": "binomial", "weights": "w"}, {"y": 0, "w": 2.5}, "whole number from 1"),
        ({"censored": "c"}, {"y": 1, "c": 2}, "must be -1"),
        *(({"censored": "c"}, {"y": 1, "c": side}, "is no side. Write -1") for side in (True, "FALSE", "left")),
        ({"censored": "y"}, {"y": "<LOD"}, "'<LOD' is not a number"),
        ({}, {"y": "<0.5"}, "--censored"),
    ],
)
def test_a_value_outside_the_family_is_refused(settings, row, message):
    with pytest.raises(rvgal.RvgalError, match=f"(?i){message}"):
        rvgal.Model(spec(**settings)).update({"g": "a", "x": 1, **row})


def test_each_setting_makes_another_model():
    variants = [
        spec(),
        *(spec(**{key: "x"}) for key in ("weights", "censored", "dispersion")),
        spec(formula="y ~ offset(x) + (1 | g)"),
        spec(formula="y ~ (1 | g)", dispersion="~ offset(x)"),
        spec("binomial", "cbind(y, n - y) ~ (1 | g)"),
        spec("binomial", "y ~ (1 | g)", weights="n"),
        *(spec("ordinal", levels={"y": order}) for order in ([1, 2, 3], [1, 3, 2])),
    ]
    assert len({each.fingerprint for each in variants}) == len(variants)


def test_marks_in_a_file_are_the_column_of_sides(tmp_path):
    frame = Case("gamma", extras=("censored",)).frame(20, 6).round(2)
    marks = frame.side.map({-1: "<", 0: "", 1: ">= "})
    marked = frame.assign(y=marks + frame.y.astype(str).str.replace(".", ",")).drop(columns="side")
    frame.to_csv(tmp_path / "side.csv", index=False)
    marked.to_csv(tmp_path / "y.csv", sep=";", decimal=",", index=False)
    options = ["--formula", "log(y) ~ x + (1 | g)", "--family", "gaussian", "--json", "--censored"]
    results = [
        CliRunner().invoke(main, ["fit", str(tmp_path / f"{name}.csv"), *options, name]) for name in ("side", "y")
    ]
    assert [each.exit_code for each in results] == [0, 0], [each.output for each in results]
    assert json.loads(results[0].stdout)["parameters"] == json.loads(results[1].stdout)["parameters"]


def test_an_ordinal_responses_order_is_never_guessed_from_the_alphabet(tmp_path):
    words = ["none", "mild", "severe"]

    def order(values):
        frame = pd.DataFrame({"y": values, "g": range(len(values))})
        return list(model_from_data(frame, "y ~ (1 | g)", "ordinal").levels["y"])

    assert order([10, 2, 1]) == ["1", "2", "10"]
    assert order(["2 severe", "0 none", "1 mild"]) == ["0 none", "1 mild", "2 severe"]
    assert order(pd.Categorical(words[::-1], words, ordered=True)) == words
    for values in (words, pd.Categorical(words)):
        with pytest.raises(rvgal.RvgalError, match="--order"):
            order(values)
    pd.DataFrame({"y": words, "g": range(3)}).to_csv(path := tmp_path / "pain.csv", index=False)
    options = ["--formula", "y ~ (1 | g)", "--family", "ordinal", "--order", "none, mild, severe"]
    assert list(parse_model(CliRunner().invoke(main, ["init", str(path), *options]).stdout).levels["y"]) == words


@pytest.mark.parametrize("family", ["student_t", "gamma", "beta", "ordinal", "zero_inflated_negative_binomial"])
def test_derived_priors_suit_the_datas_units_and_are_written_out(family):
    frame = Case(family, extras=("spikes",) * (family == "student_t")).frame()
    frame = frame.assign(x=2020 + 10 * frame.x, y=frame.y * (1e-5 if family in ("student_t", "gamma") else 1))
    derived = model_from_data(
        frame, "y ~ x + (1 | g)", family, dispersion=None if family == "ordinal" else "~ kind + center(x)"
    )
    assert parse_model(commented_toml(derived)) == derived
    summary = rvgal.Model(derived.replace(refine=False)).update(frame).summary()
    assert summary.settled
    assert not {each["code"] for each in summary.record["diagnostics"]} & {"prior_conflict", "prior_dominates"}
    assert abs(summary["x"].mean - 0.04 * (1e-5 if family == "student_t" else 1)) < 3 * summary["x"].sd


def test_a_noise_predictor_far_from_zero_must_be_centred():
    with pytest.raises(rvgal.RvgalError, match=r"year lies so far.*center\(year\)"):
        model_from_data(
            Case("gaussian").frame().eval("year = 2000 + t"), "y ~ (1 | g)", "gaussian", dispersion="~ year"
        )
