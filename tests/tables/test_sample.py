import io
import sys

import pytest

from rvgal_tables import model_from_data, read_rows, read_sample, rereadable
from tests.support.producing import read_all


@pytest.mark.parametrize(
    ("values", "is_number"),
    [
        (["1,5", "2", "NA", "3"], True),
        (["TRUE", "false", "TRUE", "TRUE"], True),
        (["31/01/2024", "01/02/2024", "", "2024-03-01"], True),
        ([True, False, None, True], True),
        (["yes", "no", "no", "yes"], False),
        (["None", "Mild", "None", "Severe"], False),
        (["Jan", "Feb", "Mar", "Jan"], False),
        (["0", "1-5", "6-14", "15+"], False),
    ],
)
def test_a_predictors_kind(values, is_number):
    sample = read_sample({"x": values, "g": "a", "y": 1}, "y ~ x + (1 | g)", "gaussian").columns
    assert ("x" in sample.numbers, "x" in sample.labels) == (is_number, not is_number)


@pytest.mark.parametrize(
    ("response", "successes"),
    [(["Y", "n", "N"], [1, 0, 0]), (["F", "F", "M"], [0, 0, 1]), (["dead", "alive", "dead"], [1, 0, 1])],
)
def test_a_binary_response_in_words(response, successes):
    data = {"g": [1, 2, 3], "y": response}
    (chunk,) = read_rows(data, model_from_data(data, "y ~ 1 + (1 | g)", "bernoulli"))
    assert chunk.coded.matrix[:, 0].tolist() == successes


def test_declared_levels_can_differ_only_in_case():
    data = {"g": [1, 2, 3], "y": [1, 2, 4], "gene": ["AA", "Aa", "aa"]}
    spec = model_from_data(data, "y ~ gene + (1 | g)", "gaussian", levels={"gene": data["gene"]})
    assert read_all(data, spec)["gene"] == data["gene"]


def test_standard_input_serves_for_a_sample_and_then_in_full(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"g,x,y\na,2,1\nb,10,2\nb,2.0,4\na,2,3\n")))
    with rereadable("-") as data, pytest.warns(UserWarning, match=r"'2\.0' as '2'"):
        spec = model_from_data(data, "y ~ factor(x) + (1 | g)", "gaussian")
        assert read_all(data, spec) == {"x": ["2", "10", "2", "2"], "g": list("abba"), "y": [1, 2, 4, 3]}
    assert spec.levels == {"x": ("2", "10")}
