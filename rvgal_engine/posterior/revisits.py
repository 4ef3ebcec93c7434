"""Runs revisits a slice of time at a time, while rows keep arriving."""

import time
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from rvgal_engine.posterior.posteriors import Posteriors, tensor
from rvgal_kernels.core.batched import Steps, without_autograd
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.fit.estimator import Hierarchy
from rvgal_kernels.fit.held import cautious
from rvgal_kernels.fit.likelihood import log_constants
from rvgal_kernels.fit.problem import Problem
from rvgal_kernels.fit.settle import Settled, settle
from rvgal_kernels.tuning import MOST_REVISITS, SETTLED_ERROR
from rvgal_model.columns import Ints


class Rows(Protocol):
    """The local groups, each with its share as its owner."""

    def snapshot(self, posteriors: Ints) -> tuple[Groups, Groups]:
        """Every group by its index, empty unless it is of these posteriors; and the distinct ones, weighted."""

    def working(self, groups: Ints) -> Groups: ...

    def review(self, posteriors: Ints) -> None:
        """These posteriors have moved."""


@dataclass
class Revisit:
    posteriors: Ints
    shares: Ints
    snapshot: Groups
    structure: Structure
    answered: Ints
    constants: Tensor  # by share: the part of the log-likelihood that terms leave out
    steps: Steps[Settled]
    changed_groups: list[Ints] = field(default_factory=list)


class Revisits:
    def __init__(self, posteriors: Posteriors, rows: Rows) -> None:
        self._posteriors, self._rows = posteriors, rows
        self.completed, self.last_worked = 0, 0.0
        self._running: Revisit | None = None

    def note_change(self, groups: Ints) -> None:
        if self._running:
            self._running.changed_groups.append(groups)

    def cancel(self) -> None:
        self._running = None

    def due(self, error: float) -> bool:
        return bool(len(self._posteriors.due(error)))

    def run(self, error: float, deadline: float = np.inf) -> None:
        """Work until no posterior is expected to be more than `error` sds out, or until the monotonic deadline."""
        while self.due(error) and time.monotonic() < deadline:
            self.last_worked = time.monotonic()
            if self._running is None or self._running.structure is not self._posteriors.structure:
                self._running = self._begin(self._posteriors.due(error))
            try:
                while time.monotonic() < deadline:
                    next(self._running.steps)
            except StopIteration as end:
                revisit, self._running = self._running, None
                self._adopt(revisit, end.value)
                self._rows.review(revisit.posteriors)
        if not self.due(SETTLED_ERROR):
            self.cancel()

    def _begin(self, chosen: Ints) -> Revisit:
        """Settle on a snapshot of the local groups, with frozen terms and other workers' held fixed."""
        posteriors, index = self._posteriors, torch.from_numpy(chosen)
        (shares, parent), status = posteriors.select(chosen), posteriors.status[chosen]
        own, anchor, estimates = (
            posteriors.shares.table[shares],
            posteriors.anchors.take(index),
            posteriors.estimates.take(index),
        )
        theirs, frozen = posteriors.shares.terms.take(tensor(shares)), posteriors.frozen_terms(shares)
        if (apart := tensor(status["apart"][parent])).any():
            theirs = cautious(theirs, estimates.prior.precision[parent], tensor(own["groups"])).where(apart, theirs)
        held = frozen.where(tensor(own["local"]), theirs + frozen).pool(tensor(parent), anchor.mean)
        fraction = np.bincount(parent, own["rows"] * own["local"]) / np.bincount(parent, own["rows"])
        snapshot, distinct = self._rows.snapshot(chosen)
        groups = replace(distinct, owner=torch.searchsorted(tensor(shares), distinct.owner))
        problem = Problem(
            posteriors.structure, groups, tensor(parent), estimates.prior, held, tensor(fraction.clip(0.1))
        )
        if posteriors.structure.crossed:
            problem = replace(problem, hierarchy=Hierarchy(problem.structure, posteriors.prior, estimates))
        # Stale terms leave out some rows, so their estimate is only a place to start a search.
        anchor = anchor.moved_to(estimates.state.where(estimates.trusted & tensor(status["stale"]), anchor.normal))
        near = estimates.trusted & tensor(~status["stale"] & ~status["apart"])
        steps = without_autograd(settle(problem, anchor, estimates.state, near))
        answered = np.where(status["apart"], status["news"], -1)
        constants = log_constants(posteriors.structure, groups, len(shares))
        return Revisit(chosen, shares, snapshot, posteriors.structure, answered, constants, steps)

    def _adopt(self, revisit: Revisit, found: Settled) -> None:
        posteriors, chosen, shares = self._posteriors, revisit.posteriors, self._posteriors.shares
        local, now = shares["local"][revisit.shares], posteriors.select(chosen)[0]
        shares.clear_terms(now[shares["local"][now]])  # newer shares' groups are not in the snapshot
        shares.terms = shares.terms.put(tensor(revisit.shares[local]), found.terms.take(tensor(local)))
        shares["value"][revisit.shares[local]] = (found.values + revisit.constants).numpy()[local]
        posteriors.anchors = posteriors.anchors.put(tensor(chosen), found.anchor)
        posteriors.status["stale"][chosen], posteriors.status["answered"][chosen] = False, revisit.answered
        posteriors.status["revisits"][chosen] += np.where(found.converged.numpy(), 1, MOST_REVISITS // 2)
        posteriors.damped_steps += found.shortened
        if revisit.changed_groups:  # the result is of the snapshot, so swap in what has changed since
            changed = np.unique(np.concatenate(revisit.changed_groups))
            then = revisit.snapshot.take(torch.from_numpy(changed[changed < len(revisit.snapshot)]))
            for groups in (replace(then, weight=-then.weight), self._rows.working(changed)):
                groups = groups.take(torch.isin(groups.owner, tensor(now)))
                posteriors.add(groups)
                posteriors.note_news(shares["posterior"][groups.owner.numpy()])
            shares.clear_terms(now[shares["rows"][now] == 0])
        posteriors.mark(now)
        self.completed += 1
