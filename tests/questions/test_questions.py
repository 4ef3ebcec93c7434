import math
import re
from pathlib import Path

import numpy as np
import pytest

import rvgal
from rvgal.live import Published
from rvgal_model.derive import commented_toml
from rvgal_model.questions import named, parse_questions
from rvgal_model.spec import parse_model
from rvgal_schemas.records.keys import QuestionsKey
from rvgal_schemas.records.questions import QUESTIONS
from tests.support.models import model
from tests.support.studies import invoke, new_model, publish, strict_json, study, work

NAMES = [
    "x",
    "x2",
    "arm[a b]",
    "arm[a b]:x",
    "log(x)",
    "`sigma`",
    "sigma",
    "sd(x|g)",
    "log(`body mass`)",
    "I(x > 2)",
    "e",
]
DRAW = np.array([[2.0, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31]])
DATA = study()


@pytest.mark.parametrize(
    ("expression", "left", "holds"),
    [
        ("`arm[a b]` + 12 * `arm[a b]:x` < 0", 89, 0),
        ("arm[a b]+12*arm[a b]:x>=x2^2", 89, 1),
        ("log(x) + log(x2) - exp(0)", 10 + math.log(3), None),
        ("`sigma` / sigma", 13 / 17, None),
        ("(sd(x|g) > 2e1 * x)", 19, 0),
        ("log(`body mass`) - I(x > 2) <-1e-3*e", -6, 1),
        ("0 < abs(-x) * pmin(x, 1)", 2, 1),
    ],
)
def test_what_an_expression_means(expression, left, holds):
    (question,) = parse_questions({"q": expression}, NAMES)
    values, truth = question.values(DRAW)
    assert (values[0], truth if truth is None else truth[0]) == (pytest.approx(left), holds)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("`arm[a c]` < 0", "Did you mean 'arm[a b]'"),
        ("arm[ab]:x < 0", "Did you mean 'arm[a b]:x'"),
        ("x:arm[a b] > 0", "Did you mean 'arm[a b]:x'"),
        ("sd(x|h) > 1", "Did you mean 'sd(x|g)'"),
        ("exp(sigm)", "Did you mean 'sigma'"),
        ("`#0` > 1", "not one of the model's parameters"),
        ("x = 0", "probability zero"),
        ("x == 0", "probability zero"),
        ("0 < x < 1", "at most one < or >"),
        ("(x > 0) * 2", "cannot be read"),
        ("scale(x)", "cannot be read"),
        ("x:x2", "not one of"),
        ("__import__('os').system('true')", "the question"),
        (" + 12 *  < 0", "single quotes"),
        ("1 < 2", "names no parameter"),
        ("x + " * 300 + "x", "1,000 characters"),
        ("-" * 900 + "x", "cannot be read"),
    ],
)
def test_mistakes_get_a_message(expression, message):
    with pytest.raises(rvgal.RvgalError, match=re.escape(message)):
        parse_questions({"q": expression}, NAMES)


def test_a_name_can_come_first():
    assert named(["a = x > 0", "x >= 1", "x=0"]) == {"a": "x > 0", "x >= 1": "x >= 1", "x=0": "x=0"}
    with pytest.raises(rvgal.RvgalError, match="probability zero"):
        parse_questions(named(["x = x2"]), NAMES)


def test_a_question_about_a_date_says_that_it_is_per_second():
    data = DATA.assign(when=[f"2024-03-0{visit + 1}" for visit in DATA.visit])
    model = rvgal.Model.from_formula("y ~ when + (1 | g)", "gaussian", data, questions={"rises": "when > 0.05"})
    assert "when (per day) is 86400 times that" in " ".join(str(model.update(data).summary()).split())
    with pytest.raises(rvgal.RvgalError, match="takes a date"):
        model.means(at={"when": 20240302})
    assert model.means(at={"when": np.datetime64("2024-03-02")})["means"][0]["at"] == {"when": "2024-03-02"}


def test_questions_are_kept_in_the_model_file_and_out_of_the_fingerprint():
    spec = model(questions={"rises": "`x` > 0"})
    assert spec.fingerprint == model().fingerprint and spec != model()
    assert parse_model(commented_toml(spec)).questions == parse_model(spec.to_toml()).questions == spec.questions
    with pytest.raises(rvgal.RvgalError, match="'rises' names 'xx'"):
        model(questions={"rises": "xx > 0"})


def test_fit_answers_and_a_saved_model_keeps_the_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("a.csv", index=False)
    Path("m.toml").write_text(new_model(questions={"steep": "x > 2"}).to_toml())
    fit = ("fit", "a.csv", "--model", "m.toml", "--ask", "twice = 2 * x", "--ask", "log(x - 2) < 0")
    found = strict_json(invoke(*fit, "--json", "--save", "m.rvgal").stdout)
    (steep, twice, undefined), x = found["questions"], found["parameters"][1]
    assert (steep["name"], twice["name"], "probability" in twice) == ("steep", "twice", False)
    assert steep["probability"] == pytest.approx(0.5 * math.erfc((2 - x["mean"]) / x["sd"] / 2**0.5), abs=0.02)
    assert (twice["q2.5"], twice["q97.5"]) == pytest.approx((2 * x["q2.5"], 2 * x["q97.5"]), abs=0.25 * x["sd"])
    assert (undefined["mean"], undefined["probability"]) == (None, None)
    printed = invoke(*fit).stdout
    assert printed.index("steep") < printed.index("Intercept") and "is undefined for some draws" in printed
    history = rvgal.Model.load("m.rvgal").summary().history
    assert len(history) > 20 and all(len(point["questions"]["x > 2"]) == 4 for point in history)
    invoke("report", "m.rvgal", "-o", "r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert page.index("x &gt; 2") < page.index("<h2>Summary") and page.count("<b>Probability</b>") == 1


def test_a_worker_takes_up_changed_questions_and_keeps_the_paths_of_the_others(kafka):
    invoke("topics", "create", kafka=kafka)
    publish(kafka, new_model(questions={"steep": "x > 2", "old": "sigma"}), DATA[:60])
    changed = new_model(questions={"renamed": "x > 2", "new": "exp(x)"})
    work(kafka, changed)
    shown = strict_json(invoke("show", "study", "--json", "--ask", "x > 0", kafka=kafka).stdout)
    assert [each["name"] for each in shown["questions"]] == ["renamed", "new", "x > 0"]
    publish(kafka, changed, DATA[60:])
    summary = rvgal.read_posterior("study", kafka=kafka)
    first, last = summary.history[0], summary.history[-1]
    assert (summary.observations, list(first["questions"]), list(last["questions"])) == (
        180,
        ["x > 2"],
        ["x > 2", "exp(x)"],
    )
    stored = QUESTIONS.decode(Published(kafka).latest[QuestionsKey("study", "")])
    assert stored["answers"] == [answer._asdict() for answer in summary.questions.values()]
    work(kafka, new_model())
    assert QUESTIONS.decode(Published(kafka).latest[QuestionsKey("study", "")])["answers"] == []
