"""Anchors: the distributions under which groups' terms are computed.

All the terms of a posterior have the same anchor. So a group's term need not be stored to be taken out again: it is
recomputed. The posterior is the prior plus the terms, and it is right for as long as it stays near the anchor.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Batched, Steps
from rvgal_kernels.core.gaussians import Normal, Quadratic
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule, cubature
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.evaluate import rules_at, sum_gradients, sum_groups
from rvgal_kernels.tuning import (
    LARGEST_SETTLED_GROWTH,
    LEAST_NONLINEARITY,
    LONGEST_SETTLED_MOVE,
    MOST_NONLINEARITY,
    SETTLED_ERROR,
    WIDEST_LOG_OFFSET,
)


@dataclass(frozen=True)
class Anchor(Batched):
    mean: Tensor  # [B, d]
    precision: Tensor  # [B, d, d]
    root: Tensor  # [B, d, d]
    rules: Tensor  # [B, integrated factors]: the fineness of each one's quadrature rule
    spread: Tensor  # [B]: expectations by cubature, or else at the mean alone
    nonlinearity: Tensor  # [B]: how far the log posterior is from quadratic, as a gradient in sds
    skew: Tensor  # [B, d]: the same, parameter by parameter
    node_error: Tensor  # [B]: sds by which a finer rule would move the mean

    @classmethod
    def at(cls, normal: Normal, structure: Structure) -> "Anchor":
        """An anchor about which nothing has been measured."""
        count = len(normal)
        zeros = normal.mean.new_zeros(count)
        rules = torch.zeros(count, len(structure.integrated), dtype=torch.int64)
        spread, skew = torch.zeros(count, dtype=torch.bool), torch.zeros_like(normal.mean)
        measures = [zeros + MOST_NONLINEARITY, skew, zeros]
        return cls(*normal.fields(), *[rules, spread, *measures])

    @property
    def normal(self) -> Normal:
        return Normal(self.mean, self.precision, self.root)

    @property
    def at_mean(self) -> "Anchor":
        return replace(self, spread=torch.zeros_like(self.spread))

    def moved_to(self, normal: Normal) -> "Anchor":
        return Anchor(*normal.fields(), *self.fields()[3:])


def cubature_root(structure: Structure, root: Tensor) -> Tensor:
    """[B, d, d]: the root of the covariance that the cubature points have, once drawn in."""
    offsets = (root @ cubature(structure.size).nodes).mT
    shrink = (WIDEST_LOG_OFFSET / (offsets * structure.is_log).abs().amax((1, 2))).clamp_max(1)[:, None, None]
    if not structure.family.is_gaussian or (shrink == 1).all():
        return root * shrink
    # Only along the scales. Residuals would shrink with the coefficients' spread, and sigma would follow them to zero.
    axes = torch.linalg.qr(root[:, structure.is_log].mT).Q
    drawn_in: Tensor = root - (1 - shrink) * (root @ axes @ axes.mT)
    return drawn_in


def cubature_offsets(structure: Structure, root: Tensor) -> Tensor:
    """[B, C, d]: the cubature points less the mean."""
    return (cubature_root(structure, root) @ cubature(structure.size).nodes).mT


class Terms(NamedTuple):
    """The summed terms of S owners."""

    quadratic: Quadratic
    value: Tensor  # [S]: the expected log-likelihood
    point_gradients: Tensor  # [S, C, d] at the cubature points, where those were used


def _alike(
    structure: Structure, groups: Groups, anchor: Anchor, parent: Tensor
) -> Iterator[tuple[Groups, bool, tuple[Rule, ...]]]:
    """Posteriors that need the same points and nodes go in the same blocks."""
    kinds = list(zip(anchor.spread.tolist(), map(tuple, anchor.rules.tolist()), strict=True))
    distinct = sorted(set(kinds))
    for spread, rules in distinct:
        members = groups
        if len(distinct) > 1:
            members = groups.take(torch.tensor([kind == (spread, rules) for kind in kinds])[parent][groups.owner])
        if len(members):
            yield members, spread, rules_at(structure, rules)


def compute_terms(structure: Structure, groups: Groups, anchor: Anchor, parent: Tensor) -> Steps[Terms]:
    """The terms of `groups`, summed by owner. Owner s belongs to the posterior `parent[s]`."""
    rule, owners = cubature(structure.size), len(parent)
    centre = anchor.mean.index_select(0, parent)
    quadratic = Quadratic(centre, torch.zeros_like(centre), centre.new_zeros(*centre.shape, structure.size))
    terms = Terms(quadratic, centre.new_zeros(owners), centre.new_zeros(owners, *rule.nodes.shape[::-1]))
    for members, spread, rules in _alike(structure, groups, anchor, parent):
        points, weights = centre[:, None], centre.new_ones(1)
        if spread:
            points, weights = points + cubature_offsets(structure, anchor.root)[parent], rule.weights
        sums = yield from sum_groups(structure, members, points, weights, rules)
        value, gradient, hessian = (part.cpu() for part in sums)
        terms.value.addmv_(value, weights)
        quadratic.gradient.add_(weights @ gradient)
        quadratic.precision.sub_(hessian)
        if spread:
            terms.point_gradients.add_(gradient)
    return terms


def compute_gradients(structure: Structure, groups: Groups, anchor: Anchor, parent: Tensor) -> Steps[Tensor]:
    """[S, C, d]: `Terms.point_gradients` alone."""
    points = (anchor.mean[:, None] + cubature_offsets(structure, anchor.root))[parent]
    gradients = torch.zeros_like(points)
    for members, _, rules in _alike(structure, groups, anchor, parent):
        gradients += (yield from sum_gradients(structure, members, points, rules)).cpu()
    return gradients


def central_values(structure: Structure, anchor: Anchor, parent: Tensor, terms: Terms) -> Tensor:
    """[S]: the height at its centre of the parabola that has each term's expected value."""
    if not anchor.spread.any():
        return terms.value
    root = cubature_root(structure, anchor.root) * anchor.spread[:, None, None]
    return terms.value + 0.5 * (terms.quadratic.precision * (root @ root.mT)[parent]).sum((-1, -2))


def expected_error(anchor: Normal, nonlinearity: Tensor, posterior: Normal) -> Tensor:
    """[B]: by how many sds recomputing the terms under `posterior` is expected to move it.

    Terms are exact to second order, so the error is the third derivative (`nonlinearity`) times the move squared, plus
    its effect through the covariance. An sd's relative error is of first order in the move, and counts half.
    """
    move = posterior.distance(anchor.mean)
    growth = anchor.growth(posterior.precision)
    estimate = (
        nonlinearity.clamp(LEAST_NONLINEARITY, MOST_NONLINEARITY) * torch.maximum(move**2 + growth, move / 2) / 1.5
    )
    guard = SETTLED_ERROR * torch.maximum(move / LONGEST_SETTLED_MOVE, growth / LARGEST_SETTLED_GROWTH)
    return torch.maximum(estimate, guard).nan_to_num(torch.inf, torch.inf)
