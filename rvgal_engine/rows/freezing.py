"""Whole groups that no longer fit: their terms fold into a constant, and their rows are dropped."""

import numpy as np

from rvgal_engine.outcome import Outcome
from rvgal_engine.posterior.posteriors import Posteriors
from rvgal_engine.rows.dropping import drop_condensed, drop_first, remember
from rvgal_engine.rows.remembered import frozen_keys
from rvgal_engine.state import State
from rvgal_kernels.tuning import FREEZING_ERROR
from rvgal_model.columns import Ints


def freeze(state: State, groups: Ints, outcome: Outcome) -> None:
    """A frozen row could never expire, so under a window the groups leave early instead."""
    shares, table, for_good = state.posteriors.shares, state.groups.table, state.spec.window is None
    if for_good:
        state.revisits.run(FREEZING_ERROR)
        state.posteriors.freeze(state.working(groups))
        _note_anchors(state.posteriors, table["share"][groups])
    else:
        shares.count("evicted_rows", table["share"][groups], state.counts(groups)["rows"])
    state.edit(groups)
    _, record_groups, record_ids = drop_first(state, groups, state.store.count[groups], outcome)
    if for_good:
        keys = np.concatenate([table["name_hash"][groups], frozen_keys(table["name_hash"][record_groups], record_ids)])
        remember(state, keys, state.share_of(np.concatenate([groups, record_groups]), "partition"), outcome)
    drop_condensed(state, groups, outcome)
    state.commit(freezing=for_good)


def _note_anchors(posteriors: Posteriors, shares: Ints) -> None:
    """Keep the moments of the mixture of anchors under which each share's groups have frozen."""
    anchors, size = posteriors.anchors, posteriors.structure.core_size
    for share, count in zip(*np.unique(shares, return_counts=True), strict=True):
        own = posteriors.shares.table[share]
        mean = anchors.mean[own["posterior"], :size].numpy()
        variance = anchors.root[own["posterior"], :size].square().sum(-1).numpy()
        rest, gap = own["frozen_groups"] / (own["frozen_groups"] + count), own["frozen_mean"] - mean
        own["frozen_variance"] = (1 - rest) * variance + rest * (own["frozen_variance"] + (1 - rest) * gap**2)
        own["frozen_mean"] = mean + rest * gap


def frozen_error(posteriors: Posteriors, index: int) -> float:
    """Roughly how many sds the frozen terms put a posterior out, by having been computed elsewhere.

    A term errs by half its third derivative times the distance squared. In units of one group's information that
    derivative is about 1.4 for a log scale, and the errors of the groups add up.
    """
    own, size = posteriors.shares.table[posteriors.shares_of[index]], posteriors.structure.core_size
    if not len(own := own[own["frozen_variance"].any(1)]):
        return 0
    mean = posteriors.estimates.state.mean[index, :size].numpy()
    variance = posteriors.estimates.state.root[index, :size].square().sum(-1).numpy()
    squares = own["frozen_groups"] @ np.abs((own["frozen_mean"] - mean) ** 2 + own["frozen_variance"] - variance)
    return float(0.7 * np.nanmax(squares / variance) / posteriors.total(index, "groups", "frozen_groups") ** 1.5)
