import json
import re
from pathlib import Path

import numpy as np
import pytest

from rvgal_model.derive import commented_toml
from rvgal_model.errors import RvgalError
from rvgal_model.parameters.natural import unconstrained_names
from rvgal_model.spec import load_model, load_models, parse_model
from tests.support.models import model
from tests.support.names import natural_names

ROOT = Path(__file__).parents[2]
SMALL = 'formula = "y ~ x + (1 | g)"\nfamily = "poisson"\n'
FULL = {
    "formula": "cbind(y, n - y) ~ arm * scale(age) + offset(log(t)) + (1 + v | s/k) + (1 | item)",
    "family": "binomial",
    "link": "cloglog",
    "by": "site",
    "time": "at",
    "window": "30d",
    "levels": {"arm": ["plain", 'qu"ote\n\x7f é😀']},
    "scaling": {"age": {"mean": 50, "sd": 10}},
    "prior": {
        "center": {"scale(age)": 0.5},
        "parameters": {"Intercept": {"mean": -1, "sd": 2}},
        "names": ["scale(age)", "log_scale(v|s)"],
        "mean": [0.1, 0.2],
        "covariance": [[1, 0.5], [0.5, 2]],
    },
}


@pytest.mark.parametrize("case", ["epilepsy", "sleepstudy"])
def test_bundled_cases_have_their_reference_names(case):
    folder = ROOT / "tests" / "cases" / case
    reference = json.loads((folder / "reference.json").read_text())["parameters"]
    assert sorted(natural_names(load_model(folder / "model.toml"))) == sorted(each["name"] for each in reference)


def test_the_manual_s_model_files_load():
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / "models.md").read_text(), re.DOTALL)
    assert [parse_model(block).name for block in blocks] == ["epilepsy", "pain", "trial"]


@pytest.mark.parametrize("spec", [model(**FULL), model(method="paper", paper={"seed": 3}, limits={"levels": 5})])
def test_both_texts_round_trip(spec):
    assert parse_model(spec.to_toml()) == parse_model(commented_toml(spec)) == spec


def test_fingerprints_never_change():
    # Checkpoints hold these. If this fails, running deployments could no longer restore.
    assert parse_model(SMALL).fingerprint == "33dd4bea70a96f05bac63f44d9a7e57d"
    assert model(**FULL).fingerprint == "082251557c1472c77e54608160db7154"
    assert model(method="paper").fingerprint == "ea5b3e24ef90f53f9638d6e48e8f22d5"


def test_the_fingerprint_follows_meaning():
    spec = model(**FULL)
    alike = [
        {"name": "other"},
        {"row_id": "r"},
        {"limits": {"kept_rows": 9}},
        {"publish_effects": True},
        {"window": "720h"},
        {"unit": "s"},
        {"formula": FULL["formula"].replace(" ", "").replace("1+v", "v")},
    ]
    unlike = [
        {},
        {"link": "logit"},
        {"by": None},
        {"window": "31d"},
        {"time": "other"},
        {"unit": "item"},
        {"levels": {"arm": ["other", FULL["levels"]["arm"][1]]}},
        {"scaling": {"age": {"mean": 51, "sd": 10}}},
        {"prior": FULL["prior"] | {"center": {}}},
        {"formula": FULL["formula"].replace("v |", "v ||")},
    ]
    assert {spec.replace(**change).fingerprint for change in alike} == {spec.fingerprint}
    assert len({spec.replace(**change).fingerprint for change in unlike}) == len(unlike)


def test_replace_merges_paper_settings():
    paper = model(paper={"S": 7}).replace(method="paper", paper={"seed": 2}).paper
    assert (paper.S, paper.S_alpha, paper.seed) == (7, 100, 2)


@pytest.mark.parametrize(("window", "length", "is_duration"), [(5, 5.0, False), ("1.5h", 5400.0, True)])
def test_windows(window, length, is_duration):
    spec = model(time="t", window=window)
    assert (spec.window, spec.window_is_duration) == (length, is_duration)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('metod = "paper"', "Did you mean 'method'"),
        ('method = "papre"', "Did you mean 'paper'"),
        ("seed = 1", "belongs under [paper]"),
        ('[prior]\nby = "site"', "top of the file"),
        ("[prior]\nfixed = { sdd = 1 }", "prior.fixed: unknown setting 'sdd'. Did you mean 'sd'"),
        ("[prior]\nfixed = { sd = 0 }", "prior.fixed.sd should be greater than 0"),
        ("[prior]\nfixed = { sd = nan }", "prior.fixed.sd"),
        ("[prior]\nfixed = { sd = 1e-200 }", "too narrow"),
        ("[prior]\nfixed = 3", "must be a table"),
        ("[prior]\nx = { sd = 1 }", "[prior.parameters]"),
        ("[prior]\nlog_scale = { mean = 1000, sd = 1 }", "logarithm"),
        ("[prior.parameters]\nintercept = { sd = 1 }", "Did you mean 'Intercept'"),
        ('[prior.parameters]\n"sd(Intercept|g)" = { sd = 1 }', "Use 'log_scale(Intercept|g)'"),
        ('[prior]\nnames = ["x"]\nmean = [0, 1]\ncovariance = [[1]]', "1 x 1"),
        ('[prior]\nnames = ["x", "Intercept"]\nmean = [0, 1]\ncovariance = [[1, 2], [2, 1]]', "positive definite"),
        ("[prior.center]\nx = 1e12", "center(x)"),
        ("format = 2\nnovelty = 1", "Upgrade"),
        ('name = "a/b"', "cannot name a model"),
        ('link = "probit"', "no probit link"),
        ('window = "30d"', "time"),
        ('time = "t"\nwindow = "soon"', "duration"),
        ('time = "t"\nwindow = nan', "positive"),
        ('method = "paper"\nby = "site"', "does not support by"),
        ('by = "g"', "grouping column"),
        ('unit = "h"', "grouping factors: g"),
        ("[paper]\nexact = true", "gaussian"),
        ("[paper]\nS = 1000000", "paper.S should be less"),
        ("[limits]\nlevels = 301", "300"),
        ('[levels]\nx = ["a", "a"]', "each listed once"),
        ('[levels]\nX = ["a", "b"]', "Did you mean 'x'"),
        ("oops", "not valid TOML"),
        ("deep = " + "[" * 5000, "not valid TOML"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals_name_the_file(extra, message):
    with pytest.raises(RvgalError, match=rf"^m\.toml.*{re.escape(message)}"):
        parse_model(SMALL + extra, "m.toml")


def test_a_config_map_mount(tmp_path):
    (tmp_path / "..2025_01").mkdir()
    (tmp_path / "..data").symlink_to("..2025_01")
    for name in ("a.toml", "b.toml"):
        (tmp_path / "..data" / name).write_text("\ufeff" + SMALL, encoding="utf-8")
        (tmp_path / name).symlink_to(f"..data/{name}")
    assert list(load_models(tmp_path)) == ["a", "b"]
    (tmp_path / "c.toml").write_text(SMALL + 'name = "a"')
    with pytest.raises(RvgalError, match="both define the model 'a'"):
        load_models(tmp_path)


def test_unreadable_files(tmp_path):
    with pytest.raises(RvgalError, match="holds no"):
        load_models(tmp_path)
    with pytest.raises(RvgalError, match="cannot read"):
        load_models(tmp_path / "m.toml")
    (tmp_path / "m.toml").write_text(SMALL, encoding="utf-16")
    with pytest.raises(RvgalError, match="UTF-8"):
        load_models(tmp_path)


def test_a_centred_prior_is_about_the_prediction():
    singles = {"Intercept": {"mean": 5, "sd": 2}, "x": {"mean": 0.1, "sd": 3}}
    spec = model(prior={"parameters": singles, "center": {"x": 2010}})
    prediction_and_slope = np.array([[1, 2010, 0, 0], [0, 1, 0, 0]])
    np.testing.assert_allclose(prediction_and_slope @ spec.prior_mean, [5, 0.1])
    np.testing.assert_allclose(prediction_and_slope @ spec.prior_covariance @ prediction_and_slope.T, np.diag([4, 9]))


def test_a_posterior_starts_the_next_study():
    spec = model(prior={"parameters": {"x": {"sd": 3}}, "center": {"x": 2010}})
    covariance = np.eye(4) + 0.25
    following = spec.with_prior(unconstrained_names(spec), np.arange(4.0), covariance)
    np.testing.assert_array_equal(following.prior_covariance, covariance)

    partly = following.with_prior(["x"], [7.0], [[0.5]])
    assert partly.prior_mean.tolist() == [0, 7, 2, 3]
    assert partly.prior_covariance[:2].tolist() == [[1.25, 0, 0.25, 0.25], [0, 0.5, 0, 0]]
    assert np.diag(model().with_prior(["x"], [7.0], [[0.5]]).prior_covariance).tolist() == [100, 0.5, 1, 4]
