"""Decide whether expectations over the posterior need cubature on every group, or only on a sample of them."""

from dataclasses import replace

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.gaussians import apply
from rvgal_kernels.core.rules import cubature
from rvgal_kernels.fit.anchor import Anchor, Terms, cubature_offsets
from rvgal_kernels.fit.problem import Problem
from rvgal_kernels.integrate.evaluate import node_count, rules_at
from rvgal_kernels.tuning import (
    CHEAP_ELEMENTS,
    FEWEST_GROUPS_TO_TRUST,
    LARGEST_SAMPLE_BIAS,
    LEAST_PRIOR_DOMINANCE,
    MOST_NONLINEARITY,
    SMALL_EFFECT,
)


def choose_points(problem: Problem, anchor: Anchor) -> Steps[tuple[Anchor, Tensor]]:
    """Returns the anchor, moved by cubature's likely effect, and [S, d] gradients to add to the owners' terms.

    Where the anchor is not `spread`, groups are evaluated at the mean alone, and those gradients stand in for
    what cubature would add. That stays about the same as groups accrue: more of them, but a narrower posterior.
    """
    anchor = replace(anchor, spread=torch.ones_like(anchor.spread))
    sample, thinned = problem.sample(fewest=100, fraction=1 / 8, most=2000)
    rules = rules_at(problem.structure, tuple(anchor.rules.amax(0).tolist()))
    per_row = node_count((*rules, cubature(problem.structure.size)))
    if not thinned.any() or int(problem.groups.count.sum()) * per_row < CHEAP_ELEMENTS:
        return anchor, anchor.mean.new_zeros(len(problem.parent), problem.structure.size)
    terms = yield from sample.terms(anchor, thinned)
    measured = measure_nonlinearity(problem, anchor, terms)
    by_owner = terms.quadratic.gradient - terms.point_gradients[:, 0]
    effect = apply(anchor.root.mT, problem.pool(by_owner))
    size = effect.norm(dim=-1)

    # A sample misses a column that few rows set, and a direction that the prior holds is bent by its first row.
    ratios = anchor.normal.precision_ratios((problem.pooled(terms, anchor) + problem.held + problem.prior).precision)
    typical = (ratios[:, 0] > 1 / LARGEST_SAMPLE_BIAS) & (ratios[:, -1] < LARGEST_SAMPLE_BIAS)
    informed = anchor.normal.precision_ratios(problem.prior.precision)[:, -1] < 1 / LEAST_PRIOR_DOMINANCE
    small = torch.maximum(size / problem.fraction, measured.nonlinearity) < SMALL_EFFECT
    tight = thinned & typical & informed & small & (sample.group_counts() >= FEWEST_GROUPS_TO_TRUST)
    shift = torch.where((thinned & (size < 1))[:, None], apply(anchor.root, effect), 0)
    anchor = replace(measured.where(tight, anchor), mean=anchor.mean + shift, spread=~tight)
    return anchor, torch.where(tight[problem.parent, None], by_owner, 0)


def measure_nonlinearity(problem: Problem, anchor: Anchor, terms: Terms) -> Anchor:
    """Read off the cubature points how far the gradient is from linear."""
    if not anchor.spread.any():
        return anchor
    rule, mean = cubature(problem.structure.size), problem.pooled(terms, anchor)
    offsets = cubature_offsets(problem.structure, anchor.root)
    surplus = problem.pool(terms.point_gradients) - mean.gradient[:, None] + offsets @ mean.precision
    standardised = surplus @ anchor.root / problem.fraction[:, None, None]  # as if all the groups were at hand
    nonlinearity = (
        (standardised.square().sum(-1) @ rule.weights).sqrt().nan_to_num(MOST_NONLINEARITY, MOST_NONLINEARITY)
    )
    skew = (rule.weights @ (standardised @ anchor.root.mT).square() / anchor.root.square().sum(-1)).sqrt()
    return replace(
        anchor,
        nonlinearity=torch.where(anchor.spread, nonlinearity, anchor.nonlinearity),
        skew=torch.where(anchor.spread[:, None], skew.nan_to_num(MOST_NONLINEARITY, MOST_NONLINEARITY), anchor.skew),
    )
