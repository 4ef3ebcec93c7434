"""The bundled real data sets, and how posteriors are compared."""

import json
import math
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import rvgal


class Case(NamedTuple):
    folder: Path

    @property
    def data(self):
        return self.folder / "data.csv"

    @property
    def model(self):
        return self.folder / "model.toml"

    def frame(self):
        return pd.read_csv(self.data)

    def assert_matches(self, summary):
        """Hold a JSON summary against NUTS: means within 0.1 sd plus its sampling error, sds within 15%."""
        reference = json.loads((self.folder / "reference.json").read_text())
        assert summary["observations"] == reference["observations"]
        found = {each["name"]: each for each in summary["parameters"]}
        assert found.keys() == {each["name"] for each in reference["parameters"]}
        for wanted in reference["parameters"]:
            got = found[wanted["name"]]
            assert abs(got["mean"] - wanted["mean"]) / wanted["sd"] <= 0.1 + 2 / math.sqrt(wanted["ess"]), (got, wanted)
            assert 0.85 <= got["sd"] / wanted["sd"] <= 1.15, (got, wanted)


SIX_CITY = Case(Path(rvgal.__file__).parent / "data" / "six-city")
EPILEPSY = Case(Path(__file__).parents[1] / "cases" / "epilepsy")
SLEEPSTUDY = Case(Path(__file__).parents[1] / "cases" / "sleepstudy")
CASES = {case.folder.name: case for case in (SIX_CITY, EPILEPSY, SLEEPSTUDY)}


def gap(summary, other):
    """The largest difference between two JSON summaries' means or sds, in the second one's sds."""
    pairs = zip(summary["parameters"], other["parameters"], strict=True)
    return max(abs(a[key] - b[key]) / b["sd"] for a, b in pairs for key in ("mean", "sd"))
