"""What users of lme4, brms and glmmTMB type."""

import re

import numpy as np
import pytest

from rvgal_model.errors import RvgalError
from rvgal_tables import model_from_data, read_rows
from tests.support.models import model

X = np.array([0.5, 2, 3, 7, 9, 12])
DATA = {"g": [1, 1, 2, 2, 3, 3], "x": X, "arm": list("abcabc"), "y": [1, 3, 2, 8, 5, 9]}
A, B, C = np.tile(np.eye(3), 2)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("I(x > 2) + (x<=7 & x!=2)", {"I(x > 2)": X > 2, "I(x <= 7 & x != 2)": [1, 0, 1, 1, 0, 0]}),
        ("I((x > 2) * (x - 2))", {"I((x > 2)*(x - 2))": np.maximum(X - 2, 0)}),
        ("pmax(x - 2, 0) + pmin(x, 7)", {"pmax(x - 2, 0)": np.maximum(X - 2, 0), "pmin(x, 7)": np.minimum(X, 7)}),
        ("abs(x - 3) + I(pi * x)", {"abs(x - 3)": abs(X - 3), "I(pi*x)": np.pi * X}),
        ("cos(2*pi*x/24)", {"cos(2*pi*x/24)": np.cos(np.pi * X / 12)}),
        ("cyclic(x, 24, 1)", {f"cyclic(x, 24, 1)[{f.__name__}1]": f(np.pi * X / 12) for f in (np.sin, np.cos)}),
        ("relevel(factor(arm), ref = 'c')", {"arm[a]": A, "arm[b]": B}),
        ('I(arm == "c") * x', {"arm[c]": C, "x": X, "arm[c]:x": C * X}),
    ],
)
def test_terms_give_these_columns(terms, columns):
    spec = model_from_data(DATA, f"y ~ {terms} + (1 | g)", "gaussian")
    assert spec.design.fixed_names[1:] == tuple(columns)
    assert pytest.approx(np.array(list(columns.values()), float)) == next(read_rows(DATA, spec)).coded.matrix[:, 1:].T


def test_relevel_overrules_the_model_files_order():
    spec = model('y ~ relevel(arm, "b") + (1 | g)', levels={"arm": ["a", "b", "c"]})
    assert spec.design.fixed_names == ("Intercept", "arm[a]", "arm[c]")


def test_a_comparison_can_be_a_binary_response():
    spec = model_from_data(DATA, "I(y >= 5) ~ x + (1 | g)", "bernoulli")
    assert next(read_rows(DATA, spec)).coded.matrix[:, 0].tolist() == [0, 0, 0, 1, 1, 1]


def test_an_undefined_comparison_is_not_false():
    with pytest.raises(RvgalError, match="row 1, column 'x'"):
        list(read_rows(DATA, model("y ~ I(log(x - 1) > 0) + (1 | g)")))


def test_a_date_is_compared_with_a_date_and_never_with_a_small_number():
    data = DATA | {"when": [f"2024-0{month}-01" for month in range(1, 7)]}
    spec = model_from_data(data, 'y ~ I(when >= "2024-03-01") + (1 | g)', "gaussian")
    assert next(read_rows(data, spec)).coded.matrix[:, 1].tolist() == [0, 0, 1, 1, 1, 1]
    for term, advice in (("I(when > 20240201)", "in quotes"), ("cyclic(when, 24)", '"day"')):
        with pytest.raises(RvgalError, match=advice):
            model_from_data(data, f"y ~ {term} + (1 | g)", "gaussian")


def test_a_column_called_pi_stays_a_column():
    spec = model_from_data(DATA | {"pi": X}, "y ~ log(pi) + (1 | g)", "gaussian")
    assert spec.design.predictor_columns == model("y ~ log(pi) + (1 | g)").design.predictor_columns == ("pi",)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ('y ~ s(x, bs = "cc") + (1 | g)', "ns(x, 4)"),
        ("y ~ splines::bs(x, 4) + (1 | g)", "ns(x, 4)"),
        ("y ~ ar(time = x, gr = g)", "ou(time | group)"),
        ("y ~ diag(x | g)", "(1 + x || group)"),
        ("y ~ (1 | gr(g))", "(1 | group)"),
        ("y ~ (x | p | g)", "write (x | group)"),
        ("y | trials(n) ~ (1 | g)", "cbind("),
        ("y | cens(c) ~ (1 | g)", "censored ="),
        ("y | weights(w) ~ (1 | g)", "weights ="),
        ("y ~ ifelse(x > 2, 1, 0) + (1 | g)", "I(x > 2)"),
        ("y ~ I(x**2) + (1 | g)", "I(x^2)"),
        ("y ~ I(a > 2 | b < 5) + (1 | g)", "pmax(a > 2, b < 5)"),
        ("y ~ relevel(x, 2) + (1 | g)", "in quotes"),
        ('I(y == "a") ~ (1 | g)', "[levels]"),
        ("y ~ ns(x) + (1 | g)", "is written ns(x, 4)"),
        ("y ~ ns(x, 2, df = 3) + (1 | g)", "is written ns(x, 4)"),
        ("y ~ poly(x, 2.5) + (1 | g)", "degree of 1 to 10"),
        ('y ~ cyclic(x, "month") + (1 | g)', "cyclic(hour, 24)"),
        ("y ~ log(poly(x, 2)) + (1 | g)", "where a number is needed"),
    ],
)
def test_other_spellings_are_answered_with_ours(formula, advice):
    with pytest.raises(RvgalError, match=re.escape(advice)):
        model(formula)
