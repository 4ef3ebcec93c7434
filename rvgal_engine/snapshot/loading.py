"""Puts stored rows back into a model, and takes their partitions over."""

from collections import defaultdict

import numpy as np

from rvgal_engine.rows.batch import Batch, join_batches
from rvgal_engine.rows.placing import group_on, place_stored
from rvgal_engine.rows.remembered import Chunk
from rvgal_engine.rows.window import already_condensed, expired_rows
from rvgal_engine.snapshot.pieces import read_pieces
from rvgal_engine.state import State
from rvgal_model.columns import Ints
from rvgal_model.errors import RvgalError
from rvgal_model.labels import level_code
from rvgal_schemas.records.checkpoints import CONDENSED, FROZEN, read_stored
from rvgal_schemas.records.keys import FrozenKey, StateKey

LEAST_ROWS_AT_ONCE = 200_000
COUNTED = ("groups", "rows", "condensed_rows", "checksum")


class Loader:
    """Give it a partition's records in the order stored, tombstones included, after its shares have been folded."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._level_names: dict[str, dict[float, str]] = defaultdict(dict)
        self._pending: list[Batch] = []
        self._pending_size = 0
        self._pieces: dict[tuple[int, str], dict[str, bytes]] = defaultdict(dict)

    def add_rows(self, batch: Batch) -> None:
        """A tombstone has its group read whole, so batches wait until there are enough to repay that."""
        for factor in self._state.spec.design.crossed:
            self._level_names[factor.name] |= batch.level_names.get(factor.name, {})
        self._pending.append(batch)
        self._pending_size += len(batch) + len(batch.rows)
        if self._pending_size > max(LEAST_ROWS_AT_ONCE, self._state.store.count.sum() // 8):
            self._place_pending()

    def _place_pending(self) -> None:
        if self._pending:
            place_stored(self._state, join_batches(self._pending))
        self._pending, self._pending_size = [], 0

    def add_state(self, key: StateKey | FrozenKey, value: bytes | None, partition: int) -> None:
        if isinstance(key, FrozenKey) and value:
            hashes = np.frombuffer(read_stored(FROZEN, key, value)["hashes"], "<u8")
            self._state.remembered.add(Chunk(key.unique, partition, hashes))
        elif isinstance(key, FrozenKey):
            self._state.remembered.remove(key.unique, partition)
        elif value:
            self._pieces[partition, key.group][key.part] = value
        else:
            self._pieces[partition, key.group].pop(key.part, None)

    def finish(self, partitions: set[int], *, exact: bool = True) -> None:
        """Own the partitions, after comparing what was loaded with their shares.

        A reader of a running model sees the two at different moments, so it passes `exact=False` to go by the rows.
        """
        state, posteriors = self._state, self._state.posteriors
        self._place_pending()
        self._place_pieces()
        groups = state.groups.held()
        groups = groups[np.isin(state.share_of(groups, "partition"), list(partitions))]
        if state.spec.window is not None:  # a record stays stored until its last row has expired
            clock = np.where(state.share_of(groups, "outdated"), -np.inf, state.share_of(groups, "clock"))
            state.store.drop_first(*expired_rows(state, groups, clock - state.spec.window))
        state.store.drop_first(*already_condensed(state, groups))
        filled = state.store.count[groups] + state.condensed.totals["rows"][groups] > 0
        state.close(groups[~filled])
        groups, shares = groups[filled], np.flatnonzero(np.isin(posteriors.shares["partition"], list(partitions)))
        self._compare(groups, shares, exact)
        self._learn_levels(groups)
        posteriors.mark(shares)
        state.tend(groups, growing=True, counted=True)
        for share in shares.tolist():
            posteriors.take_over(share)
        state.owned |= partitions
        state.revisits.cancel()
        posteriors.mark(shares)

    def _place_pieces(self) -> None:
        state, groups = self._state, []
        for (partition, name), parts in self._pieces.items():
            records = [
                read_stored(CONDENSED, StateKey(state.spec.name, part, name), value) for part, value in parts.items()
            ]
            if pieces := read_pieces(records):
                if any(record["fingerprint"] != state.spec.fingerprint for record in records):
                    raise RvgalError(
                        f"The condensed rows of {state.spec.name!r} are of another model file. Put that one back."
                    )
                groups.append(group := group_on(state, name, partition, may_open=True))
                state.condensed.put(group, pieces, records[0]["generation"])
                if labels := {level_code(label): label for record in records for label in record["inner"]}:
                    state.groups.inner_names.setdefault(group, {}).update(labels)
        state.stand_ins.undo(np.array(groups, np.int64))

    def _compare(self, groups: Ints, shares: Ints, exact: bool) -> None:
        table = self._state.posteriors.shares.table
        found = np.zeros_like(table)
        for name, values in self._state.counts(groups).items():
            np.add.at(found[name], self._state.groups.table["share"][groups], values)
        for share in shares.tolist():
            stored, loaded = table[share], found[share]
            recount = not exact or (stored["outdated"] and stored["groups"] == loaded["groups"])
            stored["changes"] = loaded["rows"] * (not self._state.posteriors.shares.checks[share])
            if stored["unchecked"]:
                stored["checksum"], stored["unchecked"] = loaded["checksum"], False
            if recount:
                for name in COUNTED:
                    stored[name] = loaded[name]
                stored["stale"] = True
                if stored["outdated"]:
                    stored["clock"], stored["latest"], stored["outdated"] = -np.inf, -np.inf, False
                if not stored["frozen_groups"]:
                    stored["digest"] = loaded["digest"]
            elif any(stored[name] != loaded[name] for name in COUNTED):
                raise RvgalError(_mismatch(self._state.spec.name, stored, loaded))
        table["condensing_error"][shares] = 0  # it is measured again
        self._state.posteriors.shares.clear_terms(shares[table["rows"][shares] == 0])

    def _learn_levels(self, groups: Ints) -> None:
        """A rebuild may bring crossed levels that no checkpoint names."""
        state, crossed = self._state, self._state.spec.design.crossed
        if crossed:
            kept = state.store.read(groups).rows
            known = [
                levels | self._level_names[f.name] for f, levels in zip(crossed, state.posteriors.levels, strict=True)
            ]
            used = [np.unique(kept[:, factor.code]).tolist() for factor in crossed]
            state.posteriors.learn_levels(
                [{code: names[code] for code in codes} for names, codes in zip(known, used, strict=True)]
            )


def _mismatch(model: str, stored: np.void, loaded: np.void) -> str:
    holds = f"holds {loaded['rows']:,} rows of {model!r} in {loaded['groups']:,} groups"
    if (stored["rows"], stored["groups"]) == (loaded["rows"], loaded["groups"]):
        problem = f"{holds}, but not the ones that its checkpoint counted: their digest differs. It is an older copy"
    else:
        problem = (
            f"{holds}, but its checkpoint counts {stored['rows']:,} in {stored['groups']:,}. State has been deleted"
        )
    return (
        f"Partition {stored['partition']} of the groups topic {problem}, or this restore outlasted "
        "delete.retention.ms. Start the worker again; if they still differ, restore a backup, or produce the data "
        "again under a new model name."
    )
