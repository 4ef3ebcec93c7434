"""The report of a further family."""

import pytest

import rvgal
from benchmarks.families.cases import Case


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (Case("ordinal"), ["odds of a higher y", "Cuts between levels", "cut[1|2]"]),
        (Case("gaussian", extras=("censored", "dispersion")), ["kind[c] goes with", "Effects on the noise", "~ kind"]),
    ],
    ids=["ordinal", "censored"],
)
def test_a_report_explains_the_family_and_draws_its_residuals(case, words, tmp_path):
    rvgal.Model(case.spec()).update(case.frame(20, 6)).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    fit = page[page.index('id="fit"') : page.index('id="diagnostics"')]
    assert (fit.count("<figure>"), "120 kept rows" in fit, "nan" in fit) == (4, True, False)
    assert [each for each in words if each not in page] == []
