"""Many posteriors of one model, each the prior plus the summed terms of its shards.

A shard is the part of a posterior's groups that one partition brings. Its rows are either here (`local`), or
on another worker, which reports the shard's terms and the anchor that they were computed under.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Batched, Steps, finish, without_autograd
from rvgal_kernels.core.gaussians import Normal, Quadratic, maximise, root_of
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.fit.anchor import SETTLED_ERROR, Anchor, compute_terms, expected_error
from rvgal_kernels.fit.crossed import collapse, level_precision, with_zeros
from rvgal_kernels.fit.held import bounded, cautious
from rvgal_kernels.fit.mode_search import safe_fraction
from rvgal_kernels.fit.problem import Problem
from rvgal_kernels.fit.settle import Settled, settle

# Workers judge each other more leniently than themselves, so that rounding cannot leave each waiting for the other.
REMOTE_SETTLED_ERROR = 1.5 * SETTLED_ERROR
# Revisits without new rows before giving up. One that fails to converge uses half of them.
MOST_REVISITS = 150
# A term this many times the posterior's precision rounds the others away, and taking it out does not restore them.
LARGEST_EXACT_CHANGE = 1e8


@dataclass(frozen=True)
class Status(Batched):
    trusted: Tensor  # [B]: the estimate is the undamped update
    stale: Tensor  # [B]: the local terms do not cover the local rows
    error: Tensor  # [B]: expected, of the local terms, in sds
    remote_error: Tensor  # [B]
    revisits: Tensor  # [B]: since the rows last changed
    apart: Tensor  # [B]: other workers' terms were computed too far away to be taken at their word
    news: Tensor  # [B]: counts changes to rows and to others' terms
    answered: Tensor  # [B]: that count when the last revisit began, if it was apart


@dataclass(frozen=True)
class Shards(Batched):
    parent: Tensor  # [S]
    local: Tensor  # [S]
    rows: Tensor  # [S]: kept rows
    groups: Tensor  # [S]: kept groups
    stale: Tensor  # [S]: a remote shard's terms are not yet of this structure and its rows


class Estimator:
    """`core` is the prior of the state without crossed effects; `phi_prior` that of crossed factors' covariances."""

    def __init__(self, structure: Structure, core: Quadratic, phi_prior: Normal | None) -> None:
        self.structure, self.core, self.phi_prior = structure, core, phi_prior
        none = torch.zeros(0, dtype=torch.int64)
        self.prior, self.estimate, self.anchor, self.status = self._new_posteriors(0)
        self.phi = None if phi_prior is None else phi_prior.take(none)
        self.joint: dict[int, tuple[Tensor, Tensor]] = {}
        self.shards = Shards(none, none.bool(), none.double(), none.double(), none.bool())
        self.terms = self.frozen = Quadratic.zeros(0, structure.size)
        self.remote_anchor = self.anchor
        self.shortened = 0

    def _new_posteriors(self, count: int) -> tuple[Quadratic, Normal, Anchor, Status]:
        prior = self.core.embed(torch.arange(self.structure.core_size), self.structure.size)
        if self.phi_prior is not None:
            levels = with_zeros(self.structure, level_precision(self.structure, self.phi_prior.mean)[0])
            prior = replace(prior, precision=prior.precision + levels)
        copies = torch.zeros(count, dtype=torch.int64)
        normal = Normal(prior.centre, prior.precision, root_of(prior.precision)[0]).take(copies)
        status = Status(
            copies.bool(),
            ~copies.bool(),
            copies.double(),
            copies.double(),
            copies,
            copies.bool(),
            copies + 1,
            copies + 0,
        )
        return prior.take(copies), normal, Anchor.at(normal, self.structure), status

    def add_shards(self, parents: list[int]) -> None:
        """Add empty remote shards, and any posteriors that they are the first to name."""
        if (missing := max(parents) + 1 - len(self.anchor)) > 0:
            prior, estimate, anchor, status = self._new_posteriors(missing)
            self.prior, self.estimate = self.prior.join(prior), self.estimate.join(estimate)
            self.anchor, self.status = self.anchor.join(anchor), self.status.join(status)
            if self.phi is not None and self.phi_prior is not None:
                self.phi = self.phi.join(self.phi_prior.take(torch.zeros(missing, dtype=torch.int64)))
        parent, no = torch.tensor(parents), torch.zeros(len(parents), dtype=torch.bool)
        self.shards = self.shards.join(Shards(parent, no, no.double(), no.double(), no))
        zeros = Quadratic.zeros(len(parents), self.structure.size)
        self.terms, self.frozen = self.terms.join(zeros), self.frozen.join(zeros)
        self.remote_anchor = self.remote_anchor.join(self.anchor.take(parent))

    def grow(self, levels: tuple[Tensor, ...]) -> None:
        """Make room for more crossed levels. Terms do not depend on them, but anchors must be found again."""
        old, self.structure = self.structure, replace(self.structure, levels=levels)
        positions, size = self.structure.positions_of(old.levels), self.structure.size
        self.terms, self.frozen = self.terms.embed(positions, size), self.frozen.embed(positions, size)
        self.prior, fresh, anchor, _ = self._new_posteriors(len(self.anchor))
        fresh.mean[:, positions] = self.estimate.mean
        self.estimate, self.anchor = fresh, replace(anchor, mean=fresh.mean, levels=self.anchor.levels)
        self.remote_anchor = self.anchor.take(self.shards.parent)
        self.shards = replace(self.shards, stale=self.shards.rows > 0)
        self.invalidate(torch.arange(len(self.anchor)))

    def invalidate(self, posteriors: Tensor) -> None:
        self.status.stale[posteriors] = True
        self._rows_changed(posteriors)

    def _rows_changed(self, posteriors: Tensor) -> None:
        self.status.revisits[posteriors] = 0
        self.status.news[posteriors] += 1

    def set_remote(self, shards: Tensor, terms: Quadratic, frozen: Quadratic, anchor: Anchor, stale: Tensor) -> None:
        self.terms, self.frozen = self.terms.put(shards, terms), self.frozen.put(shards, frozen)
        self.remote_anchor = self.remote_anchor.put(shards, anchor)
        self.shards.stale[shards] = stale
        self.status.news[self.shards.parent[shards]] += 1

    def take_over(self, shard: int) -> None:
        """Make a shard local. Its terms stay valid if its anchor can be the posterior's."""
        parent = self.shards.parent[shard, None]
        theirs, ours = self.remote_anchor.take(torch.tensor([shard])), self.anchor.take(parent)
        if not (self.shards.local & (self.shards.parent == parent) & (self.shards.rows > 0)).any():
            self.anchor = self.anchor.put(parent, theirs)
            self.status.stale[parent] = bool(self.shards.stale[shard])
        elif self.shards.rows[shard] and (self.shards.stale[shard] or not theirs.equals(ours)):
            self.invalidate(parent)
        self.shards.local[shard] = True
        self._rows_changed(parent)

    def hand_over(self, shards: Tensor) -> None:
        parent = self.shards.parent[shards]
        self.remote_anchor = self.remote_anchor.put(shards, self.anchor.take(parent))
        self.shards.stale[shards], self.shards.local[shards] = self.status.stale[parent], False

    def add(self, groups: Groups) -> None:
        """Add each group's term with its weight, +1 or -1. Stale posteriors wait for their revisit instead."""
        parent = self.shards.parent[groups.owner]
        self._rows_changed(parent)
        current = groups.take(~self.status.stale[parent] & (groups.count > 0))
        if len(current):
            change = self._terms(current)
            self.terms = change + self.terms
            variances = self.anchor.root.square().sum(-1)[self.shards.parent]
            size = (change.precision.diagonal(0, -2, -1).abs() * variances).amax(-1)
            self.invalidate(self.shards.parent[~(size < LARGEST_EXACT_CHANGE)])

    def freeze(self, groups: Groups) -> None:
        """Fold the groups' terms into their shards' constants; the caller also takes them out with `add`."""
        self.frozen = self._terms(groups) + self.frozen

    def _frozen(self, shards: Tensor) -> Quadratic:
        """Beside kept rows, which may move the posterior anywhere, a frozen term must not curve upwards."""
        frozen = self.frozen.take(shards)
        if not frozen.precision.any():
            return frozen
        return bounded(frozen, self.prior.precision[self.shards.parent[shards]]).where(
            self.shards.rows[shards] > 0, frozen
        )

    def _terms(self, groups: Groups) -> Quadratic:
        return finish(
            without_autograd(compute_terms(self.structure, groups, self.anchor, self.shards.parent))
        ).quadratic

    def _select(self, posteriors: Tensor) -> tuple[Tensor, Tensor]:
        """The shards of some posteriors, and which of those posteriors each belongs to."""
        place = torch.full((len(self.anchor),), -1)
        place[posteriors] = torch.arange(len(posteriors))
        shards = (place[self.shards.parent] >= 0).nonzero()[:, 0]
        return shards, place[self.shards.parent[shards]]

    def refresh(self, posteriors: Tensor) -> None:
        """Work out the estimates from the terms, and how far each is from settled."""
        shards, parent = self._select(posteriors)
        own, anchor, status = self.shards.take(shards), self.anchor.take(posteriors), self.status.take(posteriors)
        terms = self.terms.take(shards).where(own.rows > 0, Quadratic.zeros(len(shards), self.structure.size))
        here = torch.bincount(parent, own.rows * own.local, len(posteriors)) > 0
        likelihood = (terms + self._frozen(shards)).pool(parent, anchor.mean)
        self._collapse(posteriors, likelihood)
        estimate, trusted = maximise(likelihood, self.prior.take(posteriors))
        step = estimate.mean - anchor.mean
        fraction = torch.where(here, safe_fraction(self.structure, step), 1)
        estimate = replace(estimate, mean=estimate.mean - (1 - fraction[:, None]) * step)
        trusted &= fraction == 1

        error = torch.where(trusted & ~status.stale, expected_error(anchor.normal, anchor.bend, estimate), torch.inf)
        remote_error, apart = torch.zeros_like(error), torch.zeros_like(trusted)
        if (remote := ~own.local & (own.rows > 0)).any():
            theirs = self.remote_anchor.take(shards[remote])
            whole = estimate.take(parent[remote])
            errors, move = expected_error(theirs.normal, theirs.bend, whole), whole.distance(theirs.mean)
            apart[parent[remote][~trusted[parent[remote]] | ((move > 2) & (theirs.bend * move**2 > 1))]] = True
            errors[own.stale[remote] | ~trusted[parent[remote]]] = torch.inf
            remote_error.scatter_reduce_(0, parent[remote], errors, "amax")
        status = replace(status, trusted=trusted, stale=status.stale | ~here, apart=apart)
        status = replace(status, error=torch.where(here, error, 0), remote_error=remote_error)
        self.estimate, self.status = self.estimate.put(posteriors, estimate), self.status.put(posteriors, status)

    def _collapse(self, posteriors: Tensor, likelihood: Quadratic) -> None:
        if self.phi is None or self.phi_prior is None:
            return
        core = self.core.embed(torch.arange(self.structure.core_size), self.structure.size)
        for place, posterior in enumerate(posteriors[:, None]):
            own = likelihood.take(torch.tensor([place]))
            estimate, valid = maximise(own, self.prior.take(posterior))
            own = own.around(estimate.mean).where(valid, own)
            found = collapse(self.structure, own, core, self.phi_prior, self.phi.take(posterior))
            if (found.mean.sum() + found.covariance.sum()).isfinite():
                self.phi, self.prior = self.phi.put(posterior, found.phi), self.prior.put(posterior, found.prior)
                self.joint[int(posterior)] = found.mean, found.covariance

    def joint_posterior(self, posterior: int) -> tuple[Tensor, Tensor]:
        """The mean and covariance of the state, followed by the crossed factors' covariance parameters."""
        mean, root = self.estimate.mean[posterior], self.estimate.root[posterior]
        if self.phi is None:
            return mean, root @ root.T
        joint = self.joint.get(posterior)
        if joint and len(joint[0]) == len(mean) + self.phi.mean.shape[1] and self.status.trusted[posterior]:
            return joint
        covariance = torch.block_diag(root @ root.T, self.phi.covariance[posterior])
        return torch.cat([mean, self.phi.mean[posterior]]), covariance

    @property
    def stuck(self) -> Tensor:
        return (self.status.revisits >= MOST_REVISITS) & (self.status.error > SETTLED_ERROR)

    @property
    def settled(self) -> Tensor:
        return (self.status.error <= SETTLED_ERROR) & (self.status.remote_error <= REMOTE_SETTLED_ERROR)

    def due(self, error: float) -> Tensor:
        """The posteriors whose local terms are expected to be more than `error` sds out."""
        # With the others' terms far off, another revisit would only repeat the last: it is their turn.
        their_turn = self.status.apart & (self.status.news == self.status.answered)
        return ((self.status.error > error) & ~self.stuck & ~their_turn).nonzero()[:, 0]

    def revisit(self, posteriors: Tensor, groups: Groups) -> Steps[None]:
        """Settle some posteriors on a snapshot of the local groups. Their terms are replaced in the last step."""
        shards, parent = self._select(posteriors)
        place = torch.full((len(self.shards),), -1)
        place[shards] = torch.arange(len(shards))
        groups = replace(groups, owner=place[groups.owner])
        own, anchor, status = self.shards.take(shards), self.anchor.take(posteriors), self.status.take(posteriors)
        theirs, apart = self.terms.take(shards), status.apart[parent]
        if apart.any():
            theirs = cautious(theirs, self.prior.precision[own.parent], own.groups).where(apart, theirs)
        frozen = self._frozen(shards)
        held = frozen.where(own.local | (own.rows == 0), theirs + frozen).pool(parent, anchor.mean)
        share = torch.bincount(parent, own.rows * own.local) / torch.bincount(parent, own.rows)
        live = groups.take((groups.owner >= 0) & (groups.count > 0))
        problem = Problem(self.structure, live, parent, self.prior.take(posteriors), held, share.clamp_min(0.1))
        estimate = self.estimate.take(posteriors)
        # Stale terms leave out some rows, so their estimate is only a place to start a search.
        anchor = anchor.moved_to(estimate.where(status.trusted & status.stale, anchor.normal))
        near = status.trusted & ~status.stale & ~status.apart
        steps = without_autograd(settle(problem, anchor, estimate, near))
        return self._then_adopt(steps, posteriors, shards, torch.where(status.apart, status.news, -1))

    def _then_adopt(self, steps: Steps[Settled], posteriors: Tensor, shards: Tensor, answered: Tensor) -> Steps[None]:
        found = yield from steps
        self.terms = self.terms.put(shards, found.terms.where(self.shards.local[shards], self.terms.take(shards)))
        newer = self._select(posteriors)[0][len(shards) :]  # their groups are not in the snapshot
        newer = newer[self.shards.local[newer]]
        self.terms = self.terms.put(newer, Quadratic.zeros(len(newer), self.structure.size))
        self.anchor = self.anchor.put(posteriors, found.anchor)
        self.status.stale[posteriors], self.status.answered[posteriors] = False, answered
        self.status.revisits[posteriors] += torch.where(found.converged, 1, MOST_REVISITS // 2)
        self.shortened += found.shortened
