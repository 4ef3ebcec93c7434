"""Data sets with a reference posterior, and the orders in which their groups can arrive."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.references.expected import ONE_FACTOR, SEVERAL_FACTORS, Bounds
from rvgal import Model, Summary
from rvgal_model.spec import ModelSpec, load_model

ROOT = Path(__file__).parents[2]
BUNDLED = (ROOT / "rvgal/data/six-city", ROOT / "tests/cases/epilepsy", ROOT / "tests/cases/sleepstudy")
ORDERS = ("file", "shuffled", "by response", "by covariate")
GROUPS_AT_A_TIME = 5
# The paper draws 100 of each elsewhere, which is the default.
PAPER_DRAWS = {"six-city": 200, "polypharmacy": 200}


@dataclass(frozen=True)
class Case:
    spec: ModelSpec
    frame: pd.DataFrame
    reference: Mapping[str, Any]

    @classmethod
    def load(cls, folder: Path) -> "Case":
        spec = load_model(folder / "model.toml")
        labels = {column: str for factor in spec.design.factors for column in factor.columns}
        frame = pd.read_csv(folder / "data.csv", dtype=labels)
        return cls(spec, frame, json.loads((folder / "reference.json").read_text()))

    @property
    def bounds(self) -> Bounds:
        return ONE_FACTOR if len(self.spec.design.factors) == 1 else SEVERAL_FACTORS

    def paper(self, **settings: Any) -> ModelSpec:
        """The model under method paper, at the paper's settings unless others are given."""
        draws = PAPER_DRAWS.get(self.spec.name, 100)
        return self.spec.replace(method="paper", paper={"S": draws, "S_alpha": draws} | settings)

    def batches(self, order: str, size: int = GROUPS_AT_A_TIME, seed: int = 0) -> Iterator[pd.DataFrame]:
        """Whole groups, `size` at a time."""
        frame, design = self.frame, self.spec.design
        group = frame.groupby(list(design.unit.columns), sort=False).ngroup().to_numpy()
        means = frame[list(design.numeric_columns)].groupby(group).mean()
        covariates = [name for name in design.fixed_names if name in means]
        keys = {
            "file": means.index,
            "shuffled": np.random.RandomState(seed).permutation(len(means)),
            "by response": means[design.response_columns[0]],
            # The covariate that differs most between groups.
            "by covariate": means[max(covariates, key=lambda name: means[name].std() / frame[name].std())],
        }
        rank = np.argsort(np.asarray(keys[order]), kind="stable").argsort()[group]
        rows = rank.argsort(kind="stable")
        for _, batch in frame.iloc[rows].groupby(rank[rows] // size):
            yield batch


def load_cases(folder: Path | None) -> list[Case]:
    folders = sorted(path.parent for path in folder.glob("*/reference.json")) if folder else BUNDLED
    return [Case.load(each) for each in folders]


def feed(spec: ModelSpec, batches: Iterator[pd.DataFrame]) -> Summary:
    model = Model(spec, device="cpu")
    for batch in batches:
        model.update(batch)
    return model.summary()


def table_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table_head(*names: str) -> None:
    table_row(*names)
    table_row(*["---"] * len(names))
