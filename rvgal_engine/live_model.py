"""One model's live state: apply a batch of records, then expire and freeze what is due."""

from itertools import repeat

import numpy as np

from rvgal_engine.holdings import Holdings, Outcome
from rvgal_engine.posterior.sequential import absorb_in_turn
from rvgal_engine.rows import admission, window
from rvgal_engine.rows.batch import Batch, Rejection, hash_all
from rvgal_engine.rows.freezing import keep_within_limit
from rvgal_engine.rows.merge import merge, overflowing
from rvgal_kernels.fit.anchor import SETTLED_ERROR
from rvgal_model.columns import Ints

__all__ = ["ROUGH_ERROR", "LiveModel", "Outcome"]

ROUGH_ERROR = 0.1
"""Sds of expected error beyond which a posterior is revisited before anything else is done."""


class LiveModel(Holdings):
    def apply(self, batch: Batch) -> Outcome:
        outcome = Outcome()
        batch = self.admit(batch, outcome)
        if self.spec.method == "paper":
            absorb_in_turn(self, batch, outcome)
        else:
            self._merge(window.without_late(self, batch, outcome), outcome)
            self.expire(outcome)
            keep_within_limit(self, outcome)
        return outcome

    def expire(self, outcome: Outcome) -> None:
        window.expire(self, outcome)

    def settle(self) -> None:
        self.revisits.run(SETTLED_ERROR)

    def admit(self, batch: Batch, outcome: Outcome) -> Batch:
        """The records that may be applied; the rest are noted in `outcome`. Changes no state."""
        self.posteriors.refresh()
        usable = np.ones(len(batch), bool)
        for refused, rejection in admission.refusals(batch, self.posteriors, self.ledger):
            outcome.reject(batch, refused, rejection)
            usable &= ~refused
        batch = batch.take(usable)
        for rule in (admission.beyond_posterior_limit, admission.beyond_level_limit):
            refused, rejection = rule(batch, self.posteriors)
            outcome.reject(batch, refused, rejection)
            batch = batch.take(~refused)
        if self.ledger and batch.clears.any():
            message = (
                "Any kept rows of this group were withdrawn, but earlier ones are frozen: erased, yet still part "
                "of the posterior. To take them out, produce the other data again under a new model name."
            )
            outcome.reject(batch, batch.clears & self.ledger.holds(hash_all(batch.names)), Rejection("frozen", message))
        return batch

    def _place(self, batch: Batch) -> tuple[Batch, Ints, Ints]:
        """Find or open each record's slot. Returns the records that have one, their slots, and the new slots."""
        slot_of = self.store.slot_of
        slots = np.fromiter(map(slot_of.get, batch.names, repeat(-1)), np.int64, len(batch))
        backwards = np.flatnonzero((slots < 0) & (batch.count > 0))[::-1].tolist()
        opening = dict(zip(map(batch.names.__getitem__, backwards), backwards, strict=True))
        first = np.sort(np.fromiter(opening.values(), np.int64, len(opening)))
        names = list(map(batch.names.__getitem__, first.tolist()))
        opened = self.store.open(names, self.shards_for(names, batch.partition[first]))
        slots[first] = opened
        for position in np.flatnonzero(slots < 0).tolist():
            slots[position] = slot_of.get(batch.names[position], -1)
        return batch.take(slots >= 0), slots[slots >= 0], opened

    def _homes(self, slots: Ints) -> Ints:
        partitions = np.array([shard.partition for shard in self.posteriors.shards], np.int64)
        homes: Ints = partitions[self.store.table["shard"][slots]]
        return homes

    def _keep_apart(self, batch: Batch, slots: Ints, may_open: bool) -> Ints:
        """A record acts only on its own partition's rows. Returns the slots, with -1 where its group has none there.

        Two workers can each accept the same group on their own partitions. A restore must then hold both.
        """
        for position in np.flatnonzero(self._homes(slots) != batch.partition).tolist():
            name, partition = batch.names[position], batch.partition[position, None]
            others = np.array(self.store.namesakes.get(name, []), np.int64)
            if not len(own := others[self._homes(others) == partition]) and may_open and batch.count[position]:
                own = self.store.open([name], self.shards_for([name], partition))
            slots[position] = own[0] if len(own) else -1
        return slots

    def _merge(self, batch: Batch, outcome: Outcome) -> None:
        batch, slots, opened = self._place(batch)
        slots = self._keep_apart(batch, slots, may_open=False)
        message = "This group's earlier rows came on another partition. Give all of a group's records the same key."
        outcome.reject(batch, slots < 0, Rejection("wrong_partition", message))
        if not len(batch := batch.take(slots >= 0)):
            return
        touched, member = np.unique(slots[slots >= 0], return_inverse=True)
        before, limit = self.store.read(touched), self.spec.limits.group_rows
        if self.spec.window is None:  # a window makes room instead
            refused = overflowing(before, batch, member, limit)
            outcome.reject(batch, refused, admission.group_too_large(limit))
            batch, member = batch.take(~refused), member[~refused]

        after, standing = merge(before, batch, member) if len(batch) else (before, np.zeros(0, bool))
        kept = batch.take(standing)
        outcome.kept += zip(kept.origin.tolist(), kept.names, kept.ids.tolist(), strict=True)
        if (batch.count == 0).any():
            self.note_dropped(before, after, outcome)
        returned = opened[self.ledger.holds(self.store.table["name_hash"][opened])]
        for shard in self.store.table["shard"][np.intersect1d(returned, touched[after.count > 0])].tolist():
            self.posteriors.shards[shard].tally.returned_groups += 1
        self._learn_names(kept, touched[member[standing]])
        self.store.touch(touched[member])
        self.swap(before, after)
        outcome.earlier_rows += len(before.rows)

    def load(self, batch: Batch) -> None:
        """Put back stored records. Their counts and terms are in the checkpoint, so those are left alone."""
        batch, slots, _ = self._place(batch)
        slots = self._keep_apart(batch, slots, may_open=True)
        batch, slots = batch.take(slots >= 0), slots[slots >= 0]
        if len(batch):
            touched, member = np.unique(slots, return_inverse=True)
            after, standing = merge(self.store.read(touched), batch, member)
            self._learn_inner_names(batch.take(standing), slots[standing])
            self.store.touch(slots)
            self.write(after)

    def _learn_names(self, batch: Batch, slots: Ints) -> None:
        self._learn_inner_names(batch, slots)
        self.posteriors.learn_levels(
            [
                {code: batch.level_names[factor.name][code] for code in set(batch.rows[:, factor.code].tolist())}
                for factor in self.spec.design.crossed
            ]
        )

    def _learn_inner_names(self, batch: Batch, slots: Ints) -> None:
        if (inner := self.spec.design.inner) and len(batch.rows):
            names = batch.level_names[inner.name]
            pairs = zip(np.repeat(slots, batch.count).tolist(), batch.rows[:, inner.code].tolist(), strict=True)
            for slot, code in set(pairs):
                self.posteriors.inner_names.setdefault(slot, {})[code] = names[code]
