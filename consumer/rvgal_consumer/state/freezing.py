"""The limit on kept rows."""

import numpy as np

from rvgal_consumer.state.holdings import Holdings, Outcome
from rvgal_consumer.state.ledger import record_hashes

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
        hashes = table["name_hash"][slots]
        entries = np.concatenate([hashes, record_hashes(np.repeat(hashes, before.count), before.ids)])
        model.note_frozen(entries, np.concatenate([shards, np.repeat(shards, before.count)]), outcome)
    else:
        for shard, count in zip(shards.tolist(), before.count.tolist(), strict=True):
            model.posteriors.shards[shard].tally.evicted_rows += count
    model.swap(before, after, freezing=model.spec.window is None)
