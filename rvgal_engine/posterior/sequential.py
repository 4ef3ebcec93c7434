"""Method paper: each record is one whole group, absorbed in turn and frozen at once."""

import numpy as np
import torch

from rvgal_engine.holdings import Holdings, Outcome
from rvgal_engine.rows.batch import Batch, Rejection, hash_all
from rvgal_engine.rows.ledger import record_hashes
from rvgal_engine.rows.row_store import as_groups, digests
from rvgal_kernels.core.gaussians import Quadratic
from rvgal_kernels.fit import paper

RETURNED = Rejection(
    "frozen", "Method paper takes each group once, whole, and has had this one. Use method adaptive to add rows."
)
OVERFLOW = Rejection(
    "numerics", "The group's derivatives overflow under method paper. Rescale the columns, or use method adaptive."
)


def absorb_in_turn(model: Holdings, batch: Batch, outcome: Outcome) -> None:
    if not len(batch):
        return
    posteriors, given = model.posteriors, model.spec.paper
    settings = paper.PaperSettings(given.S, given.S_alpha, given.n_damp, given.K, given.seed, given.exact)
    shards, hashes = model.shards_for(batch.names, batch.partition), hash_all(batch.names)
    estimator, shard = posteriors.estimator, int(shards[0])
    tally, q = posteriors.shards[shard].tally, estimator.anchor.normal
    groups = as_groups(batch.rows, batch.count.cumsum() - batch.count, batch.count, 0 * shards)
    checksums = digests(model.store.patterns(batch.rows, batch.count), hashes).tolist()
    seen, absorbed = set(hashes[model.ledger.holds(hashes)].tolist()), np.zeros(len(batch), bool)
    for position, name_hash in enumerate(hashes.tolist()):
        if name_hash in seen:
            outcome.rejections[int(batch.origin[position])] = RETURNED
            continue
        try:
            q, info = paper.step(
                estimator.structure, settings, q, groups.take(torch.tensor([position])), tally.frozen_groups
            )
        except FloatingPointError:
            outcome.rejections[int(batch.origin[position])] = OVERFLOW
            continue
        seen.add(name_hash)
        absorbed[position] = True
        estimator.shortened += info.shortened
        tally.frozen_groups += 1
        tally.frozen_rows += int(batch.count[position])
        tally.digest = (tally.digest + checksums[position]) % 2**64
        tally.effective_samples += info.effective_samples

    # The anchor holds q itself, so that a restart resumes from the very same numbers.
    prior = estimator.prior.around(q.mean)
    estimator.anchor = estimator.anchor.moved_to(q)
    likelihood = Quadratic(q.mean, -prior.gradient, q.precision - prior.precision)
    estimator.frozen = estimator.frozen.put(torch.tensor([shard]), likelihood)
    entries = np.concatenate([hashes[absorbed], record_hashes(hashes, batch.ids)[absorbed]])
    model.note_frozen(entries, np.full(len(entries), shard), outcome)
    posteriors.mark([shard])
