"""The accuracy benchmark's commands, and the brute-force reference that other tests rely on."""

import json
import shutil

import pytest
from click.testing import CliRunner

from benchmarks.accuracy.__main__ import main
from benchmarks.accuracy.cases import BUNDLED
from benchmarks.references import brute_force
from benchmarks.references.expected import stored_posterior
from benchmarks.references.scenarios import scenario


@pytest.mark.parametrize(("shift", "status"), [(0, 0), (0.3, 1)])
def test_the_table_fails_when_a_mean_is_out(tmp_path, shift, status):
    path = shutil.copytree(BUNDLED[2], tmp_path / "sleepstudy") / "reference.json"
    reference = json.loads(path.read_text())
    reference["parameters"][0]["mean"] += shift * reference["parameters"][0]["sd"]
    path.write_text(json.dumps(reference))
    result = CliRunner().invoke(main, ["--cases", str(tmp_path)], catch_exceptions=False)
    _, _, adaptive, paper = result.output.splitlines()
    assert (result.exit_code, adaptive.count("✗")) == (status, 4 * status)
    assert paper.startswith("| sleepstudy | paper |")


def test_coverage_lists_every_parameter():
    result = CliRunner().invoke(main, ["coverage", "--sets", "2"], catch_exceptions=False)
    assert sum(line.startswith(("| linear", "| logistic", "| poisson")) for line in result.output.splitlines()) == 16
    assert result.exit_code == 1  # of two data sets, no share can lie between 92% and 98%


def test_brute_force_agrees_with_nuts():
    found = scenario("binomial")
    nuts = {each["name"]: each for each in stored_posterior("binomial")["parameters"]}
    for each in brute_force.sample(found, found.spec())["parameters"]:
        wanted = nuts[each["name"]]
        assert each["mean"] == pytest.approx(wanted["mean"], abs=0.05 * wanted["sd"])
        assert each["sd"] == pytest.approx(wanted["sd"], rel=0.06)
