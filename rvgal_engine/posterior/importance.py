"""One round of importance sampling: what is asked of every share, what each replies, and what comes of it."""

import math
import zlib
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.gaussians import Quadratic
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.fit.crossed import with_effects
from rvgal_kernels.fit.estimator import Estimates
from rvgal_kernels.tuning import (
    CROSSED_NODES_AT_ONCE,
    EFFICIENCY_DECAY,
    GOOD_EFFICIENCY,
    HARMLESS_WEIGHT,
    LARGEST_CARRIED_GROUP_GROWTH,
    LARGEST_CARRIED_GROWTH,
    LARGEST_PARETO_SHAPE,
    LONGEST_CARRY,
    MOST_DRAWS,
    MOST_POINTS_AT_ONCE,
    MOST_ROUNDS,
    PILOT_DRAWS,
    PILOT_DRAWS_EACH,
    RELIABLE_DRAWS,
    WANTED_DRAWS,
)
from rvgal_model.columns import Floats, Ints
from rvgal_model.parameters.draws import WeightedDraws, proposal_to_bytes
from rvgal_model.parameters.proposal import Proposal, even_normals, ordered_root
from rvgal_model.spec import ModelSpec


def scales_of(spec: ModelSpec) -> Ints:
    return np.array([parameter.kind != "fixed" for parameter in spec.parameters], np.int64)


class Gaussian(NamedTuple):
    """Of the model's parameters, on the unconstrained scale."""

    mean: Floats
    covariance: Floats

    @classmethod
    def of(cls, structure: Structure, estimates: Estimates, index: int) -> "Gaussian":
        mean, covariance = estimates.mean.numpy()[index], estimates.covariance.numpy()[index]
        if not structure.crossed:
            return cls(mean.copy(), covariance.copy())
        keep = np.r_[: structure.core_size, structure.size : len(mean)]
        return cls(mean[keep], covariance[keep][:, keep])

    def carry_used(self, mean: Floats, root: Floats) -> float:
        """How far this is from N(mean, root root'), where 1 is as far as a refinement's shape may be carried."""
        inverse = np.linalg.inv(root)
        ratios = np.linalg.eigvalsh(inverse @ self.covariance @ inverse.T).clip(1e-12)
        growth = np.abs(np.log(ratios)).max() / math.log1p(LARGEST_CARRIED_GROWTH)
        return float(max(np.linalg.norm(inverse @ (self.mean - mean)) / LONGEST_CARRY, growth))


@dataclass(frozen=True, eq=False)
class Request:
    serial: int
    round: int
    count: int
    final: bool
    proposal: Proposal
    likelihood: Quadratic | None  # from which crossed effects are drawn

    @cached_property
    def checksum(self) -> int:
        return zlib.crc32(proposal_to_bytes(self.proposal)) + 2**32 * (self.serial * MOST_ROUNDS + self.round)


class Reply(NamedTuple):
    """One share at one moment. Shares reply at different moments, which together are still a set of rows."""

    request: int
    digest: int
    groups: int
    terms: Quadratic
    value: float  # of the terms, at their centre
    log_likelihoods: Floats


@dataclass(frozen=True, eq=False)
class Refined:
    serial: int
    digest: int
    groups: int
    gaussian: Gaussian  # of the same rows
    draws: WeightedDraws | None  # unless refining failed, or would cost too much
    effective_draws: float = 0.0
    pareto_shape: float = 0.0
    evidence_correction: float = 0.0

    @property
    def is_reliable(self) -> bool:
        if self.draws is None or self.effective_draws < RELIABLE_DRAWS:
            return False
        return self.pareto_shape <= LARGEST_PARETO_SHAPE or bool(self.draws.weights.max() < HARMLESS_WEIGHT)

    def carry_used(self, now: Gaussian, groups: int, is_scale: Ints) -> float:
        """Up to 1, the shape is still that of the posterior whose Gaussian is `now`."""
        growth = abs(math.log(max(groups, 1) / max(self.groups, 1))) / math.log1p(LARGEST_CARRIED_GROUP_GROWTH)
        return max(growth, now.carry_used(self.gaussian.mean, ordered_root(self.gaussian.covariance, is_scale)))

    def carried_to(self, now: Gaussian, is_scale: Ints) -> WeightedDraws | None:
        """The draws, moved and stretched as the Gaussian has been since."""
        if self.draws is None:
            return None
        root, earlier = (ordered_root(each.covariance, is_scale) for each in (now, self.gaussian))
        return self.draws.moved(self.gaussian.mean, root @ np.linalg.inv(earlier), now.mean)


def states_at(structure: Structure, likelihood: Quadratic | None, points: Floats) -> Steps[tuple[Tensor, Floats]]:
    """The kernels' states [C, d] for `points`, and what drawing their crossed effects adds to each log weight."""
    if likelihood is None:
        return torch.from_numpy(points), np.zeros(len(points))
    size = points.shape[1]  # the effects' noise takes up where the parameters' left off
    noise = even_normals(len(points), size + structure.size - structure.core_size)[size:].T
    parts = []
    for pair in zip(
        *(
            torch.tensor(each).split(CROSSED_NODES_AT_ONCE if size > structure.core_size + 1 else MOST_POINTS_AT_ONCE)
            for each in (points, noise)
        ),
        strict=True,
    ):
        parts.append(with_effects(structure, likelihood, *pair))
        yield
    states, log_ratios = map(torch.cat, zip(*parts, strict=True))
    return states, log_ratios.numpy()


@lru_cache(maxsize=64)
def prior_whitening(spec: ModelSpec) -> Floats:
    """Lower-triangular W with W' W the prior's precision."""
    sds = np.sqrt(spec.prior_covariance.diagonal())
    return np.asarray(np.linalg.inv(np.linalg.cholesky(spec.prior_covariance / sds / sds[:, None])) / sds)


def log_prior(spec: ModelSpec, points: Floats) -> Floats:
    whitening = prior_whitening(spec)
    squares = (((points - spec.prior_mean) @ whitening.T) ** 2).sum(-1)
    return np.asarray(np.log(whitening.diagonal() / math.sqrt(2 * math.pi)).sum() - squares / 2)


def gaussian_evidence(
    spec: ModelSpec, structure: Structure, gaussian: Gaussian, terms: Quadratic | None, value: float
) -> float:
    """The log marginal likelihood, were the posterior `gaussian`.

    `value` is the log-likelihood at the centre of the `terms`, or without them at the Gaussian's mean.
    """
    if terms is not None:
        state = torch.from_numpy(gaussian.mean)[None]
        if structure.crossed:
            noise = state.new_zeros(1, structure.size - structure.core_size)
            state, log_ratio = with_effects(structure, terms, state, noise)
            value += float(log_ratio)
        value += float(terms.value(state))
    volume = np.linalg.slogdet(2 * math.pi * gaussian.covariance)[1] / 2
    return value + float(log_prior(spec, gaussian.mean) + volume)


class Weights:
    """Of a round's points."""

    def __init__(self, log_weights: Floats) -> None:
        log_weights = np.nan_to_num(log_weights, nan=-1e300, posinf=-1e300, neginf=-1e300)
        self.logs = log_weights - log_weights.max()
        self.log_mean = float(log_weights.max() + np.log(np.exp(self.logs).mean()))
        self.effective = _effective(self.logs)

    def tempered(self, least: float) -> Floats:
        """Raised to a power that leaves `least` effective draws, so that a few cannot shape the next proposal."""
        power = 1.0
        while power > 1e-6 and _effective(power * self.logs) < least:
            power *= 0.8
        weights = np.exp(power * self.logs)
        return np.asarray(weights / weights.sum())

    def truncated(self) -> "Weights":
        """With none far above the rest (after Ionides 2008). Weights that are reliable are seldom touched."""
        return Weights(np.minimum(self.logs, math.log(np.exp(self.logs).sum() / math.sqrt(len(self.logs)) / 2)))

    def stored(self) -> np.ndarray:
        return np.asarray(self.logs.clip(-60), np.float16)

    def pareto_shape(self) -> float:
        """Of the generalised Pareto distribution that fits the largest, by Zhang and Stephens's (2009) method."""
        count = int(min(len(self.logs) / 5, 3 * math.sqrt(len(self.logs))))
        largest = np.exp(np.sort(self.logs)[-count - 1 :])
        excess, candidates = largest[1:] - largest[0], 30 + math.isqrt(count)
        quartile = max(excess[count // 4], 1e-100)
        rates = 1 / max(excess[-1], 1e-100) + (1 - np.sqrt(candidates / (np.arange(candidates) + 0.5))) / (3 * quartile)
        shapes = np.log1p(-rates[:, None] * excess).mean(1)
        profile = count * (np.log(np.abs(rates) / np.maximum(np.abs(shapes), 1e-300)) - shapes - 1)
        return float(np.log1p(-np.average(rates, weights=np.exp(profile - profile.max())) * excess).mean())


def _effective(log_weights: Floats) -> float:
    weights = np.exp(log_weights)
    return float(weights.sum() ** 2 / (weights @ weights))


def _thrift(most: int) -> int:
    """A model that cannot afford the most draws makes do with half as many throughout."""
    return 1 if most >= MOST_DRAWS else 2


def pilot_count(size: int, most: int) -> int:
    return _round_up(max(PILOT_DRAWS, PILOT_DRAWS_EACH * size)) // _thrift(most)


def next_request(request: Request, weights: Weights, most: int, long_tailed: bool) -> Request | None:
    """The next round, of at most `most` draws, unless this one's will do."""
    size, efficiency = len(request.proposal.mean), weights.effective / request.count
    wanted = WANTED_DRAWS / _thrift(most) * (1 + long_tailed)
    enough = weights.effective >= max(0.6 * wanted, RELIABLE_DRAWS)
    tame = weights.pareto_shape() <= LARGEST_PARETO_SHAPE or np.exp(weights.logs).sum() * HARMLESS_WEIGHT > 1
    if most < PILOT_DRAWS or (request.final and ((enough and tame) or request.round + 1 >= MOST_ROUNDS)):
        return None
    proposal = request.proposal.fitted_to(weights.tempered(min(40 + 4 * size, request.count / 4)))
    final = (
        request.final
        or request.round + 3 >= MOST_ROUNDS
        or efficiency >= GOOD_EFFICIENCY * EFFICIENCY_DECAY**request.round
    )
    # A refitted proposal does at least a little better than the last.
    expected = min(efficiency + 0.2, 0.8)
    count = _round_up(wanted / expected if final else pilot_count(size, most) * max(1, GOOD_EFFICIENCY / expected))
    return replace(request, round=request.round + 1, count=min(count, most, MOST_DRAWS), final=final, proposal=proposal)


def _round_up(count: float) -> int:
    """To one of a few sizes, whose points are then at hand."""
    step = PILOT_DRAWS if count <= 2 * PILOT_DRAWS else 2 * PILOT_DRAWS
    return step * math.ceil(count / step)
