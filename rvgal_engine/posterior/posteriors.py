"""A model's posteriors by name, their shards' counts, and the names of its levels."""

from dataclasses import dataclass, field

import numpy as np
import torch

from rvgal_engine.posterior.layout import build_estimator
from rvgal_model.columns import Ints
from rvgal_model.spec import ModelSpec


@dataclass
class Tally:
    """As documented in share.v1.avsc."""

    groups: int = 0
    rows: int = 0
    frozen_groups: int = 0
    frozen_rows: int = 0
    frozen_mean: list[float] = field(default_factory=list)
    frozen_variance: list[float] = field(default_factory=list)
    returned_groups: int = 0
    evicted_rows: int = 0
    digest: int = 0
    clock: float | None = None
    latest: list[float] = field(default_factory=list)
    effective_samples: float = 0.0


@dataclass
class Shard:
    """One partition's part of one posterior."""

    by: str
    partition: int
    posterior: int
    tally: Tally = field(default_factory=Tally)
    stuck: bool = False  # as its worker reports
    outdated: bool = False  # its terms are of another model file, and await a rebuild


class Posteriors:
    """Indexes here are the estimator's. `changed` and `unsaved` say what the next checkpoint must hold."""

    def __init__(self, spec: ModelSpec, device: torch.device) -> None:
        self.spec = spec
        self.estimator = build_estimator(spec, device)
        self.index: dict[str, int] = {}
        self.shards: list[Shard] = []
        self.shards_of: list[list[int]] = []
        self.levels: list[dict[float, str]] = [{} for _ in spec.design.crossed]
        self.inner_names: dict[int, dict[float, str]] = {}  # by the slot of their outer group
        self.changed: set[int] = set()
        self.unsaved: set[int] = set()
        self._unrefreshed: set[int] = set()
        self._shard_index: dict[tuple[str, int], int] = {}

    @property
    def parent(self) -> Ints:
        return self.estimator.shards.parent.numpy()

    @property
    def local(self) -> np.ndarray:
        return self.estimator.shards.local.numpy()

    def shards_for(self, places: list[tuple[str, int]]) -> Ints:
        """The shard of each (by, partition), made if need be."""
        new = [place for place in dict.fromkeys(places) if place not in self._shard_index]
        for by, partition in new:
            if by not in self.index:
                self.index[by] = len(self.shards_of)
                self.shards_of.append([])
            self._shard_index[by, partition] = len(self.shards)
            self.shards_of[self.index[by]].append(len(self.shards))
            self.shards.append(Shard(by, partition, self.index[by]))
        if new:
            self.estimator.add_shards([self.index[by] for by, _ in new])
        return np.array([self._shard_index[place] for place in places], np.int64)

    def tallies(self, posterior: int) -> list[Tally]:
        return [self.shards[shard].tally for shard in self.shards_of[posterior]]

    def mark(self, shards: list[int]) -> None:
        """Note that these shards' counts or terms have changed."""
        self.estimator.shards.rows.numpy()[shards] = [self.shards[shard].tally.rows for shard in shards]
        self.estimator.shards.groups.numpy()[shards] = [self.shards[shard].tally.groups for shard in shards]
        local = self.local
        self.unsaved.update(shard for shard in shards if local[shard])
        self._unrefreshed.update(self.shards[shard].posterior for shard in shards)

    def mark_posteriors(self, posteriors: list[int]) -> None:
        self.mark([shard for posterior in posteriors for shard in self.shards_of[posterior]])

    def refresh(self) -> None:
        if self._unrefreshed:
            self.estimator.refresh(torch.tensor(sorted(self._unrefreshed)))
            self.changed |= self._unrefreshed
            self._unrefreshed = set()

    def learn_levels(self, names: list[dict[float, str]]) -> None:
        """Add crossed levels. They are kept in order of code, so every worker lays them out alike."""
        if all(new.keys() <= known.keys() for new, known in zip(names, self.levels, strict=True)):
            return
        self.levels = [dict(sorted((known | new).items())) for new, known in zip(names, self.levels, strict=True)]
        self.estimator.grow(tuple(torch.tensor(list(known), dtype=torch.float64) for known in self.levels))
        self.mark(list(range(len(self.shards))))

    def clock(self, posterior: int) -> float | None:
        return max((tally.clock for tally in self.tallies(posterior) if tally.clock is not None), default=None)
