"""What a model holds, and the one way in which it changes, which keeps rows, terms and counts in step.

Call `edit` on some groups, change their rows or stand-ins, and then `commit`.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from rvgal_engine.posterior.posteriors import Posteriors
from rvgal_engine.posterior.refinements import Refinements
from rvgal_engine.posterior.revisits import Revisits
from rvgal_engine.rows.batch import Flags, Hashes, distinct, mix, split_name
from rvgal_engine.rows.condensed import Condensed
from rvgal_engine.rows.groups import GroupTable
from rvgal_engine.rows.ragged import ROWS_AT_ONCE, grown
from rvgal_engine.rows.remembered import Remembered
from rvgal_engine.rows.row_store import RowStore, as_groups
from rvgal_engine.rows.stand_ins import StandIns
from rvgal_kernels.condense import Situation, condenser_for
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.tuning import BACKLOG_ERROR, STAND_IN_TOLERANCE
from rvgal_model.columns import Ints
from rvgal_model.spec import ModelSpec


class Edit(NamedTuple):
    groups: Ints
    counts: dict[str, np.ndarray]  # as they were
    rows: Groups | None  # likewise, unless no term is current


class State:
    """The groups of the partitions in `owned`, and every posterior, other partitions' terms included."""

    def __init__(self, spec: ModelSpec, device: torch.device, owned: Iterable[int] = (0,)) -> None:
        self.spec, self.owned, design = spec, set(owned), spec.design
        self.posteriors = Posteriors(spec, device)
        self.groups, self.remembered = GroupTable(), Remembered()
        order = design.process.column if design.process else None if spec.window is None else design.time
        self.store = RowStore(design.width, order, design.computed)
        condenser = condenser_for(self.posteriors.structure, design.width)
        self.condensed = Condensed(condenser.width)
        self.stand_ins = StandIns(condenser, self.store, self.condensed, spec.window is not None)
        self.revisits, self.refinements = Revisits(self.posteriors, self), Refinements(self.posteriors, self)
        self._errors, self._editing = np.zeros(0), np.zeros(0, bool)
        self._edits: list[Edit] = []

    def shares_for(self, names: list[str], partitions: Ints) -> Ints:
        """The shares of these groups, which become local if their partition is owned."""
        if self.spec.by:
            values = [split_name(name)[0] for name in names]
            shares = self.posteriors.shares_for(list(zip(values, partitions.tolist(), strict=True)))
        else:
            used = np.flatnonzero(np.bincount(partitions))
            shares = self.posteriors.shares_for([("", each) for each in used.tolist()])
            shares = shares[used.searchsorted(partitions)]
        self.posteriors.shares["local"][shares[np.isin(partitions, list(self.owned), kind="sort")]] = True
        return shares

    def open(self, names: list[str], partitions: Ints) -> Ints:
        groups, size = self.groups.open(names, self.shares_for(names, partitions)), len(self.groups.names)
        for table in (self.store, self.condensed, self.stand_ins):
            table.reserve(size)
        self._errors, self._editing = grown(self._errors, size), grown(self._editing, size)
        return groups

    def live(self) -> Ints:
        """The groups that have rows, kept or condensed."""
        return np.flatnonzero(self.store.count + self.condensed.totals["rows"])

    def share_of(self, groups: Ints, field: str) -> np.ndarray:
        values: np.ndarray = self.posteriors.shares[field][self.groups.table["share"][groups]]
        return values

    @property
    def kept_rows(self) -> int:
        shares = self.posteriors.shares
        return int((shares["rows"] - shares["condensed_rows"])[shares["local"]].sum())

    def counts(self, groups: Ints) -> dict[str, np.ndarray]:
        """What each group adds to its share's counts."""
        condensed = self.condensed.totals[groups]
        rows = self.store.count[groups] + condensed["rows"]
        named = condensed["pattern"] + self.groups.table["name_hash"][groups]
        digest, checksum = mix(self.store.patterns[groups].T + named) * (rows > 0)
        error = self._errors[groups] ** 2 * rows
        sums = {"groups": np.sign(rows), "rows": rows, "condensed_rows": condensed["rows"], "condensing_error": error}
        return sums | {"digest": digest, "checksum": checksum}

    def generations(self, groups: Ints, name_hashes: Hashes) -> Hashes:
        """Under which each group's condensed ids are remembered. A group that is not held is -1."""
        found, held = self.remembered.generations(name_hashes), np.flatnonzero(groups >= 0)
        held = held[self.condensed.totals["rows"][groups[held]] > 0]
        found[held] = self.condensed.totals["generation"][groups[held]]
        return found

    def working(self, groups: Ints) -> Groups:
        return self.stand_ins.working(groups, self.groups.table["share"][groups])

    def snapshot(self, posteriors: Ints) -> tuple[Groups, Groups]:
        """A share's groups with the same rows count as one of greater weight: short binary series have few patterns."""
        share, live = self.groups.table["share"], self.live()
        live = live[np.isin(self.share_of(live, "posterior"), posteriors)]
        index = torch.from_numpy(live)
        if self.stand_ins.sizes(live).any():
            chosen = self.working(live)
            return chosen.spread(index, len(share)), chosen
        everything = self.store.view(share.copy())
        # Patterns are sums, so they are mixed first: otherwise one more row could pass for another share.
        keys = mix(self.store.patterns[live, 0]) + share[live].astype(np.uint64)
        if len(distinct(some := keys[-ROWS_AT_ONCE:])) >= 0.8 * len(some):
            return everything, everything.take(index)
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        return everything, replace(everything.take(index[first]), weight=torch.from_numpy(counts).double())

    def edit(self, groups: Ints) -> None:
        """Note how these distinct groups stand, before they change."""
        if len(groups := groups[~self._editing[groups]]):
            self._editing[groups] = True
            stale = self.posteriors.status["stale"][self.share_of(groups, "posterior")].all()
            self._edits.append(Edit(groups, self.counts(groups), None if stale else self.working(groups)))

    @property
    def edited(self) -> Ints:
        return np.concatenate([np.zeros(0, np.int64), *(edit.groups for edit in self._edits)])

    def commit(self, freezing: bool = False) -> int:
        """Swap the edited groups' terms and counts. Returns how many earlier rows that took."""
        if not self._edits:
            return 0
        groups, edits, self._edits, shares = self.edited, self._edits, [], self.posteriors.shares
        before = {name: np.concatenate([edit.counts[name] for edit in edits]) for name in edits[0].counts}
        after, share = self.counts(groups), self.groups.table["share"][groups]
        # Where all of a share's groups change, nothing need be taken out, and no rounding is left behind. But terms
        # that were taken at the mean alone carry a correction for all the groups, which must stay.
        whole = np.bincount(share, before["groups"], len(shares)) == shares["groups"]
        whole &= self.posteriors.anchors.spread.numpy()[shares["posterior"]]
        touched = np.flatnonzero(np.bincount(share))
        shares.clear_terms(touched[whole[touched] & (shares["groups"][touched] > 0)])
        for name, value in after.items():
            if not (freezing and name == "digest"):
                shares.count(name, share, value - before[name])
        shares.count(
            "changes", share, np.maximum(np.abs(after["rows"] - before["rows"]), before["digest"] != after["digest"])
        )
        if freezing:
            shares.count("frozen_groups", share, before["groups"])
            shares.count("frozen_rows", share, before["rows"])

        old = [edit.rows for edit in edits if edit.rows is not None]
        if old:
            both = self.working(groups)
            for part in old:
                if len(part.rows) and len(part := part.take(torch.from_numpy(~whole)[part.owner] & part.is_filled)):
                    both = both.join(replace(part, weight=-part.weight))
            self.posteriors.add(both)
        shares.clear_terms(touched[shares["rows"][touched] == 0])
        self.posteriors.note_news(shares["posterior"][share[before["digest"] != after["digest"]]])
        self.posteriors.mark(touched)
        self.revisits.note_change(groups)
        self._editing[groups] = False
        if not after["rows"].all():
            self.close(groups[after["rows"] == 0])
        return sum(len(part.rows) for part in old)

    def close(self, groups: Ints) -> None:
        self._errors[groups] = 0
        self.stand_ins.close(groups)
        self.groups.close(groups)

    def situation(self, groups: Ints, with_rows: bool = True) -> Situation:
        self.posteriors.refresh()
        groups = groups if with_rows else groups[:0]
        rows = self.stand_ins.working(groups, self.share_of(groups, "posterior"))
        posteriors, shares = self.posteriors, self.posteriors.shares
        totals = torch.from_numpy(np.bincount(shares["posterior"], shares["rows"] + shares["frozen_rows"]))
        fineness = int(posteriors.anchors.rules.max())
        return Situation(posteriors.structure, rows, posteriors.estimates.state, totals, fineness)

    def has_estimate(self, groups: Ints) -> Flags:
        """Whether each group's posterior is near enough to its answer for a stand-in to be made there."""
        if not self.stand_ins.condenser.needs_estimate:
            return np.ones(len(groups), bool)
        self.posteriors.refresh()
        posteriors, shares = self.posteriors, self.posteriors.shares
        informed = np.bincount(shares["posterior"], shares["rows"] * ~shares["outdated"]) > 0
        near: Flags = informed & posteriors.estimates.trusted.numpy() & (posteriors.status["error"] <= BACKLOG_ERROR)
        return near.take(self.share_of(groups, "posterior"))

    def awaits_estimate(self) -> bool:
        """Whether most kept rows would have stand-ins if there were an estimate, so that every batch pays for them."""
        if not (self.stand_ins.condenser.needs_estimate and self.revisits.due(BACKLOG_ERROR)):
            return False
        count = self.store.count[live := self.live()]
        return bool(2 * count[self.stand_ins.due(live, growing=True)].sum() > count.sum())

    def tend(self, groups: Ints, growing: bool, counted: bool = False) -> None:
        """Measure the groups' stand-ins, rebuild those that have strayed, and extend those that rows have outgrown.

        With `counted`, their terms are those of stand-ins like the ones that this makes, and are left alone.
        """
        stand_ins, condenser = self.stand_ins, self.stand_ins.condenser
        groups = groups[stand_ins.due(groups, growing) | ((stand_ins.sizes(groups) > 0) & condenser.needs_estimate)]
        if not len(groups) or not len(groups := groups[self.has_estimate(groups)]):
            return
        situation, place = self.situation(groups, condenser.needs_estimate), np.arange(len(groups))
        errors, strayed = self._measure(groups, place, situation)
        due = stand_ins.due(groups, growing) | strayed
        self.edit(groups[due & (not counted)])
        stand_ins.undo(groups[strayed])
        due &= ~strayed | stand_ins.due(groups, growing=True)
        if due.any():
            stand_ins.extend(groups[due], place[due], situation)
            errors[due], strayed[due] = self._measure(groups[due], place[due], situation)
        if strayed.any():  # even new, as while a series' parameters are still very uncertain
            stand_ins.postpone(groups[strayed])
            errors[strayed] = self._measure(groups[strayed], place[strayed], situation)[0]
        self._note_errors(groups, errors.clip(max=1e6))

    def _measure(self, groups: Ints, place: Ints, situation: Situation) -> tuple[np.ndarray, Flags]:
        """The stand-ins' errors, and which are too large. Only what a cache adds to condensed rows' can be undone."""
        condenser = self.stand_ins.condenser
        errors = condenser.errors(self.stand_ins.read(groups, place), situation).numpy()
        strayed = self.stand_ins.cached(groups) & (errors > STAND_IN_TOLERANCE)
        if len(own := np.flatnonzero(strayed & (self.condensed.totals["rows"][groups] > 0))):
            least = condenser.errors(as_groups(*self.condensed.stand_ins(groups[own]), place[own]), situation).numpy()
            strayed[own] = errors[own] > STAND_IN_TOLERANCE + 2 * least
        return errors, strayed

    def _note_errors(self, groups: Ints, errors: np.ndarray) -> None:
        """They are part of an edited group's counts at its commit, and of the others' at once."""
        idle = groups[~self._editing[groups]]
        before = self.counts(idle)["condensing_error"]
        self._errors[groups] = errors
        share = self.groups.table["share"][idle]
        self.posteriors.shares.count("condensing_error", share, self.counts(idle)["condensing_error"] - before)

    def review(self, posteriors: Ints) -> None:
        live = self.live()
        self.tend(live[np.isin(self.share_of(live, "posterior"), posteriors)], growing=False)
        self.commit()
