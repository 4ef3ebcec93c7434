"""Where the kept rows' numeric predictors lie."""

import numpy as np

from rvgal_engine.live_model import LiveModel
from rvgal_model.design.spreads import Spread, add_spreads, decoders

MOST_ROWS, ROWS_AT_ONCE = 1_000_000, 200_000


def kept_spreads(model: LiveModel, index: int) -> dict[str, Spread]:
    """Of more than a million rows, those of evenly spaced groups."""
    live, decode = model.live(), decoders(model.spec.design)
    groups = live[(model.share_of(live, "posterior") == index) & (model.store.count[live] > 0)]
    groups = groups[:: 1 + int(model.store.count[groups].sum()) // (MOST_ROWS + 1)]
    piece = model.store.count[groups].cumsum() // ROWS_AT_ONCE
    spreads: dict[str, Spread] = {}
    for part in np.unique(piece) if decode else ():
        rows = model.store.read(groups[piece == part]).rows
        add_spreads(spreads, {name: Spread.of(values(rows)) for name, values in decode.items()})
    return spreads
