"""Method paper: each record is one whole group, absorbed in turn and frozen at once."""

from collections.abc import Iterator

import numpy as np
import torch

from rvgal_engine.methods.base import Method
from rvgal_engine.outcome import Outcome
from rvgal_engine.results.diagnostics import Evidence, note, warning
from rvgal_engine.rows.admission import Refusal
from rvgal_engine.rows.batch import Batch, Rejection, hash_all, mix
from rvgal_engine.rows.dropping import remember
from rvgal_engine.rows.remembered import frozen_keys
from rvgal_engine.rows.row_store import as_groups
from rvgal_kernels.core.gaussians import Quadratic
from rvgal_kernels.fit import paper
from rvgal_schemas.records.outputs import Diagnostic

FEW_EFFECTIVE_SAMPLES = 10.0
NO_ROWS = Rejection("frozen", "Method paper keeps no rows, so it cannot withdraw any. Use method adaptive.")
RETURNED = Rejection(
    "frozen", "Method paper takes each group once, whole, and has had this one. Use method adaptive to add rows."
)
OVERFLOW = Rejection(
    "numerics", "The group's derivatives overflow under method paper. Rescale the columns, or use method adaptive."
)


class Paper(Method):
    def refusals(self, batch: Batch) -> Iterator[Refusal]:
        yield batch.count == 0, NO_ROWS
        yield self.state.remembered.holds(hash_all(batch.names)), RETURNED

    def absorb(self, batch: Batch, outcome: Outcome) -> None:
        if not len(batch):
            return
        state, posteriors = self.state, self.state.posteriors
        settings = paper.PaperSettings(**state.spec.paper.model_dump())
        shares, hashes = state.shares_for(batch.names, batch.partition), hash_all(batch.names)
        counts, q = posteriors.shares.table[shares[0]], posteriors.anchors.normal
        groups, seen, absorbed = as_groups(batch.rows, batch.count, 0 * shares), set(), np.zeros(len(batch), bool)
        for position, name_hash in enumerate(hashes.tolist()):
            if name_hash in seen:
                outcome.rejections[int(batch.origin[position])] = RETURNED
                continue
            try:
                group = groups.take(torch.tensor([position]))
                q, info = paper.step(posteriors.structure, settings, q, group, int(counts["frozen_groups"]))
            except FloatingPointError:
                outcome.rejections[int(batch.origin[position])] = OVERFLOW
                continue
            seen.add(name_hash)
            absorbed[position] = True
            posteriors.damped_steps += info.shortened
            counts["frozen_groups"] += 1
            counts["effective_samples"] += info.effective_samples
        digests = mix(state.store.patterns_of(batch.rows, batch.count)[:, 0] + hashes)
        posteriors.shares.count("digest", shares[absorbed], digests[absorbed])
        posteriors.shares.count("frozen_rows", shares[absorbed], batch.count[absorbed])
        # The anchor holds q itself, so that a restart resumes from the very same numbers.
        prior = posteriors.estimates.prior.around(q.mean)
        posteriors.anchors = posteriors.anchors.moved_to(q)
        likelihood = Quadratic(q.mean, -prior.gradient, q.precision - prior.precision)
        posteriors.shares.frozen = posteriors.shares.frozen.put(torch.from_numpy(shares[:1]), likelihood)
        keys = np.concatenate([hashes[absorbed], frozen_keys(hashes, batch.ids)[absorbed]])
        remember(state, keys, np.full(len(keys), batch.partition[0]), outcome)
        posteriors.mark(shares[:1])

    def findings(self, evidence: Evidence) -> Iterator[Diagnostic]:
        message = "Method paper makes one pass, and can be far out unless the groups came in random order."
        yield warning("single_pass", [], message)
        if not (settings := evidence.spec.paper).exact:
            size = evidence.effective_samples
            text = f"The importance sampler's effective sample size averages {size:.0f} of {settings.S_alpha}."
            if size < FEW_EFFECTIVE_SAMPLES:
                yield warning("effective_samples", [], f"{text} Raise S_alpha, or use method adaptive.")
            else:
                yield note("effective_samples", text)
