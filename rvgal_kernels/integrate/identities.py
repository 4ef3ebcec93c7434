"""Derivatives of a group's marginal log-likelihood, from those of its joint density with the effects b.

    Fisher:  gradient = E[score]
    Louis:   Hessian  = E[Hessian of the joint] + Cov[score]

Expectations are over b given the group's rows, which the weighted nodes stand for.
"""

import torch
from torch import Tensor

from rvgal_kernels.core.covariance import Covariance
from rvgal_kernels.core.rules import has_nodes_last
from rvgal_kernels.core.small_matrices import dot
from rvgal_kernels.families.base import ParameterSlopes
from rvgal_kernels.integrate.block import Block, Integral
from rvgal_kernels.integrate.integrator import Derivatives
from rvgal_kernels.integrate.quadrature import Nodes
from rvgal_kernels.tuning import FEW_COLUMNS, FEW_GROUPS_IN_BLOCK, FEW_ROWS, SMALL_PRODUCT, THIN_COLUMNS


def derivatives(block: Block, integral: Integral, point_weights: Tensor, pooled: bool) -> Derivatives:
    """`point_weights` [C, G] weigh the Hessians; `pooled` also sums them over the groups."""
    nodes, family, x = integral.nodes, block.family, block.x
    score, information = family.slopes(integral.prepared)
    weights = nodes.weights * point_weights
    size, entries, own = len(x), len(block.covariance.row), len(family.parameters)
    scores = _stack_like(nodes.u, size + entries + own)
    column_sums(x, score, out=scores[:size])
    block.covariance.scores(nodes.u, out=scores[size : size + entries])
    if own:
        local = family.local_slopes(integral.prepared)
        scores[-own:] = family.chain(local.first).sum(1)
    expected_information = _over_nodes(information, weights)
    gradient, hessian = score_moments(scores, nodes.weights, weights, pooled)

    hessian[:, :size, :size] -= symmetric_sums(x * expected_information, x, pooled)
    add_covariance_hessian(hessian, size, block.covariance, nodes, point_weights, pooled)
    if own:
        _, second, mixed = family.chained(ParameterSlopes(*((part * weights).sum(-3, keepdim=True) for part in local)))
        border = outer_sums(x, mixed.sum((2, 3)), pooled)
        hessian[:, :size, -own:] += border
        hessian[:, -own:, :size] += border.mT
        hessian[:, -own:, -own:] += _by_group(second.sum((2, 3, 4)).permute(2, 0, 1), pooled)
    return Derivatives(nodes.log_marginal, gradient, hessian)


def gradients(block: Block, integral: Integral, weights: Tensor, pooled: bool) -> Tensor:
    """Fisher's identity alone, [d, C, G or 1], which needs no score for each parameter at each node.

    `weights` [R, C, G] add up R sets of the block's points, such as an outer factor's nodes. It uses up `integral`.
    """
    nodes, family, x = integral.nodes, block.family, block.x
    others = [block.covariance.expected_scores(second_moment(nodes))[:, 0]]
    if len(family.parameters):
        first = family.local_slopes(integral.prepared).first
        others.append(family.chain((first * nodes.weights).sum(-3, keepdim=True)).sum((1, 2)))
    score, rest = (
        dot(part.unflatten(1, (len(weights), -1)).transpose(0, 1), weights)
        for part in (family.mean_score(integral.prepared, nodes.weights), torch.cat(others))
    )
    if pooled:
        coefficients = x.flatten(1) @ score.transpose(0, 1).flatten(1).T
        return torch.cat([coefficients, rest.sum(-1)])[:, :, None]
    coefficients = score.new_empty(len(x), 1, *score.shape[1:])
    column_sums(x, score[:, None], out=coefficients)
    return torch.cat([coefficients[:, 0], rest])


def second_moment(nodes: Nodes) -> Tensor:
    """[q, q, 1, C, G]: E[u u']."""
    weighted = nodes.u * nodes.weights
    if len(weighted) <= 2:
        return (nodes.u[:, None] * weighted).sum(2, keepdim=True)
    return (weighted.permute(2, 3, 0, 1) @ nodes.u.permute(2, 3, 1, 0)).permute(2, 3, 0, 1)[:, :, None]


def _over_nodes(values: Tensor, weights: Tensor) -> Tensor:
    """[n, G]: `values` [n, K or 1, C, G] summed over nodes and points with `weights` [K, C, G]."""
    if values.shape[1] == 1:
        weights = weights.sum(0, keepdim=True)
    elif values.numel() > SMALL_PRODUCT and values.shape[1] <= FEW_ROWS:
        return dot(values.transpose(0, 1), weights).sum(1)
    return (values * weights).sum((1, 2))


def _stack_like(u: Tensor, count: int) -> Tensor:
    """[count, K, C, G], empty, and in the same order in memory."""
    nodes, points, groups = u.shape[1:]
    if has_nodes_last(u):
        return u.new_empty(count, points, groups, nodes).movedim(-1, 1)
    return u.new_empty(count, nodes, points, groups)


def score_moments(scores: Tensor, conditional: Tensor, weights: Tensor, pooled: bool) -> tuple[Tensor, Tensor]:
    """The mean [d, C, G] of `scores` [d, K, C, G], which are overwritten, and their weighted covariance."""
    weighted = scores * conditional
    mean = weighted.sum(1)
    scores -= mean[:, None]
    pair = torch.mul(scores, weights, out=weighted), scores
    if pooled and has_nodes_last(scores):  # any order will do, and this one needs no copy
        pair = weighted.movedim(1, -1), scores.movedim(1, -1)
    return mean, symmetric_sums(pair[0].flatten(1, 2), pair[1].flatten(1, 2), pooled)


def add_covariance_hessian(
    hessian: Tensor, start: int, covariance: Covariance, nodes: Nodes, point_weights: Tensor, pooled: bool
) -> None:
    moment = second_moment(nodes) * point_weights
    if pooled:
        moment = moment.sum(-1, keepdim=True)
    part = covariance.expected_hessian(moment).sum((2, 3)).permute(2, 0, 1)
    end = start + part.shape[1]
    hessian[:, start:end, start:end] += part


def column_sums(x: Tensor, values: Tensor, out: Tensor) -> None:
    """Sum x [p, n, G] times values [n, K, C, G] over each group's rows, into `out` [p, K, C, G]."""
    columns, rows, groups = x.shape
    if has_nodes_last(values):
        out.copy_((x.permute(2, 0, 1) @ values.permute(2, 3, 0, 1)).permute(2, 3, 0, 1))
    elif columns * values.numel() <= SMALL_PRODUCT:
        torch.sum(x[:, :, None, None] * values, 1, out=out)
    elif columns <= FEW_COLUMNS and rows <= FEW_ROWS:
        dot(x.transpose(0, 1)[:, :, None, None], values, out=out)
    elif columns <= FEW_COLUMNS and groups > FEW_GROUPS_IN_BLOCK:
        for column, total in zip(x, out, strict=True):
            torch.sum(column[:, None, None] * values, 0, out=total)
    else:
        by_group = values.flatten(1, 2).permute(2, 0, 1).contiguous()
        out.flatten(1, 2).copy_(torch.bmm(x.permute(2, 0, 1).contiguous(), by_group).permute(1, 2, 0))


def outer_sums(left: Tensor, right: Tensor, pooled: bool) -> Tensor:
    """Sum the outer products of left [a, M, G] and right [b, M, G] over M: [G, a, b], or [1, a, b] if pooled."""
    if pooled:
        return (left.flatten(1) @ right.flatten(1).T)[None]
    return torch.bmm(left.permute(2, 0, 1).contiguous(), right.permute(2, 1, 0).contiguous())


def symmetric_sums(left: Tensor, right: Tensor, pooled: bool) -> Tensor:
    """`outer_sums` that are known to be symmetric. A thin matrix product is no quicker on a CPU than its rows are."""
    size, rows, groups = left.shape
    thin = left.is_cpu and size <= THIN_COLUMNS and size * rows * groups > SMALL_PRODUCT
    if not thin or (not pooled and groups <= FEW_GROUPS_IN_BLOCK):
        return outer_sums(left, right, pooled)
    left, upper = left.contiguous(), left.new_zeros(size, size, 1 if pooled else groups)
    for place, column in enumerate(right):
        if pooled:
            torch.mv(left[place:].flatten(1), column.flatten(), out=upper[place, place:, 0])
        else:
            torch.sum(left[place:] * column, 1, out=upper[place, place:])
    upper = upper.permute(2, 0, 1)
    return upper + upper.triu(1).mT


def _by_group(values: Tensor, pooled: bool) -> Tensor:
    return values.sum(0, keepdim=True) if pooled else values
