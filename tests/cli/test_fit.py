import math
from pathlib import Path

import pytest
import torch

import rvgal
from rvgal.cli.output import to_json
from tests.support import run_rvgal
from tests.support.cases import CASES, SLEEPSTUDY, gap
from tests.support.studies import invoke, new_model, strict_json, study

SLEEP = ("fit", SLEEPSTUDY.data, "--model", SLEEPSTUDY.model)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study().to_csv("study.csv", index=False)


def model_file(**settings):
    Path("study.toml").write_text(new_model(**settings).to_toml())
    return "--model", "study.toml"


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_bundled_cases_match_mcmc(case):
    summary = strict_json(invoke("fit", case.data, "--model", case.model, "--json").stdout)
    assert summary["settled"]
    case.assert_matches(summary)


def test_a_formula_on_standard_input_with_dropped_rows_counted_once():
    text = study().to_csv(index=False) + "g0,i0,0,1,6,NA,1\n"
    result = invoke("fit", "-", "--formula", "y ~ x + (1 | g)", "--family", "gaussian", "--json", input=text)
    assert strict_json(result.stdout)["observations"] == 180
    assert result.stderr == "Dropped 1 row with missing values (1 in 'x').\n"


def test_names_like_markup_stay_text():
    text = study().rename(columns={"x": "[red]x"}).to_csv(index=False)
    result = invoke("fit", "-", "--formula", "y ~ `[red]x` + (1 | g)", "--family", "gaussian", input=text)
    assert "[red]x" in result.stdout


@pytest.mark.parametrize(
    "settings", [{}, {"method": "paper"}, {"time": "visit", "window": 3}, {"limits": {"kept_rows": 50}}], ids=str
)
def test_saving_and_reporting_do_not_change_the_fit(settings):
    fit = ("fit", "study.csv", *model_file(**settings), "--json")
    plain, traced = (strict_json(invoke(*fit, *more).stdout) for more in ((), ("--save", "s", "--report", "r")))
    assert traced == plain
    assert gap(rvgal.Model.load("s").summary().to_dict(), traced) < 1e-6


def test_paper_repeats_for_one_seed():
    first, again, other = (invoke(*SLEEP, "--method", "paper", "--seed", seed, "--json").stdout for seed in (1, 1, 2))
    assert first == again != other


def test_by_prints_every_posterior():
    fit = ("fit", "study.csv", *model_file(by="site"))
    assert [each["by"] for each in strict_json(invoke(*fit, "--json").stdout)["posteriors"]] == ["1", "2"]
    assert invoke(*fit).stdout.count("sigma") == 2
    for more in (("--as-prior",), ("--report", "r.html")):
        assert "many posteriors" in invoke(*fit, *more, code=2).stderr


def test_as_prior_prints_a_model_file_that_starts_at_the_posterior(tmp_path):
    # A prior is Gaussian, so it can equal only a posterior that is not refined.
    Path("plain.toml").write_text(f"refine = false\n{SLEEPSTUDY.model.read_text()}")
    fit = (*SLEEP[:3], "plain.toml")
    (tmp_path / "next.toml").write_text(invoke(*fit, "--as-prior").stdout)
    assert gap(rvgal.Model("next.toml").summary().to_dict(), strict_json(invoke(*fit, "--json").stdout)) < 1e-6


@pytest.mark.parametrize(
    ("args", "code", "message"),
    [
        (("fit", "study.csv"), 2, "Give either --model"),
        (("fit", "absent.csv", *SLEEP[2:]), 1, "absent.csv"),
        (("fit", "study.csv", *SLEEP[2:]), 1, "reaction"),
        (("fit", "study.csv", "--formula", "y ~ x + (1 | g)", "--family", "gausian"), 1, "Did you mean 'gaussian'"),
        ((*SLEEP, "--seed", "1"), 2, "only with --method paper"),
        ((*SLEEP, "--as-prior", "--json"), 2, "Leave out --json"),
        ((*SLEEP, "--save", "absent/fit.rvgal"), 1, "its folder does not exist"),
        (("fit", "study.csv", *SLEEP[2:], "--report", "./study.csv"), 1, "would overwrite"),
        ((*SLEEP, "--device", "cuda"), 1, "no CUDA device. Use --device cpu"),
    ],
)
def test_mistakes_get_a_message(args, code, message, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    result = invoke(*args, code=code)
    assert message in result.stderr and not result.stdout


def test_a_file_with_no_complete_row_is_an_error():
    assert "No complete rows" in invoke("fit", "-", *model_file(), input="g,x,y\na,NA,1\n", code=1).stderr


def test_json_has_null_for_what_is_not_finite():
    assert to_json({"NaN": [math.nan, -math.inf, 0.1]}) == '{"NaN": [null, null, 0.1]}'


def test_a_fit_loads_no_library_that_it_does_not_use():
    case = Path(rvgal.__file__).parent / "data" / "six-city"
    variables = {"PYTHONPROFILEIMPORTTIME": "1"}
    done = run_rvgal("fit", case / "data.csv", "--model", case / "model.toml", env=variables)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "torch" in loaded and not loaded & {"confluent_kafka", "pandas", "scipy", "sympy", "jinja2", "fastapi"}
