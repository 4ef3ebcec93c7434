"""The limit on kept rows."""

import numpy as np

from rvgal_engine.holdings import Holdings, Outcome
from rvgal_engine.posterior.posteriors import Posteriors
from rvgal_engine.rows.ledger import record_hashes
from rvgal_model.columns import Ints

# Freezing a little more than needed spares a search for the oldest groups on every batch.
FREEZE_TO = 0.95
# Sds of expected error that are mended first, since a frozen term is never computed again.
FREEZING_ERROR = 0.05


def keep_within_limit(model: Holdings, outcome: Outcome) -> None:
    """Freeze the least recently touched groups. A frozen row could never expire, so a window drops them."""
    limit, table = model.spec.limits.kept_rows, model.store.table
    if model.store.row_count <= limit:
        return
    oldest = np.flatnonzero(table["count"] > 0)
    oldest = oldest[table["touched"][oldest].argsort()]
    slots = oldest[: 1 + table["count"][oldest].cumsum().searchsorted(model.store.row_count - FREEZE_TO * limit)]
    before, shards = model.store.read(slots), table["shard"][slots]
    after = before.keep(np.zeros(len(before.rows), bool))
    model.note_dropped(before, after, outcome)
    if model.spec.window is None:
        model.revisits.run(FREEZING_ERROR)
        model.posteriors.estimator.freeze(before.groups(shards))
        _note_anchors(model, shards)
        hashes = table["name_hash"][slots]
        entries = np.concatenate([hashes, record_hashes(np.repeat(hashes, before.count), before.ids)])
        model.note_frozen(entries, np.concatenate([shards, np.repeat(shards, before.count)]), outcome)
    else:
        for shard, count in zip(shards.tolist(), before.count.tolist(), strict=True):
            model.posteriors.shards[shard].tally.evicted_rows += count
    model.swap(before, after, freezing=model.spec.window is None)


def _note_anchors(model: Holdings, shards: Ints) -> None:
    """Keep the moments of the mixture of anchors under which each shard's groups have frozen."""
    anchor, size = model.posteriors.estimator.anchor, model.posteriors.estimator.structure.core_size
    for index, count in zip(*np.unique(shards, return_counts=True), strict=True):
        shard = model.posteriors.shards[index]
        tally, mean = shard.tally, anchor.mean[shard.posterior, :size].numpy()
        variance = anchor.root[shard.posterior, :size].square().sum(-1).numpy()
        if tally.frozen_mean:
            rest, gap = tally.frozen_groups / (tally.frozen_groups + count), tally.frozen_mean - mean
            variance = (1 - rest) * variance + rest * (tally.frozen_variance + (1 - rest) * gap**2)
            mean = mean + rest * gap
        tally.frozen_mean, tally.frozen_variance = mean.tolist(), variance.tolist()


def frozen_error(posteriors: Posteriors, index: int) -> float:
    """Roughly how many sds the frozen terms put a posterior out, by having been computed elsewhere.

    A term errs by half its third derivative times the distance squared. In units of one group's information that
    derivative is about 1.4 for a log scale, and the errors of the groups add up.
    """
    estimator, tallies = posteriors.estimator, posteriors.tallies(index)
    size = estimator.structure.core_size
    mean = estimator.estimate.mean[index, :size].numpy()
    variance = estimator.estimate.root[index, :size].square().sum(-1).numpy()
    squares = np.zeros(size)
    for tally in tallies:
        if tally.frozen_mean:
            squares += tally.frozen_groups * np.abs((tally.frozen_mean - mean) ** 2 + tally.frozen_variance - variance)
    groups = sum(tally.groups + tally.frozen_groups for tally in tallies)
    return float(0.7 * (squares / variance).max() / groups**1.5)
