"""references/record_nuts.py made the figures."""

import json
from pathlib import Path

import pytest

import rvgal
from tests.support.cases import CASES

NUTS = json.loads((Path(__file__).parent / "references" / "nuts.json").read_text())


@pytest.mark.parametrize("case", NUTS)
def test_answers_match_the_same_sums_over_nuts_draws(case):
    summary = rvgal.Model(CASES[case].model).update(CASES[case].data).summary()
    for expression, wanted in NUTS[case].items():
        answer = summary.ask(expression)
        assert answer.probability == pytest.approx(wanted["probability"], abs=0.02), expression
        assert answer.mean == pytest.approx(wanted["mean"], abs=0.1 * wanted["sd"]), expression
        assert answer.sd == pytest.approx(wanted["sd"], rel=0.15), expression
