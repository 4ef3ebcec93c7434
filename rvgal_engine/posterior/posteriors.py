"""A model's posteriors, one for each value of `by`. Each is its prior plus the terms of its shares.

A share's rows are here, or on another worker, which reports its terms and the anchor that they were computed under.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rvgal_engine.posterior.importance import Gaussian, Refined
from rvgal_engine.posterior.layout import build_prior, build_structure
from rvgal_engine.posterior.shares import Shares
from rvgal_kernels.core.batched import finish, without_autograd
from rvgal_kernels.core.gaussians import Quadratic
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.fit import estimator
from rvgal_kernels.fit.anchor import Anchor, central_values, compute_terms, expected_error
from rvgal_kernels.fit.held import bounded
from rvgal_kernels.fit.likelihood import log_constants
from rvgal_kernels.tuning import LARGEST_EXACT_CHANGE, MOST_REVISITS, REMOTE_SETTLED_ERROR, SETTLED_ERROR, SMALL_EFFECT
from rvgal_model.columns import Floats, Ints
from rvgal_model.spec import ModelSpec

STATUS = np.dtype(
    [
        ("error", np.float64),  # expected, of the local terms, in sds
        ("remote_error", np.float64),
        ("revisits", np.int64),  # since the rows last changed
        ("news", np.int64),  # counts changes to rows and to others' terms
        ("answered", np.int64),  # that count when the last revisit began, if it was apart
        ("stale", np.bool_),  # the local terms do not cover the local rows
        ("apart", np.bool_),  # other workers' terms were computed too far away to be taken at their word
    ],
    align=True,
)


def tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array.copy())


class Posteriors:
    """`changed` posteriors and `unsaved` shares say what the next checkpoint must hold."""

    def __init__(self, spec: ModelSpec, device: torch.device) -> None:
        self.spec, self.structure = spec, build_structure(spec, device)
        self.prior = build_prior(spec, self.structure)
        self.estimates = estimator.initial(self.structure, self.prior, 0)
        self.anchors, self.status = Anchor.at(self.estimates.state, self.structure), np.zeros(0, STATUS)
        self.shares = Shares(self.structure.core_size, self.anchors)
        self.index: dict[str, int] = {}
        self.by_values: list[str] = []
        self.shares_of: list[list[int]] = []
        self.levels: list[dict[float, str]] = [{} for _ in spec.design.crossed]  # labels by code
        self.changed: set[int] = set()
        self.unsaved: set[int] = set()
        self.refined: dict[int, Refined] = {}
        self.unexamined: set[int] = set()  # may have work for `Refinements`
        self.damped_steps = 0
        self._unrefreshed: set[int] = set()

    def shares_for(self, places: list[tuple[str, int]]) -> Ints:
        """The share of each (by, partition), made if need be."""
        if new := [place for place in dict.fromkeys(places) if place not in self.shares.index]:
            self._add_posteriors([by for by in dict.fromkeys(by for by, _ in new) if by not in self.index])
            posteriors = [self.index[by] for by, _ in new]
            for offset, posterior in enumerate(posteriors):
                self.shares_of[posterior].append(len(self.shares) + offset)
            self.shares.add(new, posteriors, self.anchors.take(torch.tensor(posteriors)))
        return np.array([self.shares.index[place] for place in places], np.int64)

    def _add_posteriors(self, values: list[str]) -> None:
        if not values:
            return
        self.index |= {by: len(self.by_values) + offset for offset, by in enumerate(values)}
        self.by_values += values
        self.shares_of += [[] for _ in values]
        estimates, status = estimator.initial(self.structure, self.prior, len(values)), np.zeros(len(values), STATUS)
        status["stale"], status["news"] = True, 1
        self.estimates, self.status = (
            self.estimates.join(estimates),
            np.concatenate([self.status, status], dtype=STATUS),
        )
        self.anchors = self.anchors.join(Anchor.at(estimates.state, self.structure))

    def total(self, posterior: int, *fields: str) -> int:
        """The sum of some counts over a posterior's shares. Digests wrap around."""
        return (
            sum(self.shares.table[field].item(share) for field in fields for share in self.shares_of[posterior]) % 2**64
        )

    def condensing_error(self, posterior: int) -> float:
        """Expected, in sds: the root mean square over the rows."""
        squares = sum(self.shares["condensing_error"].item(share) for share in self.shares_of[posterior])
        return math.sqrt(max(squares, 0) / max(self.total(posterior, "rows", "frozen_rows"), 1))

    def marginal(self, posterior: int) -> Gaussian:
        """The Gaussian posterior of the model's parameters, without the crossed effects."""
        self.refresh()
        return Gaussian.of(self.structure, self.estimates, posterior)

    def clocks(self) -> np.ndarray:
        clocks = np.full(len(self.by_values), -np.inf)
        np.maximum.at(clocks, self.shares["posterior"], self.shares["clock"])
        return clocks

    def learn_levels(self, names: list[dict[float, str]]) -> None:
        """Add crossed levels, by code so that every worker lays them out alike. Anchors must be found again."""
        if all(new.keys() <= known.keys() for new, known in zip(names, self.levels, strict=True)):
            return
        self.levels = [dict(sorted((known | new).items())) for new, known in zip(names, self.levels, strict=True)]
        codes = tuple(torch.tensor(list(known), dtype=torch.float64) for known in self.levels)
        old, self.structure, shares = self.structure, replace(self.structure, levels=codes), self.shares
        positions, size = self.structure.positions_of(old.levels), self.structure.size
        fresh = estimator.initial(self.structure, self.prior, len(self.by_values))
        state = replace(fresh.state, mean=fresh.state.mean.index_copy(1, positions, self.estimates.state.mean))
        self.estimates = replace(fresh, state=state, phi=self.estimates.phi)
        self.anchors = replace(Anchor.at(state, self.structure), rules=self.anchors.rules)
        shares.terms, shares.frozen = shares.terms.embed(positions, size), shares.frozen.embed(positions, size)
        shares.anchors = self.anchors.take(tensor(shares["posterior"]))
        shares["stale"][:] = shares["rows"] > 0
        shares.requests.clear()
        shares.replies.clear()
        self.invalidate(np.arange(len(self.by_values)))
        self.mark(np.arange(len(shares)))

    def mark(self, shares: Ints) -> None:
        """Note that these shares' counts or terms have changed."""
        self.unsaved.update(shares[self.shares["local"][shares]].tolist())
        self._unrefreshed.update(self.shares["posterior"][shares].tolist())

    def invalidate(self, posteriors: Ints) -> None:
        self.status["stale"][posteriors] = True
        self.note_news(posteriors)

    def note_news(self, posteriors: Ints) -> None:
        self.status["revisits"][posteriors] = 0
        self.status["news"][posteriors] += 1

    def _with_terms(self, terms: Quadratic, field: str, groups: Groups, anchors: Anchor) -> tuple[Quadratic, Quadratic]:
        """The groups' terms by share, and their sum with `terms`, whose value `field` follows."""
        structure, parent = self.structure, tensor(self.shares["posterior"])
        found = finish(without_autograd(compute_terms(structure, groups, anchors, parent)))
        values = central_values(structure, anchors, parent, found) + log_constants(structure, groups, len(parent))
        self.shares[field][:] += (values + terms.value(found.quadratic.centre)).numpy()
        return found.quadratic, found.quadratic + terms

    def freeze(self, groups: Groups) -> None:
        """Where cubature's effect matters, and is only a correction to the kept terms, the groups take their part."""
        shares, own = self.shares, self.anchors
        spread = replace(own, spread=own.spread | (own.nonlinearity >= SMALL_EFFECT))
        shares.frozen = self._with_terms(shares.frozen, "frozen_value", groups, spread)[1]
        if len(moving := groups.take((spread.spread & ~own.spread)[tensor(shares["posterior"])][groups.owner])):
            for anchors, part in ((own, moving), (spread, replace(moving, weight=-moving.weight))):
                shares.terms = self._with_terms(shares.terms, "value", part, anchors)[1]

    def add(self, groups: Groups) -> None:
        """Add each group's term with its weight, +1 or -1. Stale posteriors wait for their revisit instead."""
        parent = self.shares["posterior"]
        current = groups.take(tensor(~self.status["stale"][parent])[groups.owner] & groups.is_filled)
        if len(current):
            change, self.shares.terms = self._with_terms(self.shares.terms, "value", current, self.anchors)
            variances = self.anchors.root.square().sum(-1)[tensor(parent)]
            size = (change.precision.diagonal(0, -2, -1).abs() * variances).amax(-1).numpy()
            self.invalidate(parent[~(size < LARGEST_EXACT_CHANGE)])

    def select(self, posteriors: Ints) -> tuple[Ints, Ints]:
        """The shares of some posteriors, and which of those posteriors each belongs to."""
        place = np.full(len(self.by_values), -1)
        place[posteriors] = np.arange(len(posteriors))
        parent = place[self.shares["posterior"]]
        return np.flatnonzero(parent >= 0), parent[parent >= 0]

    def frozen_terms(self, shares: Ints) -> Quadratic:
        """Beside kept rows, which may move the posterior anywhere, a frozen term must not curve upwards."""
        own, frozen = self.shares.table[shares], self.shares.frozen.take(torch.from_numpy(shares))
        if not own["frozen_groups"].any():
            return frozen
        prior = self.estimates.prior.precision[tensor(own["posterior"])]
        return bounded(frozen, prior).where(tensor(own["rows"] > 0), frozen)

    def likelihood(self, shares: Ints, centre: Tensor) -> Quadratic:
        """Some shares' kept and frozen terms as one, around `centre` [1, d]."""
        index = torch.from_numpy(shares)
        return (self.shares.terms.take(index) + self.frozen_terms(shares)).pool(0 * index, centre)

    def log_likelihood(self, shares: Ints, centre: Tensor) -> float:
        """What those terms say of it at `centre`."""
        own, value = self.shares.table[shares], self.shares.terms.take(torch.from_numpy(shares)).value(centre)
        if own["frozen_groups"].any():
            value = value + self.frozen_terms(shares).value(centre)
        return float((own["value"] + own["frozen_value"] + value.numpy()).sum())

    def worst(self, posterior: int, measure: str) -> Floats:
        """The most that was measured by the anchors of its kept rows' terms, here and elsewhere."""
        shares = [share for share in self.shares_of[posterior] if self.shares["rows"][share]]
        remote = [share for share in shares if not self.shares["local"][share]]
        here = getattr(self.anchors, measure).numpy()[posterior] * (len(remote) < len(shares))
        return np.asarray(np.maximum(here, getattr(self.shares.anchors, measure).numpy()[remote].max(0, initial=0)))

    def refresh(self) -> None:
        """Work out the estimates from the terms, and how far each is from settled."""
        if not self._unrefreshed:
            return
        posteriors = np.array(sorted(self._unrefreshed))
        self.changed |= self._unrefreshed
        self.unexamined |= self._unrefreshed
        self._unrefreshed = set()
        (shares, parent), index = self.select(posteriors), torch.from_numpy(posteriors)
        own, anchors = self.shares.table[shares], self.anchors.take(index)
        terms = self.shares.terms.take(torch.from_numpy(shares))
        if own["frozen_groups"].any():
            terms += self.frozen_terms(shares)
        here = np.bincount(parent, own["rows"] * own["local"], len(posteriors)) > 0
        likelihood = terms.pool(torch.from_numpy(parent), anchors.mean)
        found = estimator.update(self.structure, self.prior, self.estimates.take(index), likelihood, tensor(here))
        self.estimates = found if len(found) == len(self.estimates) else self.estimates.put(index, found)

        status, trusted = self.status[posteriors], found.trusted.numpy()
        error = expected_error(anchors.normal, anchors.nonlinearity, found.state).numpy()
        status["error"] = np.where(here, np.where(trusted & ~status["stale"], error, np.inf), 0)
        status["stale"] |= ~here
        status["remote_error"] = status["apart"] = 0
        if (remote := ~own["local"] & (own["rows"] > 0)).any():
            parent, theirs = parent[remote], self.shares.anchors.take(torch.from_numpy(shares[remote]))
            whole = found.state.take(torch.from_numpy(parent))
            errors, move = (
                expected_error(theirs.normal, theirs.nonlinearity, whole).numpy(),
                whole.distance(theirs.mean),
            )
            far = ((move > 2) & (theirs.nonlinearity * move**2 > 1)).numpy()
            status["apart"][parent[~trusted[parent] | far]] = True
            np.maximum.at(
                status["remote_error"], parent, np.where(own["stale"][remote] | ~trusted[parent], np.inf, errors)
            )
        self.status[posteriors] = status

    @property
    def stuck(self) -> np.ndarray:
        stuck: np.ndarray = (self.status["revisits"] >= MOST_REVISITS) & (self.status["error"] > SETTLED_ERROR)
        return stuck

    def is_stuck(self, posterior: int) -> bool:
        """Here or on another worker."""
        own, status = self.shares.table[self.shares_of[posterior]], self.status[posterior]
        here = status["revisits"] >= MOST_REVISITS and status["error"] > SETTLED_ERROR
        return bool(here or (own["stuck"] & ~own["local"]).any())

    @property
    def settled(self) -> np.ndarray:
        settled: np.ndarray = (self.status["error"] <= SETTLED_ERROR) & (
            self.status["remote_error"] <= REMOTE_SETTLED_ERROR
        )
        return settled

    def due(self, error: float) -> Ints:
        """The posteriors whose local terms are expected to be more than `error` sds out."""
        self.refresh()
        # With the others' terms far off, another revisit would only repeat the last: it is their turn.
        their_turn = self.status["apart"] & (self.status["news"] == self.status["answered"])
        return np.flatnonzero((self.status["error"] > error) & ~self.stuck & ~their_turn)

    def take_over(self, share: int) -> None:
        """Make a share local. Its terms stay valid if its anchor can be the posterior's."""
        own, posterior = self.shares.table[share], self.shares["posterior"][share, None]
        theirs, others = (
            self.shares.anchors.take(torch.tensor([share])),
            self.shares.table[self.shares_of[posterior[0]]],
        )
        if not (others["local"] & (others["rows"] > 0)).any():
            self.anchors = self.anchors.put(tensor(posterior), theirs)
            self.status["stale"][posterior] = own["stale"]
        elif own["rows"] and (own["stale"] or not theirs.equals(self.anchors.take(tensor(posterior)))):
            self.invalidate(posterior)
        own["local"] = True
        self.unexamined.add(int(posterior[0]))
        self.note_news(posterior)

    def hand_over(self, shares: Ints) -> None:
        """Their terms stand until the next owner reports new ones."""
        shares = shares[self.shares["local"][shares]]
        parent = self.shares["posterior"][shares]
        self.shares.anchors = self.shares.anchors.put(
            torch.from_numpy(shares), self.anchors.take(torch.from_numpy(parent))
        )
        self.shares["stale"][shares], self.shares["local"][shares] = self.status["stale"][parent], False
        self.unsaved.difference_update(shares.tolist())
        self.mark(shares)
