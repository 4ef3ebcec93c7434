"""Derivatives of a group's marginal log-likelihood, from those of its joint density with the effects b.

    Fisher:  gradient = E[score]
    Louis:   Hessian  = E[Hessian of the joint] + Cov[score]

Expectations are over b given the group's rows, which the weighted nodes stand for.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.block import Block, Integral
from rvgal_kernels.covariance import Covariance
from rvgal_kernels.quadrature import Nodes
from rvgal_kernels.small_matrices import dot

# Up to this many columns, broadcasting beats a batched matrix product and its transposes. Up to this many rows,
# adding them in turn beats forming their products first.
# So few groups leave broadcasting too short a last dimension, and so small a product is cheapest formed whole.
FEW_COLUMNS, FEW_ROWS, FEW_GROUPS, SMALL_PRODUCT = 16, 16, 32, 100_000


class Derivatives(NamedTuple):
    value: Tensor  # [C, G]
    gradient: Tensor  # [d, C, G]
    hessian: Tensor  # [G, d, d], or [1, d, d] summed over groups; weighted over the points


def derivatives(block: Block, integral: Integral, point_weights: Tensor, pooled: bool) -> Derivatives:
    """`point_weights` [C, G] weigh the Hessians; `pooled` also sums them over the groups."""
    nodes, family, x = integral.nodes, block.family, block.x
    score, information = family.slopes(integral.prepared)
    weights = nodes.weights * point_weights
    scores = [column_sums(x, score), block.covariance.scores(nodes.u)]
    if family.has_dispersion:
        first, second, mixed = family.dispersion_slopes(integral.prepared)
        scores.append(first.sum(0)[None])
    gradient, hessian = score_moments(torch.cat(scores), nodes.weights, weights, pooled)

    size = len(x)
    hessian[:, :size, :size] -= outer_sums(x * (information * weights).sum((1, 2)), x, pooled)
    add_covariance_hessian(hessian, size, block.covariance, nodes, point_weights, pooled)
    if family.has_dispersion:
        border = outer_sums(x, (mixed * weights).sum((1, 2))[None], pooled)[:, :, 0]
        hessian[:, :size, -1] += border
        hessian[:, -1, :size] += border
        hessian[:, -1, -1] += _by_group((second.sum(0) * weights).sum((0, 1)), pooled)
    return Derivatives(nodes.log_marginal, gradient, hessian)


def score_moments(scores: Tensor, conditional: Tensor, weights: Tensor, pooled: bool) -> tuple[Tensor, Tensor]:
    """The mean [d, C, G] of `scores` [d, K, C, G], which are overwritten, and their weighted covariance."""
    mean = (scores * conditional).sum(1)
    scores -= mean[:, None]
    return mean, outer_sums((scores * weights).flatten(1, 2), scores.flatten(1, 2), pooled)


def add_covariance_hessian(
    hessian: Tensor, start: int, covariance: Covariance, nodes: Nodes, point_weights: Tensor, pooled: bool
) -> None:
    moment = (nodes.u[:, None] * (nodes.u * nodes.weights)[None]).sum(2, keepdim=True) * point_weights
    if pooled:
        moment = moment.sum(-1, keepdim=True)
    part = covariance.expected_hessian(moment).sum((2, 3)).permute(2, 0, 1)
    end = start + part.shape[1]
    hessian[:, start:end, start:end] += part


def column_sums(x: Tensor, values: Tensor) -> Tensor:
    """Sum x [p, n, G] times values [n, K, C, G] over each group's rows: [p, K, C, G]."""
    rows, nodes, points, groups = values.shape
    if len(x) * values.numel() <= SMALL_PRODUCT:
        return (x[:, :, None, None] * values).sum(1)
    if len(x) <= FEW_COLUMNS and rows <= FEW_ROWS:
        return dot(x.transpose(0, 1)[:, :, None, None], values[:, None])
    if len(x) <= FEW_COLUMNS and groups > FEW_GROUPS:
        return torch.stack([(column[:, None, None] * values).sum(0) for column in x])
    by_group = values.flatten(1, 2).permute(2, 0, 1).contiguous()
    return torch.bmm(x.permute(2, 0, 1).contiguous(), by_group).permute(1, 2, 0).view(-1, nodes, points, groups)


def outer_sums(left: Tensor, right: Tensor, pooled: bool) -> Tensor:
    """Sum the outer products of left [a, M, G] and right [b, M, G] over M: [G, a, b], or [1, a, b] if pooled."""
    if pooled:
        return (left.flatten(1) @ right.flatten(1).T)[None]
    return torch.bmm(left.permute(2, 0, 1).contiguous(), right.permute(2, 1, 0).contiguous())


def _by_group(values: Tensor, pooled: bool) -> Tensor:
    return values.sum(0, keepdim=True) if pooled else values
