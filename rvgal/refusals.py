"""A worker refuses records one by one. A caller in Python wants all of an update, or none of it."""

import numpy as np

from rvgal_engine.live_model import LiveModel, Outcome
from rvgal_engine.posterior.sequential import RETURNED
from rvgal_engine.rows.admission import group_too_large
from rvgal_engine.rows.batch import Batch, Rejection, hash_all
from rvgal_engine.rows.merge import overflowing


def foresee_refusals(model: LiveModel, batch: Batch) -> dict[int, Rejection]:
    """What applying the batch would refuse, by origin, short of overflow under method paper. Changes no state."""
    outcome = Outcome()
    model.admit(batch, outcome)
    if model.spec.method == "paper":
        outcome.reject(batch, model.ledger.holds(hash_all(batch.names)), RETURNED)
        return outcome.rejections
    if model.spec.window is not None:
        return outcome.rejections
    store, limit = model.store, model.spec.limits.group_rows
    most_added = len(batch.rows) if model.spec.row_id else batch.count.max()
    if store.longest + most_added > limit:
        places: dict[str, int] = {}
        member = np.array([places.setdefault(name, len(places)) for name in batch.names])
        refused = overflowing(store.read_named(list(places)), batch, member, limit)
        outcome.reject(batch, refused, group_too_large(limit))
    return outcome.rejections
