"""One model's live state: apply a batch of records, then expire and freeze what is due."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import repeat

import numpy as np
import torch

from rvgal_consumer.state import admission, window
from rvgal_consumer.state.batch import Batch, Flags, Hashes, Rejection, hash_all, split_name
from rvgal_consumer.state.ledger import Ledger, record_hashes
from rvgal_consumer.state.merge import merge, overflowing, vanished
from rvgal_consumer.state.posteriors import Posteriors
from rvgal_consumer.state.revisits import Revisits
from rvgal_consumer.state.row_store import Contents, RowStore, as_groups
from rvgal_consumer.state.sequential import absorb_in_turn
from rvgal_kernels.anchor import SETTLED_ERROR
from rvgal_schemas.columns import Ints
from rvgal_schemas.model import ModelSpec

ROUGH_ERROR = 0.1
"""Sds of expected error beyond which a posterior is revisited before anything else is done."""

# Freezing a little more than needed spares a search for the oldest groups on every batch.
FREEZE_TO = 0.95


@dataclass
class Outcome:
    """What must be written down. Records are numbered by their batch's `origin`."""

    rejections: dict[int, Rejection] = field(default_factory=dict)
    kept: list[tuple[int, str, int]] = field(default_factory=list)  # record, group name, id hash
    dropped: list[tuple[int, str, int]] = field(default_factory=list)  # partition, group name, id hash
    frozen: list[tuple[int, Hashes]] = field(default_factory=list)  # partition, entries of the ledger
    late_rows: int = 0

    def reject(self, batch: Batch, refused: Flags, rejection: Rejection) -> None:
        for record in batch.origin[refused].tolist():
            self.rejections.setdefault(record, rejection)


class LiveModel:
    """The rows of the partitions in `owned`, and every posterior, other partitions' terms included."""

    def __init__(self, spec: ModelSpec, device: torch.device, owned: Iterable[int] = (0,)) -> None:
        self.spec, self.owned = spec, set(owned)
        self.posteriors = Posteriors(spec, device)
        self.store = RowStore(spec.design.width, spec.design.time)
        self.revisits = Revisits(self.posteriors, self.store)
        self.ledger = Ledger()
        self.inner_names: dict[int, dict[float, str]] = {}  # by slot

    def apply(self, batch: Batch) -> Outcome:
        outcome = Outcome()
        batch = self.admit(batch, outcome)
        if self.spec.method == "paper":
            absorb_in_turn(self, batch, outcome)
        else:
            self._merge(self._without_late(batch, outcome), outcome)
            self.expire(outcome)
            self._keep_within_limit(outcome)
        return outcome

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

    def shards_for(self, names: list[str], partitions: Ints) -> Ints:
        """The shards of these groups, which become local if their partition is owned."""
        if self.spec.by:
            values = [split_name(name)[0] for name in names]
            shards = self.posteriors.shards_for(list(zip(values, partitions.tolist(), strict=True)))
        else:
            distinct = np.flatnonzero(np.bincount(partitions))
            shards = self.posteriors.shards_for([("", each) for each in distinct.tolist()])[
                distinct.searchsorted(partitions)
            ]
        for shard in np.unique(shards[~self.posteriors.local[shards]]).tolist():
            if self.posteriors.shards[shard].partition in self.owned:
                self.posteriors.local[shard] = True
        return shards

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

    def _merge(self, batch: Batch, outcome: Outcome) -> None:
        batch, slots, opened = self._place(batch)
        if not len(batch):
            return
        touched, member = np.unique(slots, return_inverse=True)
        before, limit = self.store.read(touched), self.spec.limits.group_rows
        home = np.array([shard.partition for shard in self.posteriors.shards])[self.store.table["shard"][slots]]
        message = "This group's earlier rows came on another partition. Give all of a group's records the same key."
        outcome.reject(batch, refused := home != batch.partition, Rejection("wrong_partition", message))
        batch, member = batch.take(~refused), member[~refused]
        message = f"The group would pass {limit:,} rows. Set a window, or raise limits.group_rows."
        outcome.reject(
            batch, refused := overflowing(before, batch, member, limit), Rejection("group_too_large", message)
        )
        batch, member = batch.take(~refused), member[~refused]

        after, standing = merge(before, batch, member) if len(batch) else (before, np.zeros(0, bool))
        kept = batch.take(standing)
        outcome.kept += zip(kept.origin.tolist(), kept.names, kept.ids.tolist(), strict=True)
        if (batch.count == 0).any():
            self._note_dropped(before, after, outcome)
        returned = opened[self.ledger.holds(self.store.table["name_hash"][opened])]
        for shard in self.store.table["shard"][np.intersect1d(returned, touched[after.count > 0])].tolist():
            self.posteriors.shards[shard].tally.returned_groups += 1
        self._learn_names(kept, touched[member[standing]])
        self.store.touch(touched[member])
        self._replace(before, after)

    def load(self, batch: Batch) -> None:
        """Put back stored records. Their counts and terms are in the checkpoint, so those are left alone."""
        batch, slots, _ = self._place(batch)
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
                self.inner_names.setdefault(slot, {})[code] = names[code]

    def write(self, contents: Contents) -> None:
        self.store.write(contents)
        for slot in contents.slots[contents.count == 0].tolist() if self.inner_names else ():
            self.inner_names.pop(slot, None)

    def _replace(self, before: Contents, after: Contents, freezing: bool = False) -> None:
        """The one way that kept rows change: swap the groups' rows, their terms and their counts together."""
        slots, posteriors = before.slots, self.posteriors
        shards, old_digests = self.store.table["shard"][slots], self.store.table["digest"][slots]
        self.write(after)
        digests = self.store.table["digest"][slots]
        differs = (digests != old_digests) | (before.count != after.count)
        count, signs = np.concatenate([before.count, after.count]), np.repeat([-1.0, 1.0], len(slots))
        rows = np.concatenate([before.rows, after.rows]) if len(before.rows) else after.rows
        both = as_groups(rows, count.cumsum() - count, count * np.tile(differs, 2), np.tile(shards, 2), signs)
        posteriors.estimator.add(both)
        self.revisits.note_change(slots)

        distinct, which = np.unique(shards, return_inverse=True)
        sums = np.zeros((3, len(distinct)), np.int64)
        changes = (np.sign(after.count) - np.sign(before.count), after.count - before.count, digests - old_digests)
        for total, change in zip(sums, changes, strict=True):
            np.add.at(total, which, change.view(np.int64))
        for shard, (groups, kept_rows, digest) in zip(distinct.tolist(), sums.T.tolist(), strict=True):
            tally = posteriors.shards[shard].tally
            tally.groups, tally.rows = tally.groups + groups, tally.rows + kept_rows
            if freezing:
                tally.frozen_groups, tally.frozen_rows = tally.frozen_groups - groups, tally.frozen_rows - kept_rows
            else:
                tally.digest = (tally.digest + digest) % 2**64
            if not tally.rows:  # rounding must not outlive the rows
                posteriors.estimator.terms.gradient[shard] = posteriors.estimator.terms.precision[shard] = 0
        posteriors.mark(distinct.tolist())

    def _note_dropped(self, before: Contents, after: Contents, outcome: Outcome) -> None:
        slots, rows = vanished(before, after)
        for slot, shard, record in zip(
            slots.tolist(), self.store.table["shard"][slots].tolist(), before.ids[rows].tolist(), strict=True
        ):
            outcome.dropped.append((self.posteriors.shards[shard].partition, self.store.names[slot], record))

    def cutoffs(self) -> np.ndarray:
        """For each posterior, and last for one not yet known: rows at or before this time are out of the window."""
        clocks = [*map(self.posteriors.clock, range(len(self.posteriors.index))), None]
        return np.array([-np.inf if clock is None else clock - (self.spec.window or np.inf) for clock in clocks])

    def _without_late(self, batch: Batch, outcome: Outcome) -> Batch:
        """A wholly late record still replaces the one with its id, so it becomes a withdrawal."""
        if self.spec.window is None or not len(batch):
            return batch
        posterior = [self.posteriors.index.get(split_name(name)[0], -1) for name in batch.names]
        late = batch.rows[:, self.spec.design.time] <= np.repeat(self.cutoffs()[posterior], batch.count)
        count = np.bincount(batch.record_of_row[~late], minlength=len(batch))
        message = f"Every row's {self.spec.time!r} is already out of the window. Widen the window to count such rows."
        outcome.reject(batch, (count == 0) & (batch.count > 0), Rejection("late", message))
        outcome.late_rows += int(late.sum())
        return replace(batch, count=count, rows=batch.rows[~late])

    def expire(self, outcome: Outcome) -> None:
        """Advance the clocks, which other partitions' rows also move, and drop the rows that fall behind."""
        if (length := self.spec.window) is None:
            return
        posteriors, table = self.posteriors, self.store.table
        live, posterior = table["count"] > 0, posteriors.parent[table["shard"]]
        leading = np.flatnonzero(live & (table["latest"] >= self.cutoffs()[posterior] + (1 - window.LEAD) * length))
        leading = leading[np.lexsort((-table["latest"][leading], table["shard"][leading]))]
        shards, times = table["shard"][leading], table["latest"][leading]
        local = np.flatnonzero(posteriors.local).tolist()
        for shard, first, end in zip(
            local, shards.searchsorted(local), shards.searchsorted(local, "right"), strict=True
        ):
            latest = times[first:end][: window.WITNESSES].tolist()
            if latest != posteriors.shards[shard].tally.latest:
                posteriors.shards[shard].tally.latest = latest
                posteriors.mark([shard])
        for shard in local:
            own = posteriors.shards[shard]
            latest = [time for tally in posteriors.tallies(own.posterior) for time in tally.latest]
            if (clock := window.advance(posteriors.clock(own.posterior), latest, length)) != own.tally.clock:
                own.tally.clock = clock
                posteriors.mark([shard])

        cutoff = self.cutoffs()[posterior]
        if len(slots := np.flatnonzero(live & (table["earliest"] <= cutoff))):
            before = self.store.read(slots)
            after = before.keep(before.rows[:, self.spec.design.time] > np.repeat(cutoff[slots], before.count))
            self._note_dropped(before, after, outcome)
            self._replace(before, after)

    def _keep_within_limit(self, outcome: Outcome) -> None:
        """Freeze the least recently touched groups. A frozen row could never expire, so a window drops them."""
        limit, table = self.spec.limits.kept_rows, self.store.table
        if self.store.row_count <= limit:
            return
        oldest = np.flatnonzero(table["count"] > 0)
        oldest = oldest[table["touched"][oldest].argsort()]
        slots = oldest[: 1 + table["count"][oldest].cumsum().searchsorted(self.store.row_count - FREEZE_TO * limit)]
        before, shards = self.store.read(slots), table["shard"][slots]
        after = before.keep(np.zeros(len(before.rows), bool))
        self._note_dropped(before, after, outcome)
        if self.spec.window is None:
            self.revisits.run(ROUGH_ERROR / 2)  # a frozen term is never computed again
            self.posteriors.estimator.freeze(before.groups(shards))
            hashes = table["name_hash"][slots]
            entries = np.concatenate([hashes, record_hashes(np.repeat(hashes, before.count), before.ids)])
            self.note_frozen(entries, np.concatenate([shards, np.repeat(shards, before.count)]), outcome)
        else:
            for shard, count in zip(shards.tolist(), before.count.tolist(), strict=True):
                self.posteriors.shards[shard].tally.evicted_rows += count
        self._replace(before, after, freezing=self.spec.window is None)

    def note_frozen(self, entries: Hashes, shards: Ints, outcome: Outcome) -> None:
        partitions = np.array([shard.partition for shard in self.posteriors.shards])[shards]
        for partition in np.unique(partitions).tolist():
            own = np.unique(entries[partitions == partition])
            self.ledger.add(own, partition)
            outcome.frozen.append((partition, own))

    def release(self, partition: int) -> None:
        """Forget a partition's rows. Its terms stand until the next owner reports new ones."""
        self.owned.discard(partition)
        self.revisits.cancel()
        self.ledger.release(partition)
        shards = [index for index, shard in enumerate(self.posteriors.shards) if shard.partition == partition]
        slots = np.flatnonzero(np.isin(self.store.table["shard"], shards) & (self.store.table["count"] > 0))
        self.write(Contents(slots, 0 * slots, np.empty((0, self.spec.design.width)), np.empty(0, np.uint64)))
        local = [shard for shard in shards if self.posteriors.local[shard]]
        self.posteriors.estimator.hand_over(torch.tensor(local, dtype=torch.int64))
        self.posteriors.unsaved.difference_update(shards)
        self.posteriors.mark(shards)
