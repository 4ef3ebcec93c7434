"""The covariance parameters phi of crossed factors, whose effects are carried in the Gaussian state.

The rows depend on phi only through those effects. Given the likelihood's quadratic term, the fixed and crossed
effects can be integrated out exactly for any phi, which leaves a small integral over phi that quadrature does.
The state's other scales are held at their means meanwhile: the term need not curve downwards in those.
"""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.covariance import Covariance
from rvgal_kernels.core.gaussians import Normal, Quadratic, apply, finite, maximise, root_of
from rvgal_kernels.core.rules import Rule, balanced_normals, quadrature
from rvgal_kernels.core.small_matrices import dot, invert_lower
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.tuning import (
    CROSSED_NODES_AT_ONCE,
    LONGEST_SETTLED_MOVE,
    MOST_RECENTRINGS,
    RECENTRING_TOLERANCE,
    STAND_IN_CHANGE,
    UNDAMPED_RECENTRINGS,
)


class _Nodes(NamedTuple):
    """A rule placed on `phi`, with all that does not depend on the terms' slope."""

    phi: Normal
    rule: Rule
    points: Tensor  # [K, r]
    lower: list[Tensor]  # a few nodes at a time: the Cholesky factors of the coefficients' precision
    heights: Tensor  # [K]: of the log weights

    @classmethod
    def around(cls, structure: Structure, total: Quadratic, prior: Normal, phi: Normal) -> "_Nodes":
        rule = _rule(phi.mean.shape[1])
        points = phi.points(rule.nodes)[0]
        parts = [_factorised(structure, total, part) for part in points.split(CROSSED_NODES_AT_ONCE)]
        heights = torch.cat([part[1] for part in parts]) + rule.weights.log() + 0.5 * rule.nodes.square().sum(0)
        heights -= 0.5 * ((points - prior.mean) @ prior.precision[0] @ prior.root[0]).square().sum(-1)
        return cls(phi, rule, points, [part[0] for part in parts], heights)

    def weights(self, total: Quadratic) -> Tensor:
        pulls = torch.cat([torch.linalg.solve_triangular(part, total.gradient.T, upper=False) for part in self.lower])
        return (self.heights + 0.5 * pulls.square().sum((1, 2))).nan_to_num(-1e300, -1e300, -1e300).softmax(0)


class Collapsed(NamedTuple):
    """Of one posterior."""

    nodes: _Nodes
    weights: Tensor  # [K]
    coefficients: Quadratic  # their log posterior without the effects' prior, at the other scales' means
    prior: Quadratic  # the Gaussian prior on the state that stands in for the hierarchy
    state: Normal  # under that prior


def level_precision(structure: Structure, phi: Tensor) -> tuple[Tensor, Tensor]:
    """For `phi` [K, r]: the crossed effects' prior precision among the coefficients, and half its log determinant."""
    blocks, half_log_determinant = _level_blocks(structure, phi)
    return _among_coefficients(structure, blocks), half_log_determinant


def _level_blocks(structure: Structure, phi: Tensor) -> tuple[list[Tensor], Tensor]:
    """[K, q, q] for each factor: the precision of one level's effects."""
    blocks, half_log_determinant, first = [], phi.new_zeros(len(phi)), 0
    for factor, codes in zip(structure.crossed, structure.levels, strict=True):
        own = phi[:, first : first + len(factor.entries)]
        inverse = invert_lower(Covariance(factor, own.T).triangle)
        for term, centre in enumerate(factor.centres):  # the state holds the effects at zero
            inverse[:, term] += centre * inverse[:, 0]
        blocks.append(dot(inverse[:, :, None], inverse[:, None]).permute(2, 0, 1))
        half_log_determinant -= len(codes) * own[:, : factor.size].sum(-1)
        first += len(factor.entries)
    return blocks, half_log_determinant


def _among_coefficients(structure: Structure, blocks: list[Tensor]) -> Tensor:
    return _on_levels(blocks, [len(codes) for codes in structure.levels], len(structure.fixed))


def _on_levels(blocks: list[Tensor], counts: list[int], first: int) -> Tensor:
    """Each block so many times along the diagonal, after `first` zeros."""
    size = first + sum(count * block.shape[-1] for block, count in zip(blocks, counts, strict=True))
    precision = blocks[0].new_zeros(len(blocks[0]), size, size)
    for block, count in zip(blocks, counts, strict=True):
        shape = count, block.shape[-1]
        own = slice(first, first := first + shape[0] * shape[1])
        precision[:, own, own].unflatten(2, shape).unflatten(1, shape).diagonal(0, 1, 3).copy_(block[..., None])
    return precision


def collapse(
    structure: Structure, likelihood: Quadratic, core: Quadratic, prior: Normal, stand_in: Quadratic, phi: Normal
) -> Collapsed:
    """The posterior of one state's phi, by quadrature that is recentred until its moments hold still.

    `core` is the prior of the other parameters and `prior` that of phi. `stand_in` and `phi` are where to start, and
    come back unchanged if they will do, so that the same terms always give the same posterior.
    """
    state, valid = maximise(likelihood, stand_in)
    attempt = partial(_agreeing, structure, likelihood, core, prior, stand_in, state, phi)
    found, agreed = attempt(state.mean if valid else likelihood.centre)
    if valid and not agreed:  # an outdated stand-in can put the other scales where the terms no longer hold
        again, agreed = attempt(likelihood.centre)
        return again if agreed else found
    return found


def _agreeing(
    structure: Structure,
    likelihood: Quadratic,
    core: Quadratic,
    prior: Normal,
    stand_in: Quadratic,
    state: Normal,
    phi: Normal,
    held: Tensor,
) -> tuple[Collapsed, bool]:
    """Hold the other scales at `held`, and then at the means that result, until those stay put.

    The terms hold only nearby, so if the means go far, this gives the first result and False.
    """
    whole, others, first = likelihood + core, structure.working_order[structure.coefficients :], None
    nodes = _Nodes.around(structure, total := _coefficients(structure, whole, held), prior, phi)
    for _ in range(MOST_RECENTRINGS):
        nodes, weights = _centred(structure, total, prior, nodes)
        own = with_zeros(structure, _mean_precision(structure, nodes.points, weights))
        after, valid = maximise(likelihood, renewed := replace(core, precision=core.precision + own))
        if _is_same(state, after) and (first or torch.equal(held, state.mean)):
            return Collapsed(nodes, weights, total, stand_in, state), True
        state, stand_in, first = after, renewed, first or Collapsed(nodes, weights, total, renewed, after)
        moves = (state.mean - likelihood.centre)[0, others].square() / state.root[0, others].square().sum(-1)
        if not valid or not (moves < LONGEST_SETTLED_MOVE**2).all():
            break
        total = _coefficients(structure, whole, state.mean)
    assert first is not None
    return first, False


def _centred(structure: Structure, total: Quadratic, prior: Normal, nodes: _Nodes) -> tuple[_Nodes, Tensor]:
    """Nodes that have the moments of their own weights, and those weights."""
    for count in range(MOST_RECENTRINGS):
        weights, fraction = nodes.weights(total), 1.0 if count < UNDAMPED_RECENTRINGS else 0.5
        if (nearer := _recentred(nodes.phi, nodes.rule, weights, fraction)) is None:
            return nodes, weights
        nodes = _Nodes.around(structure, total, prior, nearer)
    return nodes, nodes.weights(total)


def _mean_precision(structure: Structure, phi: Tensor, weights: Tensor) -> Tensor:
    """[1, coefficients, coefficients]: `level_precision`, averaged over the nodes."""
    return _among_coefficients(
        structure, [torch.tensordot(weights, block, 1)[None] for block in _level_blocks(structure, phi)[0]]
    )


def _is_same(before: Normal, after: Normal) -> bool:
    widening = (after.root.square().sum(-1) / before.root.square().sum(-1)).log().abs().max() / 2
    return bool(torch.maximum(before.distance(after.mean), widening) < STAND_IN_CHANGE)


def _coefficients(structure: Structure, whole: Quadratic, held: Tensor) -> Quadratic:
    """The term of the fixed and crossed effects alone, with the other parameters as in `held` [1, d]."""
    centre, index = held.clone(), structure.working_order[: structure.coefficients]
    centre[:, structure.core_size :] = 0  # the crossed effects' prior has no slope here
    whole = whole.around(centre)
    return Quadratic(centre[:, index], whole.gradient[:, index], whole.precision[:, index][:, :, index])


def _factorised(structure: Structure, total: Quadratic, phi: Tensor) -> tuple[Tensor, Tensor]:
    """At each phi: the Cholesky factor of the coefficients' precision, and the determinants' part of the evidence."""
    precision, half_log_determinant = level_precision(structure, phi)
    lower, failure = torch.linalg.cholesky_ex(precision.add_(total.precision))
    height = half_log_determinant - lower.diagonal(0, -2, -1).log().sum(-1)
    if not (valid := finite(height) & (failure == 0)).all():
        lower[~valid], height[~valid] = torch.eye(lower.shape[-1], dtype=lower.dtype), -torch.inf
    return lower, height


def _recentred(phi: Normal, rule: Rule, weights: Tensor, fraction: float) -> Normal | None:
    """Moved a `fraction` of the way to the moments of the weighted nodes, unless it has those already."""
    shift = rule.nodes @ weights
    variances, axes = torch.linalg.eigh(((rule.nodes - shift[:, None]) * weights) @ (rule.nodes - shift[:, None]).T)
    if max(shift.abs().max(), (variances - 1).abs().max()) < RECENTRING_TOLERANCE:
        return None
    # If one node has all the weight its variance says nothing; narrow gradually, and not while travelling.
    factor = (
        phi.precision[0] @ phi.root[0] @ (axes * variances.clamp(1 if shift.norm() > 2 else 0.2, 4) ** (-fraction / 2))
    )
    precision = (factor @ factor.T)[None]
    return Normal(phi.mean + apply(phi.root, fraction * shift[None]), precision, root_of(precision)[0])


def joint_moments(structure: Structure, found: Collapsed) -> tuple[Tensor, Tensor]:
    """[d + r] and [d + r, d + r]: of the state, then phi."""
    total, weights, size = found.coefficients, found.weights, found.nodes.points.shape[1]
    index, means, within = structure.working_order[: structure.coefficients], [], torch.zeros_like(total.precision[0])
    for lower, weight in zip(found.nodes.lower, weights.split(CROSSED_NODES_AT_ONCE), strict=True):
        given = torch.cholesky_inverse(lower)
        means.append(total.centre + given @ total.gradient[0])
        within += torch.tensordot(weight, given, 1)
    joint = torch.cat([torch.cat(means), found.nodes.points], 1)
    mean = weights @ joint
    covariance = ((joint - mean).T * weights) @ (joint - mean)

    # The state's posterior under the stand-in, plus what phi's uncertainty adds to that.
    count, stand_in = len(index), torch.zeros_like(total.precision)
    fixed, core = len(structure.fixed), structure.core_size
    stand_in[:, fixed:, fixed:] = found.prior.precision[:, core:, core:]
    plain = maximise(total, Quadratic(total.centre, 0 * total.gradient, stand_in))[0]
    mean[:count] -= plain.mean[0]
    covariance[:count, :count] += within - plain.covariance[0]
    places = torch.cat([index, structure.size + torch.arange(size)])
    joint_mean = torch.cat([found.state.mean[0], torch.zeros(size)]).index_add_(0, places, mean)
    joint_covariance = torch.block_diag(found.state.covariance[0], covariance.new_zeros(size, size))
    joint_covariance[places[:, None], places] += covariance
    return joint_mean, joint_covariance


def with_effects(structure: Structure, likelihood: Quadratic, theta: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """States [C, d] for `theta` [C, core + r], with crossed effects drawn as the `likelihood` term has them.

    Also [C] the effects' log prior density less the log density that they were drawn from, by `noise` [C, effects].
    """
    core = structure.core_size
    at_zero = likelihood.around(torch.nn.functional.pad(likelihood.centre[:, :core], (0, structure.size - core)))
    pull = (
        at_zero.gradient[:, core:] - (theta[:, :core] - at_zero.centre[:, :core]) @ at_zero.precision[0, :core, core:]
    )
    information, phi = at_zero.precision[0, core:, core:].nan_to_num(0, 0, 0), theta[:, core:]
    blocks, log_ratio = _level_blocks(structure, phi)
    # The largest factor of one term has the same axes at every point, so only the others need factorising at each.
    counts = [len(codes) for codes in structure.levels]
    sizes = [count * (factor.size == 1) for count, factor in zip(counts, structure.crossed, strict=True)]
    largest = sizes.index(max(sizes))
    wide = torch.zeros(len(information), dtype=torch.bool)
    wide[structure.level_starts[largest] - core :][: sizes[largest]] = True
    counts[largest] -= sizes[largest]
    values, axes = torch.linalg.eigh(information[wide][:, wide])
    shared, wide_precision = information[~wide][:, wide] @ axes, blocks[largest][:, 0, :1]
    variances, wide_pull = (values.clamp_min(0) + wide_precision).reciprocal(), pull[:, wide] @ axes

    precision = _on_levels(blocks, counts, 0)
    lower, failure = torch.linalg.cholesky_ex(
        information[~wide][:, ~wide] + precision - (shared * variances[:, None]) @ shared.T
    )
    standard = torch.linalg.solve_triangular(
        lower, (pull[:, ~wide] - (variances * wide_pull) @ shared.T)[..., None], upper=False
    )
    rest = torch.linalg.solve_triangular(lower.mT, standard + noise[:, ~wide, None], upper=True)[..., 0].nan_to_num_(
        0, 0, 0
    )
    # Noise is turned onto the axes and back, so that the draws do not depend on which axes were found.
    along = variances * (wide_pull - rest @ shared) + variances.sqrt() * (noise[:, wide] @ axes)
    effects = torch.empty_like(pull)
    effects[:, wide], effects[:, ~wide] = along @ axes.T, rest
    log_ratio += 0.5 * (variances.log() - wide_precision * along.square()).sum(-1) + 0.5 * noise.square().sum(-1)
    log_ratio -= (lower.diagonal(0, -2, -1).log() + 0.5 * rest * apply(precision, rest)).sum(-1)
    return torch.cat([theta[:, :core], effects], 1), log_ratio.masked_fill_(failure > 0, -torch.inf)


def with_zeros(structure: Structure, precision: Tensor) -> Tensor:
    """A precision over the coefficients, as from `level_precision`, over the whole state."""
    index = structure.working_order[: structure.coefficients]
    whole = precision.new_zeros(len(precision), structure.size, structure.size)
    whole[:, index[:, None], index] = precision
    return whole


def first_stand_in(structure: Structure, prior: Normal) -> Tensor:
    """[1, d, d]: the crossed effects' expected precision before there are rows."""
    rule = _rule(prior.mean.shape[1])
    return with_zeros(structure, _mean_precision(structure, prior.points(rule.nodes)[0], rule.weights))


@cache
def _rule(size: int) -> Rule:
    if size <= 3:
        return quadrature(size, 1 if size == 1 else 0, False)
    nodes = balanced_normals(max(128, 8 * size), size).T
    return Rule(nodes, torch.full_like(nodes[0], 1 / nodes.shape[1]))
