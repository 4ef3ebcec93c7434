"""Runs revisits a slice of time at a time, while rows keep arriving."""

import time
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from rvgal_engine.posterior.posteriors import Posteriors
from rvgal_engine.rows.row_store import RowStore
from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.fit.anchor import SETTLED_ERROR
from rvgal_model.columns import Ints


@dataclass
class Revisit:
    posteriors: Tensor
    snapshot: Groups
    structure: Structure
    steps: Steps[None]
    changed_slots: list[Ints] = field(default_factory=list)


class Revisits:
    def __init__(self, posteriors: Posteriors, store: RowStore) -> None:
        self.posteriors, self.store = posteriors, store
        self.completed, self.last_worked = 0, 0.0
        self._running: Revisit | None = None

    def note_change(self, slots: Ints) -> None:
        if self._running:
            self._running.changed_slots.append(slots)

    def cancel(self) -> None:
        self._running = None

    def due(self, error: float) -> bool:
        self.posteriors.refresh()
        return bool(len(self.posteriors.estimator.due(error)))

    def run(self, error: float, deadline: float = np.inf) -> None:
        """Work until no posterior is expected to be more than `error` sds out, or until the monotonic deadline."""
        estimator = self.posteriors.estimator
        while self.due(error) and time.monotonic() < deadline:
            self.last_worked = time.monotonic()
            if self._running is None or self._running.structure is not estimator.structure:
                chosen, snapshot = estimator.due(error), self.store.snapshot()
                steps = estimator.revisit(chosen, self.store.distinct())
                self._running = Revisit(chosen, snapshot, estimator.structure, steps)
            try:
                while time.monotonic() < deadline:
                    next(self._running.steps)
            except StopIteration:
                self._catch_up(self._running)
        if not self.due(SETTLED_ERROR):
            self.cancel()

    def _catch_up(self, revisit: Revisit) -> None:
        """The result is of the snapshot, so swap in the groups that have changed since."""
        estimator = self.posteriors.estimator
        if revisit.changed_slots:
            slots = np.unique(np.concatenate(revisit.changed_slots))
            then = revisit.snapshot.take(torch.from_numpy(slots[slots < len(revisit.snapshot)]))
            for groups in (replace(then, weight=-then.weight), self.store.view(slots)):
                estimator.add(groups.take(torch.isin(estimator.shards.parent[groups.owner], revisit.posteriors)))
        self.posteriors.mark_posteriors(revisit.posteriors.tolist())
        self.completed += 1
        self._running = None
