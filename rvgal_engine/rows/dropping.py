"""The ways in which rows leave a model, and what each leaves to be written down."""

import time
from uuid import uuid4

import numpy as np

from rvgal_engine.outcome import Outcome
from rvgal_engine.rows.batch import Hashes, distinct
from rvgal_engine.rows.condensed import Piece
from rvgal_engine.rows.remembered import IDS_A_CHUNK, Chunk, ended_keys
from rvgal_engine.rows.row_store import Contents
from rvgal_engine.snapshot.pieces import piece_writes
from rvgal_engine.state import State
from rvgal_model.columns import Ints
from rvgal_schemas.records.checkpoints import FROZEN
from rvgal_schemas.records.keys import FrozenKey


def note_dropped(state: State, groups: Ints, ids: Hashes, outcome: Outcome) -> None:
    """These records of these groups have no rows left."""
    names = map(state.groups.names.__getitem__, groups.tolist())
    outcome.dropped += zip(state.share_of(groups, "partition").tolist(), names, ids.tolist(), strict=True)


def drop_first(state: State, groups: Ints, count: Ints, outcome: Outcome) -> tuple[Contents, Ints, Hashes]:
    """Take each group's first rows from the store. Returns them, and the group and id of each record that ended."""
    rows, closes = state.store.drop_first(groups, count)
    ended = np.repeat(groups, count)[closes], rows.ids[closes]
    note_dropped(state, *ended, outcome)
    state.groups.note_dropped(groups, np.bincount(rows.member[closes], minlength=len(groups)))
    return rows, *ended


def set_pieces(state: State, group: int, pieces: dict[int, Piece], generation: int, outcome: Outcome) -> None:
    outcome.writes += piece_writes(state, group, state.condensed.pieces.get(group, {}), pieces, generation)
    state.condensed.put(group, pieces, generation)


def drop_condensed(state: State, groups: Ints, outcome: Outcome) -> None:
    for group in state.condensed.held(groups).tolist():
        set_pieces(state, group, {}, 0, outcome)
    state.stand_ins.undo(groups)


def forget_condensed(state: State, groups: Ints, outcome: Outcome) -> None:
    """Withdraw the groups' condensed rows, whose records may then be sent again."""
    if len(groups := state.condensed.held(groups)):
        keys = ended_keys(state.groups.table["name_hash"][groups], state.condensed.totals["generation"][groups])
        remember(state, keys, state.share_of(groups, "partition"), outcome)
        drop_condensed(state, groups, outcome)


def empty(state: State, groups: Ints) -> None:
    """From memory alone."""
    state.store.drop_first(groups, state.store.count[groups])
    for group in state.condensed.held(groups).tolist():
        state.condensed.put(group, {}, 0)
    state.stand_ins.undo(groups)


def remember(state: State, keys: Hashes, partitions: Ints, outcome: Outcome) -> None:
    """Add to the remembered ids, and forget the oldest beyond the limit."""
    spec, shares = state.spec, state.posteriors.shares
    for partition in distinct(partitions).tolist():
        own = distinct(keys[partitions == partition])
        for first in range(0, len(own), IDS_A_CHUNK):
            chunk = Chunk(f"{time.time_ns():020d}-{uuid4().hex}", partition, own[first : first + IDS_A_CHUNK])
            state.remembered.add(chunk)
            value = FROZEN.encode({"format": FROZEN.format, "hashes": chunk.hashes.astype("<u8").tobytes()})
            outcome.writes.append((partition, FrozenKey(spec.name, chunk.name), value))
    if (most := spec.limits.remembered_ids) is None:
        own = shares.table[shares["local"]]
        ids, rows = (
            len(state.remembered) + own["forgotten_ids"].sum(),
            (own["condensed_rows"] + own["frozen_rows"]).sum(),
        )
        most = int(spec.limits.remembered_rows * min(1, ids / max(rows, 1)))
    for chunk in state.remembered.trim(most):
        outcome.writes.append((chunk.partition, FrozenKey(spec.name, chunk.name), None))
        share = np.flatnonzero(shares["partition"] == chunk.partition)[:1]
        shares.count("forgotten_ids", share, len(chunk.hashes))
        state.posteriors.mark(share)
