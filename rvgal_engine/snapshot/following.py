"""Keeps a read-only copy of a model in step with what its workers store."""

from dataclasses import replace

import numpy as np
import torch

from rvgal_engine.outcome import Outcome
from rvgal_engine.rows.batch import Batch, join_batches
from rvgal_engine.rows.dropping import drop_first
from rvgal_engine.rows.placing import group_on, place_stored
from rvgal_engine.rows.window import already_condensed, expired_rows
from rvgal_engine.snapshot.loading import Loader
from rvgal_engine.snapshot.shares import fold_shares
from rvgal_engine.state import State
from rvgal_model.columns import Floats, Ints
from rvgal_schemas.records.checkpoints import Share
from rvgal_schemas.records.keys import FrozenKey, StateKey

Record = tuple[int, str, int]  # a partition, a group's name and the hash of a record's id

REVIEW_DISTANCE = 1.0  # sds that a posterior may move before its idle groups' stand-ins are measured again
CROSSED_ROUNDS, CROSSED_TOLERANCE = 10, 0.002


class Follower(Loader):
    """Give it records in the order stored, for ever, and call `advance` before asking the state anything.

    The state owns no partition and never revisits. Its posteriors are the sums of the workers' shares, and its rows
    serve only to answer about their own groups.
    """

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._touched: set[tuple[int, str]] = set()  # groups, by partition and name
        self._new_pieces: set[tuple[int, str]] = set()
        self._gone: set[Record] = set()  # whose rows have been dropped ahead of their tombstone
        self._reviewed_at: dict[int, Floats] = {}

    def add_state(self, key: StateKey | FrozenKey, value: bytes | None, partition: int) -> None:
        if isinstance(key, StateKey):  # remembered ids matter only to whoever admits records
            super().add_state(key, value, partition)
            self._new_pieces.add((partition, key.group))

    def advance(self, shares: list[Share]) -> None:
        """Take in the records given so far, and the shares that are new since the last call."""
        state = self._state
        moved = self._fold(shares)
        expired = self._expire(state.live()) if shares else np.zeros(0, np.int64)
        self._place_pending()
        self._place_new_pieces()
        self._expire(groups := self._take_touched())
        if len((condensed := already_condensed(state, groups))[0]):
            self._drop_first(*condensed)
        groups = np.union1d(groups, expired)
        filled = state.counts(groups)["rows"] > 0
        state.close(groups[~filled])
        groups = groups[filled]
        if moved:
            live = state.live()
            groups = np.union1d(groups, live[np.isin(state.share_of(live, "posterior"), moved)])
        state.tend(groups, growing=True, counted=True)

    def _expire(self, groups: Ints) -> Ints:
        """A record stays stored until its last row has left the window, so the rest go by the workers' clocks."""
        if (window := self._state.spec.window) is None:
            return groups[:0]
        groups, count = expired_rows(self._state, groups, self._state.share_of(groups, "clock") - window)
        self._drop_first(groups, count)
        return groups

    def _take_touched(self) -> Ints:
        touched, self._touched = self._touched, set()
        groups = self._find(list(touched))
        return np.unique(groups[groups >= 0])

    def _find(self, places: list[tuple[int, str]]) -> Ints:
        """Each one's group, or -1."""
        state = self._state
        groups, partitions = state.groups.find([name for _, name in places]), np.array([at for at, _ in places])
        held = np.flatnonzero(groups >= 0)
        for position in held[state.share_of(groups[held], "partition") != partitions[held]].tolist():
            groups[position] = group_on(state, places[position][1], places[position][0], may_open=False)
        return groups

    def _place_pending(self) -> None:
        if not self._pending:
            return
        batch, self._pending, self._pending_size = join_batches(self._pending), [], 0
        self._touched.update(zip(batch.partition.tolist(), batch.names, strict=True))
        place_stored(self._state, self._without_oldest(batch) if self._gone or not batch.count.all() else batch)

    def _without_oldest(self, batch: Batch) -> Batch:
        """A tombstone has its group read whole. Most are for a group's oldest rows, and those need no search."""
        state = self._state
        records = list(zip(batch.partition.tolist(), batch.names, batch.ids.tolist(), strict=True))
        written = {record for record, count in zip(records, batch.count.tolist(), strict=True) if count}
        self._gone -= written
        withdrawn = set(records) - written
        if held := list(withdrawn - self._gone):
            groups = self._find([record[:2] for record in held])
            groups, tombstones = np.unique(groups[groups >= 0], return_counts=True)
            front = state.store.read(groups, 0, np.minimum(state.store.count[groups], 4 * tombstones + 16))
            places = zip(state.share_of(groups, "partition").tolist(), groups.tolist(), strict=True)
            owners = [(partition, state.groups.names[group]) for partition, group in places]
            rows = zip(front.member.tolist(), front.ids.tolist(), strict=True)
            stays = np.array([(*owners[member], record) not in withdrawn for member, record in rows], bool)
            count = front.count.copy()
            np.minimum.at(count, front.member[stays], front.position[stays])
            self._drop_first(groups[count > 0], count[count > 0])
        done = withdrawn & self._gone
        self._gone -= done
        return batch.take(np.array([record not in done for record in records], bool))

    def _drop_first(self, groups: Ints, count: Ints) -> None:
        drop_first(self._state, groups, count, outcome := Outcome())
        self._state.stand_ins.shift(groups, count, condensed=False)
        self._gone.update(outcome.dropped)

    def _place_new_pieces(self) -> None:
        state, places, self._new_pieces = self._state, list(self._new_pieces), set()
        groups = self._find(places)
        for group in groups[groups >= 0].tolist():
            state.condensed.put(group, {}, 0)
        state.stand_ins.undo(groups[groups >= 0])
        everything = self._pieces
        self._pieces = {place: everything[place] for place in places}
        self._place_pieces()
        self._pieces = everything
        for place in places:
            if not everything[place]:
                del everything[place]
        self._touched.update(places)

    def _fold(self, records: list[Share]) -> list[int]:
        """Returns the posteriors that have moved far since their stand-ins were last measured."""
        posteriors = self._state.posteriors
        fold_shares(self._state, records)
        # A new crossed level resets every posterior.
        values = posteriors.by_values if records and self._state.spec.design.crossed else {r["by"] for r in records}
        changed = np.array(sorted(posteriors.index[by] for by in values), np.int64)
        if not len(changed):
            return []
        self._adopt_anchors(changed)
        self._refresh(changed)
        size, moved = posteriors.structure.core_size, []
        means = posteriors.estimates.state.mean[changed, :size].numpy()
        sds = posteriors.estimates.state.root[changed, :size].square().sum(-1).sqrt().numpy()
        for index, mean, sd in zip(changed.tolist(), means, sds, strict=True):
            near = (np.abs(mean - self._reviewed_at.get(index, np.inf)) <= REVIEW_DISTANCE * sd).all()
            if not near and posteriors.estimates.trusted[index]:
                self._reviewed_at[index] = mean
                moved.append(index)
        return moved

    def _adopt_anchors(self, changed: Ints) -> None:
        """Take each posterior's anchor from its largest share, with the finest rules that any worker has needed."""
        posteriors = self._state.posteriors
        shares, parent = posteriors.select(changed)
        order = np.lexsort((-posteriors.shares["rows"][shares], parent))
        largest = shares[order[np.unique(parent[order], return_index=True)[1]]]
        theirs = posteriors.shares.anchors.take(torch.from_numpy(largest))
        rules = theirs.rules.numpy().copy()
        np.maximum.at(rules, parent, posteriors.shares.anchors.rules.numpy()[shares])
        adopted = replace(theirs, rules=torch.from_numpy(rules))
        posteriors.anchors = posteriors.anchors.put(torch.from_numpy(changed), adopted)

    def _refresh(self, changed: Ints) -> None:
        """With crossed factors, each refresh is one step of an iteration that a worker is already at the end of."""
        posteriors = self._state.posteriors
        for _ in range(CROSSED_ROUNDS if self._state.spec.design.crossed else 1):
            before = posteriors.estimates.mean[changed]
            posteriors.mark(posteriors.select(changed)[0])
            posteriors.refresh()
            after = posteriors.estimates.take(torch.from_numpy(changed))
            if ((after.mean - before).abs() <= CROSSED_TOLERANCE * after.covariance.diagonal(0, 1, 2).sqrt()).all():
                break
