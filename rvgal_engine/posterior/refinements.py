"""Refines the posteriors that are not Gaussian, by importance sampling, a slice of time at a time.

The share of the lowest partition with rows leads. In each round it requests the log-likelihood at some points, every
share replies, and the leader weighs the points: then it either requests better ones or has the result. Requests,
replies and results travel in the shares, so one worker and several do the same, and a restart loses nothing.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from rvgal_engine.posterior.importance import (
    Gaussian,
    Refined,
    Reply,
    Request,
    Weights,
    gaussian_evidence,
    log_prior,
    next_request,
    pilot_count,
    scales_of,
    states_at,
)
from rvgal_engine.posterior.posteriors import Posteriors, tensor
from rvgal_engine.posterior.revisits import Rows
from rvgal_kernels.core.batched import Steps, finish, without_autograd
from rvgal_kernels.fit import estimator
from rvgal_kernels.fit.guide import with_guide
from rvgal_kernels.fit.likelihood import Rung, choose_values, log_likelihoods, value_ladder
from rvgal_kernels.tuning import (
    FACTORISING_ELEMENTS,
    LONG_TAILED_GROUPS,
    MOST_ROUND_ELEMENTS,
    OUTRUN,
    PILOT_DRAWS,
    QUIET_SECONDS,
    REFINING_COEFFICIENT_SKEW,
    REFINING_HYSTERESIS,
    REFINING_LOG_SD,
    REFINING_SKEW,
    ROUGH_ERROR,
    SETTLED_ERROR,
    SEVERAL_FACTORS_LOG_SD,
    UNSETTLING_ERROR,
    USABLE_DRAWS,
)
from rvgal_model.columns import Floats, Ints
from rvgal_model.parameters.draws import WeightedDraws
from rvgal_model.parameters.proposal import Proposal
from rvgal_model.spec import ModelSpec

Task = Callable[[], Steps[None]]


def leader(posteriors: Posteriors, index: int) -> int | None:
    shares = posteriors.shares
    return min(
        (s for s in posteriors.shares_of[index] if shares["rows"][s]), key=shares["partition"].item, default=None
    )


def _thresholds(spec: ModelSpec) -> tuple[Floats, Floats]:
    """For each parameter, the skew and the posterior sd that call for refining."""
    kinds, several = np.array([parameter.kind for parameter in spec.parameters]), len(spec.design.factors) > 1
    skews = np.where(kinds == "fixed", REFINING_COEFFICIENT_SKEW, REFINING_SKEW) * (2 if several else 1)
    is_scale = (kinds == "log_scale") | (kinds == "log_sigma")
    return skews, np.where(is_scale, SEVERAL_FACTORS_LOG_SD if several else REFINING_LOG_SD, np.inf)


class Refinements:
    def __init__(self, posteriors: Posteriors, rows: Rows) -> None:
        self._posteriors, self._rows, self._is_scale = posteriors, rows, scales_of(posteriors.spec)
        self._thresholds, self.last_worked = _thresholds(posteriors.spec), 0.0
        self._running: Steps[None] | None = None
        self._waiting: dict[int, float] = {}  # posteriors with work to come, and when to look again unprompted
        self._row_costs: dict[int, float] = {}  # in the last round of a refinement in hand
        self._drawn: tuple[Request | None, Floats] = None, np.zeros(0)  # the last reply's part of the log weights
        self._seen: dict[int, tuple[int, float]] = {}  # their digests, and since when

    def is_possible(self, index: int) -> bool:
        """A frozen group has only its term, which says nothing true of the tails. Nor does a stand-in far astray."""
        posteriors = self._posteriors
        whole = not posteriors.total(index, "frozen_groups") and posteriors.condensing_error(index) <= UNSETTLING_ERROR
        return posteriors.spec.settings.refine and whole

    def departures(self, index: int) -> Floats:
        """For each parameter, how far from Gaussian its posterior was measured to be, where 1 calls for refining."""
        posteriors, (skews, widths) = self._posteriors, self._thresholds
        found, size = np.sqrt(posteriors.marginal(index).covariance.diagonal()) / widths, posteriors.structure.core_size
        found[:size] = np.maximum(found[:size], posteriors.worst(index, "skew")[:size] / skews[:size])
        return np.asarray(found)

    def is_wanted(self, index: int) -> bool:
        posteriors = self._posteriors
        if not self.is_possible(index) or leader(posteriors, index) is None or posteriors.is_stuck(index):
            return False
        return bool(self.departures(index).max() >= (REFINING_HYSTERESIS if index in posteriors.refined else 1))

    def carry_used(self, index: int) -> float:
        """0 if the latest refinement is of the very rows, and up to 1 while its shape still fits."""
        posteriors, refined = self._posteriors, self._posteriors.refined.get(index)
        if refined is None or refined.digest == posteriors.total(index, "digest"):
            return 0 if refined else np.inf
        groups = posteriors.total(index, "groups")
        return max(refined.carry_used(posteriors.marginal(index), groups, self._is_scale), 1e-9)

    def draws(self, index: int) -> WeightedDraws | None:
        """The posterior as it stands, unless that is the Gaussian."""
        posteriors, refined = self._posteriors, self._posteriors.refined.get(index)
        if refined is None or not self.is_wanted(index):
            return None
        if refined.digest == posteriors.total(index, "digest"):
            return refined.draws
        return refined.carried_to(posteriors.marginal(index), self._is_scale)

    def due(self) -> bool:
        """Whether there is work to do at once."""
        posteriors, now = self._posteriors, time.monotonic()
        posteriors.refresh()
        posteriors.unexamined.update(index for index, moment in self._waiting.items() if moment <= now)
        while self._running is None and posteriors.unexamined:
            if self._next_task(index := posteriors.unexamined.pop(), patient=True):
                self._running = self._work_on(index)
        return self._running is not None

    def unfinished(self) -> bool:
        """Whether any posterior has yet to be refined for its present rows, here or elsewhere."""
        return self.due() or bool(self._waiting)

    def run(self, deadline: float = np.inf) -> None:
        """Work until there is nothing to do but wait, or until the monotonic deadline."""
        while time.monotonic() < deadline and self.due():
            self.last_worked = time.monotonic()
            if self._running and next(self._running, True):
                self._running = None

    def complete(self, index: int) -> None:
        """Do all that can be done here for one posterior, at once."""
        self._posteriors.refresh()
        while task := self._next_task(index, patient=False):
            finish(task())
            self._posteriors.refresh()

    def _work_on(self, index: int) -> Steps[None]:
        """Chooses the task on its first step, since rows may come before that."""
        if task := self._next_task(index, patient=True):
            yield from task()
        self._posteriors.unexamined.add(index)

    def _next_task(self, index: int, patient: bool) -> Task | None:
        posteriors, shares = self._posteriors, self._posteriors.shares
        self._waiting.pop(index, None)
        if not self.is_possible(index) or (first := leader(posteriors, index)) is None:
            return None
        members = np.array(posteriors.shares_of[index])
        members = members[shares["rows"][members] > 0]
        request, status = shares.requests.get(first), posteriors.status[index]
        for share in posteriors.shares_of[index]:
            if share != first:
                shares.requests.pop(share, None)
            if request is None and shares["local"][share]:
                shares.replies.pop(share, None)
        if posteriors.is_stuck(index) or not (request or (self.is_wanted(index) and self.carry_used(index))):
            return None
        self._waiting[index] = np.inf
        if status["error"] > SETTLED_ERROR:
            return None
        if request:
            replied = [s in shares.replies and shares.replies[s].request == request.checksum for s in members.tolist()]
            if len(silent := members[shares["local"][members] & ~np.array(replied)]):
                return partial(self._reply, index, request, silent)
            return partial(self._conclude, index, first, members) if all(replied) and shares["local"][first] else None
        if not shares["local"][first] or status["remote_error"] > ROUGH_ERROR:
            return None
        if patient and self.carry_used(index) < 0.5:  # from halfway on, the next is made ready before this one expires
            digest, now = posteriors.total(index, "digest"), time.monotonic()
            if self._seen.get(index, (None,))[0] != digest:
                self._seen[index] = digest, now
            if now < (quiet := self._seen[index][1] + QUIET_SECONDS):
                self._waiting[index] = quiet
                return None
        return partial(self._begin, index, first)

    def _ladder(self, index: int) -> tuple[Rung, ...]:
        return value_ladder(self._posteriors.structure, tuple(self._posteriors.anchors.rules[index].tolist()))

    def _probing_cost(self, index: int) -> float:
        """Before a rule has been chosen: the cheapest, or the finest for one draw in sixteen."""
        cheapest, finest = (self._ladder(index)[at].row_cost for at in (0, -1))
        return max(cheapest, finest / 16)

    def _most_draws(self, index: int) -> int:
        """As many as a round can afford, if the other partitions' rows are as condensed as those here."""
        posteriors, own = self._posteriors, self._posteriors.shares.table[self._posteriors.shares_of[index]]
        rows = int(self._rows.snapshot(np.array([index]))[1].count.sum()) * own["rows"].sum()
        cost = rows / max(own["rows"][own["local"]].sum(), 1) * self._row_costs.get(index, self._probing_cost(index))
        cost += FACTORISING_ELEMENTS * (posteriors.structure.size - posteriors.structure.core_size) ** 3
        return int(MOST_ROUND_ELEMENTS / max(cost, 1)) // PILOT_DRAWS * PILOT_DRAWS

    def _begin(self, index: int, first: int) -> Steps[None]:
        posteriors, gaussian = self._posteriors, self._posteriors.marginal(index)
        posteriors.shares.leaders.add(first)
        self._row_costs.pop(index, None)
        serial = posteriors.refined[index].serial + 1 if index in posteriors.refined else 0
        most = self._most_draws(index)
        if most < 2 * max(count := pilot_count(len(gaussian.mean), most), PILOT_DRAWS):
            groups = posteriors.total(index, "groups")
            posteriors.refined[index] = Refined(serial, posteriors.total(index, "digest"), groups, gaussian, None)
        else:
            centre, terms = posteriors.estimates.state.mean[index, None], None
            if posteriors.structure.crossed:
                terms = posteriors.likelihood(np.array(posteriors.shares_of[index]), centre)
            proposal = Proposal.around(*gaussian, self._is_scale)
            posteriors.shares.requests[first] = Request(serial, 0, count, False, proposal, terms)
            posteriors.shares.replies.pop(first, None)
        posteriors.mark(np.array([first]))
        yield

    def _reply(self, index: int, request: Request, own: Ints) -> Steps[None]:
        posteriors, shares, structure = self._posteriors, self._posteriors.shares, self._posteriors.structure
        # 1. Take everything as it stands, for rows may come meanwhile.
        groups, ladder = self._rows.snapshot(np.array([index]))[1], self._ladder(index)
        groups = groups.take(torch.isin(groups.owner, tensor(own := np.sort(own))))
        groups = replace(groups, owner=torch.searchsorted(tensor(own), groups.owner))
        counts, centre = shares.table[own], posteriors.anchors.mean[index, None]
        terms = [
            (posteriors.likelihood(share, centre), posteriors.log_likelihood(share, centre)) for share in own[:, None]
        ]
        if any(rung.structure.guided for rung in ladder):
            groups = with_guide(structure, groups, posteriors.estimates.state.take(torch.tensor([index])))
        # 2. Evaluate the groups.
        states, log_ratios = yield from states_at(
            structure, request.likelihood, request.proposal.draws(request.count)[0]
        )
        self._drawn = request, log_ratios
        features = torch.tensor(request.proposal.features(request.count)[0].T)
        rung, errors = yield from without_autograd(
            choose_values(ladder, groups, states, features, len(own), request.final)
        )
        self._row_costs[index] = rung.row_cost
        values = (yield from without_autograd(log_likelihoods(rung, groups, states, len(own)))) + errors
        for share, count, term, found in zip(own.tolist(), counts, terms, values.numpy(), strict=True):
            if shares["local"][share] and structure is posteriors.structure:
                shares.replies[share] = Reply(
                    request.checksum, int(count["digest"]), int(count["groups"]), *term, found
                )
        posteriors.mark(own)

    def _conclude(self, index: int, first: int, members: Ints) -> Steps[None]:
        posteriors, shares, structure = self._posteriors, self._posteriors.shares, self._posteriors.structure
        request, spec = shares.requests[first], posteriors.spec
        replies = [shares.replies[share] for share in members.tolist()]
        terms, value = replies[0].terms, replies[0].value
        for reply in replies[1:]:
            terms, value = terms + reply.terms, value + reply.value + float(reply.terms.value(terms.centre))
        before = posteriors.estimates.take(torch.tensor([index]))
        gaussian = Gaussian.of(
            structure, estimator.update(structure, posteriors.prior, before, terms, tensor(np.zeros(1, bool))), 0
        )
        points, log_proposal = request.proposal.draws(request.count)
        drawn_for, log_ratios = self._drawn
        if drawn_for is not request:
            log_ratios = (yield from states_at(structure, request.likelihood, points))[1]
        if shares.requests.get(first) is not request or not shares["local"][first]:
            return
        log_ratios = log_ratios + log_prior(spec, points) - log_proposal
        weights = Weights(log_ratios + sum(reply.log_likelihoods for reply in replies))
        groups = sum(reply.groups for reply in replies)
        long_tailed = groups < LONG_TAILED_GROUPS * structure.unit.size
        if gaussian.carry_used(request.proposal.mean, request.proposal.root) > OUTRUN:
            del shares.requests[first]
        elif following := next_request(request, weights, self._most_draws(index), long_tailed):
            shares.requests[first] = following
        else:
            del shares.requests[first]
            shares.leaders.add(first)
            usable = (kept := weights.truncated()).effective >= USABLE_DRAWS and request.final
            correction = weights.log_mean - gaussian_evidence(spec, structure, gaussian, terms, value)
            posteriors.refined[index] = Refined(
                request.serial,
                sum(reply.digest for reply in replies) % 2**64,
                groups,
                gaussian,
                WeightedDraws(request.proposal, kept.stored()) if usable else None,
                weights.effective,
                weights.pareto_shape(),
                correction if usable and np.isfinite(correction) else 0.0,
            )
        posteriors.mark(np.array([first]))
