"""Quantiles of a new response, from its distribution function. So they carry no sampling noise of their own."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rvgal_kernels.families import Family
from rvgal_kernels.predict.predictive import Predictive
from rvgal_kernels.tuning import LIMIT_NODES, LIMIT_STEPS, MOST_DOUBLINGS

Distribution = Callable[[Tensor], Tensor]
"""[T, R] -> [T, R]."""


def response_limits(predictive: Predictive, levels: Tensor) -> Tensor:
    """[T, R]: the least response with at least each of `levels` [T] of the predictive distribution at or below it."""
    eta, family, weights = _thinned(predictive)

    def at_most(y: Tensor) -> Tensor:
        rows = type(family)(family.responses._replace(y=y[:, None]), family.parameters[:, None])
        return (rows.at_most(eta).nan_to_num(1) * weights).sum(1)

    wanted = levels[:, None].expand(-1, eta.shape[1])
    if family.is_discrete:
        steps = family.responses.trials if family.responses.per_trial else 1
        guess = (family.mean(eta) * weights).sum(0).mul(steps).nan_to_num(0).clamp(0, 2**53).floor()
        top = len(family.cuts) if hasattr(family, "cuts") else math.inf
        return _least_count(lambda count: at_most(count.clamp_max(top) / steps), wanted, guess) / steps
    # A measurement has the range of its mean, so it is sought on the scale of the link.
    centre = (eta * weights).sum(0)
    reach = 2 * (((eta - centre).square() + family.unit**2) * weights).sum(0).sqrt()
    return family.mean(_crossing(lambda link: at_most(family.mean(link)), wanted, centre, reach))


def _thinned(predictive: Predictive) -> tuple[Tensor, Family, Tensor]:
    """The predictor at K of its quantiles [K, R], the family at as many of its parameters, and weights [K, 1]."""
    eta, family = predictive
    edges = torch.special.ndtr(torch.linspace(-3.3, 3.3, LIMIT_NODES + 1, dtype=eta.dtype)).mul(len(eta)).round().long()
    edges[0], edges[-1] = 0, len(eta)
    edges = edges.unique()
    stratum = torch.repeat_interleave(sizes := edges.diff())
    nodes = eta.new_zeros(len(sizes), eta.shape[1]).index_add_(0, stratum, eta.sort(0).values) / sizes[:, None]
    parameters = family.parameters
    # The golden ratio spreads the parameters' quantiles evenly over any stretch of the predictor's.
    ranks = ((torch.arange(len(sizes)) * 0.6180339887 % 1).argsort().argsort() + 0.5) * len(eta) / len(sizes)
    chosen = parameters[0, :, 0].argsort()[ranks.long()] if len(parameters) else ranks.long()
    return nodes, type(family)(family.responses, parameters[:, chosen]), sizes[:, None].double() / len(eta)


def _least_count(at_most: Distribution, wanted: Tensor, guess: Tensor) -> Tensor:
    below, above = torch.full_like(wanted, -1), guess.expand_as(wanted)
    for _ in range(MOST_DOUBLINGS):
        if not (short := at_most(above) < wanted).any():
            break
        below, above = torch.where(short, above, below), torch.where(short, 2 * above + 1, above)
    for _ in range(2 * MOST_DOUBLINGS):
        if not (apart := above - below > 1).any():
            break
        middle = ((below + above) / 2).floor().clamp_min(0)
        enough = at_most(middle) >= wanted
        below, above = torch.where(apart & ~enough, middle, below), torch.where(apart & enough, middle, above)
    return above


def _crossing(at_most: Distribution, wanted: Tensor, centre: Tensor, reach: Tensor) -> Tensor:
    """By the Illinois method on normal scores, in which a distribution function is nearly straight."""

    def excess(at: Tensor) -> Tensor:
        found: Tensor = torch.special.ndtri(at_most(at).clamp(1e-15, 1 - 1e-15)) - torch.special.ndtri(wanted)
        return found

    old = centre.expand_as(wanted)
    old_excess = excess(old)
    step = torch.where(old_excess > 0, -reach, reach)
    for _ in range(MOST_DOUBLINGS):
        new_excess = excess(new := old + step)
        if not (short := new_excess * old_excess > 0).any():
            break
        step = torch.where(short, 2 * step, step)
    for _ in range(LIMIT_STEPS):
        middle = new - (new_excess * (new - old) / (new_excess - old_excess)).nan_to_num(0, 0, 0)
        crossed = (middle_excess := excess(middle)) * new_excess < 0
        old, old_excess = torch.where(crossed, new, old), torch.where(crossed, new_excess, old_excess / 2)
        new, new_excess = middle, middle_excess
    return new
