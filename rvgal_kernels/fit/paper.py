"""Damped R-VGAL as Vu, Gunawan and Zammit-Mangion publish it: Algorithm 2, or 1 when `n_damp` is 0."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.batched import finish, without_autograd
from rvgal_kernels.core.gaussians import Normal, apply, root_of
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.block import Integral
from rvgal_kernels.integrate.evaluate import rules_at, sum_groups
from rvgal_kernels.integrate.quadrature import Nodes, normalise
from rvgal_kernels.integrate.single import SingleFactor
from rvgal_kernels.tuning import MOST_HALVINGS


@dataclass(frozen=True)
class PaperSettings:
    S: int
    S_alpha: int
    n_damp: int
    K: int
    seed: int
    exact: bool


class StepInfo(NamedTuple):
    shortened: int
    effective_samples: float  # of the importance weights, averaged over the draws of theta


def step(structure: Structure, settings: PaperSettings, q: Normal, group: Groups, seen: int) -> tuple[Normal, StepInfo]:
    """Absorb one group, after `seen` others. The draws depend on the seed and `seen` alone, so a replay repeats."""
    # torch keeps 32 bits of a seed; the odd multiplier keeps nearby seeds' streams apart.
    generator = torch.Generator().manual_seed((settings.seed * 2_654_435_761 + seen) % 2**32)
    parts = settings.K if seen < settings.n_damp else 1
    shortened, effective = 0, []

    class ImportanceSampled(SingleFactor):
        def integrate(self) -> Integral:
            """The effects' own distribution is the proposal, so a draw's weight is its likelihood."""
            shape = (structure.unit.size, settings.S_alpha, *self.block.eta.shape[2:])
            u = torch.randn(shape, generator=generator, dtype=torch.float64).to(structure.device)
            log_likelihood, prepared = self.block.likelihood(u)
            weights, log_total = normalise(log_likelihood)
            effective.append(weights.square().sum(0).reciprocal().flatten())
            return Integral(Nodes(u, weights, log_total - math.log(settings.S_alpha)), prepared)

    uniform = torch.full((settings.S,), 1 / settings.S, dtype=torch.float64)
    sized = Rule(torch.empty(0), torch.empty(settings.S_alpha))
    rules, kind = (rules_at(structure, (0,)), SingleFactor) if settings.exact else ((sized,), ImportanceSampled)
    for _ in range(parts):
        points = q.points(torch.randn(structure.size, settings.S, generator=generator, dtype=torch.float64))
        sums = finish(without_autograd(sum_groups(structure, group, points, uniform, rules, kind)))
        q, whole = _update(q, sums.gradient.mean(1).cpu() / parts, sums.hessian.cpu() / parts)
        shortened += not whole
    return q, StepInfo(shortened, float(torch.cat(effective).mean()) if effective else settings.S_alpha)


def _update(q: Normal, gradient: Tensor, hessian: Tensor) -> tuple[Normal, bool]:
    """The precision first, then the mean. A step that would break positive definiteness is halved until it fits."""
    if not (gradient.isfinite().all() and hessian.isfinite().all()):
        raise FloatingPointError("the group's derivatives overflow")
    for halvings in range(MOST_HALVINGS):
        size = 0.5**halvings
        # Once shortened, leave a margin: a barely positive precision would fling the mean far away.
        if root_of(q.precision - size * (2 if halvings else 1) * hessian)[1]:
            precision = q.precision - size * hessian
            root = root_of(precision)[0]
            return Normal(q.mean + size * apply(root, apply(root.mT, gradient)), precision, root), not halvings
    raise FloatingPointError("no step keeps the precision positive definite")
