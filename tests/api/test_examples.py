import re
import runpy
from pathlib import Path

import pytest

from tests.support import environment
from tests.support.studies import invoke, work

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "error::rvgal.DataWarning")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_clinical_example_finds_the_drugs_effect():
    summary = runpy.run_path(ROOT / "examples" / "clinical.py")["model"].summary()
    assert summary["arm[drug]"].lower < -0.8 < summary["arm[drug]"].upper < 0
    assert (summary.groups, summary.warnings) == (299, [])
    assert "Compared with placebo, drug goes with" in Path("trial.html").read_text(encoding="utf-8")


def test_the_sensor_example_counts_every_reading_and_finds_the_pump():
    names = runpy.run_path(ROOT / "examples" / "sensor.py")
    summary = names["model"].summary()
    assert (summary.groups, summary.observations, summary.to_dict()["condensed_rows"] > 24_000) == (40, 28_800, True)
    assert names["load"].lower < 0.5 < names["load"].upper
    assert names["worst"]["group"] == "pump-13"


def test_the_manuals_code_runs(kafka, monkeypatch):
    for name, value in environment(kafka).items():
        monkeypatch.setenv(name, value)
    invoke("topics", "create")
    page, names = (ROOT / "docs" / "python.md").read_text(encoding="utf-8"), {}
    *before_worker, after_worker = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec("\n".join(before_worker), names)
    work(kafka, names["model"])
    exec(after_worker, names)
    assert names["copy"].summary()["week"].mean == pytest.approx(names["summary"]["week"].mean, abs=0.01)
