"""What a model holds, and the few operations that keep rows, terms and counts in step."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import torch

from rvgal_engine.posterior.posteriors import Posteriors
from rvgal_engine.posterior.revisits import Revisits
from rvgal_engine.rows.batch import Batch, Flags, Hashes, Rejection, split_name
from rvgal_engine.rows.ledger import Ledger
from rvgal_engine.rows.merge import vanished
from rvgal_engine.rows.row_store import Contents, RowStore, as_groups
from rvgal_model.columns import Ints
from rvgal_model.spec import ModelSpec


@dataclass
class Outcome:
    """What must be written down. Records are numbered by their batch's `origin`."""

    rejections: dict[int, Rejection] = field(default_factory=dict)
    kept: list[tuple[int, str, int]] = field(default_factory=list)  # record, group name, id hash
    dropped: list[tuple[int, str, int]] = field(default_factory=list)  # partition, group name, id hash
    frozen: list[tuple[int, Hashes]] = field(default_factory=list)  # partition, entries of the ledger
    late_rows: int = 0
    earlier_rows: int = 0  # of the groups touched, all of which had to be evaluated again

    def reject(self, batch: Batch, refused: Flags, rejection: Rejection) -> None:
        for record in batch.origin[refused].tolist():
            self.rejections.setdefault(record, rejection)


class Holdings:
    """The rows of the partitions in `owned`, and every posterior, other partitions' terms included."""

    def __init__(self, spec: ModelSpec, device: torch.device, owned: Iterable[int] = (0,)) -> None:
        self.spec, self.owned = spec, set(owned)
        self.posteriors = Posteriors(spec, device)
        self.store = RowStore(spec.design.width, spec.design.time)
        self.revisits = Revisits(self.posteriors, self.store)
        self.ledger = Ledger()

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

    def write(self, contents: Contents) -> None:
        self.store.write(contents)
        for slot in contents.slots[contents.count == 0].tolist() if self.posteriors.inner_names else ():
            self.posteriors.inner_names.pop(slot, None)

    def swap(self, before: Contents, after: Contents, freezing: bool = False) -> None:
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

    def note_dropped(self, before: Contents, after: Contents, outcome: Outcome) -> None:
        slots, rows = vanished(before, after)
        for slot, shard, record in zip(
            slots.tolist(), self.store.table["shard"][slots].tolist(), before.ids[rows].tolist(), strict=True
        ):
            outcome.dropped.append((self.posteriors.shards[shard].partition, self.store.names[slot], record))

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
