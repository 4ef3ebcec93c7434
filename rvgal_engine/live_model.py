"""One model in memory: batches of records in, a posterior out."""

from collections.abc import Iterable

import numpy as np
import torch

from rvgal_engine.methods import METHODS
from rvgal_engine.outcome import Outcome
from rvgal_engine.rows import admission, window
from rvgal_engine.rows.batch import Batch
from rvgal_engine.rows.dropping import empty
from rvgal_engine.state import State
from rvgal_kernels.tuning import SETTLED_ERROR
from rvgal_model.columns import Ints
from rvgal_model.spec import ModelSpec

__all__ = ["LiveModel", "Outcome"]


class LiveModel(State):
    def __init__(self, spec: ModelSpec, device: torch.device, owned: Iterable[int] = (0,)) -> None:
        super().__init__(spec, device, owned)
        self.method = METHODS[spec.method](self)

    def apply(self, batch: Batch) -> Outcome:
        outcome = Outcome()
        self.method.absorb(self.admit(batch, outcome), outcome)
        return outcome

    def admit(self, batch: Batch, outcome: Outcome) -> Batch:
        """The records that may be applied; the rest are noted in `outcome`. Changes no state."""
        self.posteriors.refresh()
        usable = np.ones(len(batch), bool)
        for refused, rejection in (*admission.refusals(self, batch), *self.method.refusals(batch)):
            outcome.reject(batch, refused, rejection)
            usable &= ~refused
        batch = batch.take(usable)
        for rule in (admission.beyond_posterior_limit, admission.beyond_level_limit):
            refused, rejection = rule(batch, self.posteriors)
            outcome.reject(batch, refused, rejection)
            batch = batch.take(~refused)
        outcome.reject(batch, *admission.partly_frozen(self, batch))
        return batch

    def expire(self, outcome: Outcome) -> None:
        """For when no batch has come, since other partitions' rows also move the clock."""
        window.expire(self, outcome)
        self.tend(self.edited, growing=True)
        self.commit()

    def settle(self) -> None:
        self.revisits.run(SETTLED_ERROR)

    def partitions_of(self, names: list[str]) -> Ints:
        """The partition that holds each group; -1 for one that is not held."""
        groups = self.groups.find(names)
        groups[groups >= 0] = self.share_of(groups[groups >= 0], "partition")
        return groups

    def release(self, partition: int) -> None:
        """Forget a partition's rows. Its terms stand until the next owner reports new ones."""
        self.owned.discard(partition)
        self.revisits.cancel()
        self.remembered.release(partition)
        live = self.live()
        empty(self, own := live[self.share_of(live, "partition") == partition])
        self.close(own)
        self.posteriors.hand_over(np.flatnonzero(self.posteriors.shares["partition"] == partition))
