import numpy as np
import pytest
from xxhash import xxh3_64_intdigest

from rvgal_model.columns import Columns
from rvgal_model.design.matrix import ONE, level_code
from rvgal_model.errors import RvgalError
from tests.support.models import model, table


def test_matrix_holds_each_column_once():
    design = model(
        "cbind(y, n - y) ~ arm * x + scale(z) + offset(log(t)) + offset(z) + (x | g)",
        "binomial",
        levels={"arm": ["placebo", "drug"]},
        scaling={"z": {"mean": 1, "sd": 2}},
        time="x",
    ).design
    coded = design.code(table(y=[1, 0], n=[4, 0], arm=["drug", "placebo"], x=[2, 3], z=[5, 1], t=[1, np.e]))
    assert design.fixed_names == ("Intercept", "arm[drug]", "x", "scale(z)", "arm[drug]:x")
    assert (design.trials, design.offset, design.fixed) == (1, 2, (ONE, 3, 4, 5, 6))
    assert (design.unit.term_columns, design.time, design.width) == ((ONE, 4), 4, 7)
    np.testing.assert_allclose(coded.matrix, [[1, 4, 5, 1, 2, 2, 2], [0, 0, 2, 0, 3, 0, 0]])
    assert coded.matrix.flags.c_contiguous
    assert not coded.problems


def test_arithmetic_has_the_usual_precedence():
    design = model("y ~ 0 + I(-x^2 + 12 / x / 2 - (x - 1)) + I(2^x^2) + (1 | g)").design
    assert design.code(table(y=[0], x=[3])).matrix.tolist() == [[0, -9, 512]]


def test_a_column_can_be_both_a_factor_and_a_number():
    design = model("y ~ factor(v) + (v | g)", levels={"v": [1, 2]}).design
    coded = design.code(Columns(2, {"y": np.zeros(2), "v": np.array([1.0, 2.0])}, {"v": ["1", "2"]}))
    assert design.fixed_names == ("Intercept", "v[2]")
    assert coded.matrix.tolist() == [[0, 0, 1], [0, 1, 2]]


def test_a_binary_response_can_have_levels():
    design = model("y ~ (1 | g)", "bernoulli", levels={"y": ["well", "ill"]}).design
    assert design.code(table(y=["ill", "well"])).matrix.tolist() == [[1], [0]]
    assert (design.binary_response, design.label_columns) == (None, ("y",))


def test_levels_of_inner_and_crossed_factors_are_coded_as_text():
    design = model("y ~ (1 | s/k) + (1 | item)").design
    coded = design.code(table(y=[0, 0], k=["007", "7"], item=["i", "i"]))
    assert design.label_columns == ("k", "item")
    assert coded.matrix[:, design.inner.code].tolist() == [xxh3_64_intdigest(b"007") >> 12, level_code("7")]
    assert coded.level_names == {
        "s:k": {level_code("007"): "007", level_code("7"): "7"},
        "item": {level_code("i"): "i"},
    }


def test_joined_group_labels_are_unambiguous():
    labels = model("y ~ (1 | a:b)").design.group_labels(table(a=["p", "p:q", "p", "p\\"], b=["q", "r", "q:r", "q:r"]))
    assert labels[0] == "p:q"
    assert len(set(labels)) == 4


def test_prediction_needs_no_response_or_time():
    design = model("cbind(y, n - y) ~ x + (1 | g)", "binomial", time="t").design
    assert design.code(table(x=[2]), response=False).matrix.tolist() == [[0, 1, 2, 0]]
    assert design.code(table(x=[2], n=[9]), response=False).matrix.tolist() == [[0, 9, 2, 0]]


@pytest.mark.parametrize(
    ("formula", "family", "column", "value", "message"),
    [
        ("y ~ x + (1 | g)", "gaussian", "x", np.nan, "NaN"),
        ("y ~ exp(x) + (1 | g)", "gaussian", "x", -np.inf, "infinite"),
        ("y ~ x + (1 | g)", "gaussian", "y", 7.7e15, "larger units"),
        ("y ~ I(x^3) + (1 | g)", "gaussian", "x", 7.7e7, "larger units"),
        ("y ~ log(x):z + (1 | g)", "gaussian", "x", -77, "logarithm"),
        ("log(y) ~ (1 | g)", "gaussian", "y", -77, "logarithm"),
        ("y ~ (1 | g)", "bernoulli", "y", 77, "0 or 1"),
        ("y ~ (1 | g)", "binomial", "y", 0.77, "cbind"),
        ("y ~ (1 | g)", "poisson", "y", 7.7, "whole number"),
        ("y ~ (1 | g)", "poisson", "y", -77, "whole number"),
        ("y ~ (1 | g)", "negative_binomial", "y", 7.7e9, "whole number"),
        ("cbind(y, x) ~ (1 | g)", "binomial", "x", -1, "failures are negative"),
        ("y ~ offset(x) + (1 | g)", "poisson", "x", 777, "offset(log(x))"),
        ("y ~ x + (1 | g)", "poisson", "x", 7.7e9, "prior"),
        ("y ~ (x | g)", "poisson", "x", 7.7e10, "prior"),
        ("y ~ arm + (1 | g)", "gaussian", "arm", "77", "[levels]"),
        ("y ~ (1 | g)", "gaussian", "g", "", "empty"),
        ("y ~ (1 | g/k)", "gaussian", "k", "7" * 257, "256"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_bad_value_spoils_only_its_row(formula, family, column, value, message):
    columns = {"y": [1] * 3, "x": [1] * 3, "z": [1] * 3, "arm": ["a"] * 3, "g": ["g"] * 3, "k": ["k"] * 3}
    columns[column][1] = value
    coded = model(formula, family, levels={"arm": ["a", "b"]} if "arm" in formula else {}).design.code(table(**columns))
    assert list(coded.problems) == [1]
    problem = coded.problems[1]
    assert problem.column == column
    assert message in problem.message
    assert repr(column) in problem.message
    assert "77" not in problem.message.replace(".", "")
    assert np.isfinite(coded.matrix).all()


def test_the_value_is_kept_apart_from_the_message():
    assert model(family="poisson").design.code(table(y=[2.5], x=[0])).problems[0].value == "2.5"


def test_no_rows():
    design = model("y ~ log(x) + (1 | g/k)", "poisson").design
    assert design.code(Columns(0, {"y": np.zeros(0), "x": np.zeros(0)}, {"k": []})).matrix.shape == (0, 3)


def test_missing_and_ragged_columns_are_refused():
    with pytest.raises(RvgalError, match="needs column 'x'"):
        model().design.code(table(y=[1]))
    with pytest.raises(RvgalError, match="'x' has 1 values for 2 rows"):
        model().design.code(table(y=[1, 2], x=[1]))
