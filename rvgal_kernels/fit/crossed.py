"""The covariance parameters phi of crossed factors, whose effects are carried in the Gaussian state.

The rows depend on phi only through those effects. Given the likelihood's quadratic term, the fixed and crossed
effects can be integrated out exactly for any phi, which leaves a small integral over phi that quadrature does.
The state's other scales are held at their means meanwhile: the term need not curve downwards in those.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.covariance import Covariance
from rvgal_kernels.core.gaussians import Normal, Quadratic, apply, maximise, root_of
from rvgal_kernels.core.rules import Rule, balanced_normals, quadrature
from rvgal_kernels.core.small_matrices import dot, invert_lower
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.tuning import CROSSED_NODES_AT_ONCE, MOST_RECENTRINGS, RECENTRING_TOLERANCE


class Collapsed(NamedTuple):
    phi: Normal  # one member
    prior: Quadratic  # one member: the Gaussian prior on the state that stands in for the hierarchy
    mean: Tensor  # [d + r]: the state, then phi
    covariance: Tensor  # [d + r, d + r]


def level_precision(structure: Structure, phi: Tensor) -> tuple[Tensor, Tensor]:
    """For `phi` [K, r]: the crossed effects' prior precision among the coefficients, and half its log determinant."""
    precision = phi.new_zeros(len(phi), structure.coefficients, structure.coefficients)
    half_log_determinant, first = phi.new_zeros(len(phi)), 0
    for factor, codes, start in zip(structure.crossed, structure.levels, structure.level_starts, strict=False):
        own = phi[:, first : first + len(factor.entries)]
        inverse = invert_lower(Covariance(factor, own.T).triangle)
        for term, centre in enumerate(factor.centres):  # the state holds the effects at zero
            inverse[:, term] += centre * inverse[:, 0]
        block = dot(inverse[:, :, None], inverse[:, None]).permute(2, 0, 1)
        index = (
            start
            - structure.core_size
            + len(structure.fixed)
            + torch.arange(len(codes) * factor.size).view(-1, factor.size)
        )
        precision[:, index[:, :, None], index[:, None]] = block[:, None]
        half_log_determinant -= len(codes) * own[:, : factor.size].sum(-1)
        first += len(factor.entries)
    return precision, half_log_determinant


def collapse(structure: Structure, likelihood: Quadratic, core: Quadratic, prior: Normal, phi: Normal) -> Collapsed:
    """The joint posterior of one state and its phi, by quadrature that is recentred until its moments hold still.

    `core` is the prior of the other parameters, `prior` that of phi, and `phi` where to start. The other
    scales are held at the likelihood's centre.
    """
    size = phi.mean.shape[1]
    rule = quadrature(size, 1 if size == 1 else 0, False) if size <= 3 else _sampled(size)
    centre, index = likelihood.centre.clone(), structure.working_order[: structure.coefficients]
    centre[:, structure.core_size :] = 0  # the crossed effects' prior has no slope here
    whole = (likelihood + core).around(centre)
    total = Quadratic(centre[:, index], whole.gradient[:, index], whole.precision[:, index[:, None], index])
    for _ in range(MOST_RECENTRINGS):
        points = phi.points(rule.nodes)[0]
        log_weights = torch.cat(
            [_conditional(structure, total, part)[0] for part in points.split(CROSSED_NODES_AT_ONCE)]
        )
        log_weights += rule.weights.log() + 0.5 * rule.nodes.square().sum(0)
        log_weights -= 0.5 * ((points - prior.mean) @ prior.precision[0] @ prior.root[0]).square().sum(-1)
        weights = log_weights.nan_to_num(-1e300, -1e300, -1e300).softmax(0)
        shift = rule.nodes @ weights
        spread = ((rule.nodes - shift[:, None]) * weights) @ (rule.nodes - shift[:, None]).T
        variances, axes = torch.linalg.eigh(spread)
        if max(shift.abs().max(), (variances - 1).abs().max()) < RECENTRING_TOLERANCE:
            break
        # If one node has all the weight its variance says nothing; narrow gradually, and not while travelling.
        factor = phi.precision[0] @ phi.root[0] @ (axes * variances.clamp(1 if shift.norm() > 2 else 0.2, 4).rsqrt())
        precision = (factor @ factor.T)[None]
        phi = Normal(phi.mean + apply(phi.root, shift[None]), precision, root_of(precision)[0])

    means, within, stand_in = [], torch.zeros_like(total.precision[0]), torch.zeros_like(total.precision)
    for part, weight in zip(points.split(CROSSED_NODES_AT_ONCE), weights.split(CROSSED_NODES_AT_ONCE), strict=True):
        _, mean, root, precision = _conditional(structure, total, part)
        means.append(mean)
        within += torch.tensordot(weight, root @ root.mT, 1)
        stand_in += torch.tensordot(weight, precision, 1)
    joint = torch.cat([torch.cat(means), points], 1)
    mean = weights @ joint
    covariance = ((joint - mean).T * weights) @ (joint - mean)

    # The state's posterior under the stand-in, plus what phi's uncertainty adds to that.
    plain, count = maximise(total, Quadratic(total.centre, 0 * total.gradient, stand_in))[0], len(index)
    mean[:count] -= plain.mean[0]
    covariance[:count, :count] += within - plain.covariance[0]
    gaussian = replace(core, precision=core.precision + with_zeros(structure, stand_in))
    state, places = maximise(likelihood, gaussian)[0], torch.cat([index, structure.size + torch.arange(size)])
    joint_mean = torch.cat([state.mean[0], torch.zeros(size)]).index_add_(0, places, mean)
    joint_covariance = torch.block_diag(state.covariance[0], covariance.new_zeros(size, size))
    joint_covariance[places[:, None], places] += covariance
    return Collapsed(phi, gaussian, joint_mean, joint_covariance)


def with_effects(structure: Structure, likelihood: Quadratic, theta: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """States [C, d] for `theta` [C, core + r], with crossed effects drawn as the `likelihood` term has them.

    Also [C] the effects' log prior density less the log density that they were drawn from, by `noise` [C, effects].
    """
    core, fixed = structure.core_size, len(structure.fixed)
    at_zero = likelihood.around(torch.nn.functional.pad(likelihood.centre[:, :core], (0, structure.size - core)))
    pull = (
        at_zero.gradient[:, core:] - (theta[:, :core] - at_zero.centre[:, :core]) @ at_zero.precision[0, :core, core:]
    )
    precision, half_log_determinant = level_precision(structure, theta[:, core:])
    precision = precision[:, fixed:, fixed:]
    root = root_of(at_zero.precision[:, core:, core:] + precision)[0]
    effects = apply(root, apply(root.mT, pull) + noise)
    log_ratio = half_log_determinant + root.diagonal(0, -2, -1).log().sum(-1)
    log_ratio += 0.5 * (noise.square() - effects * apply(precision, effects)).sum(-1)
    return torch.cat([theta[:, :core], effects], 1), log_ratio


def with_zeros(structure: Structure, precision: Tensor) -> Tensor:
    """A precision over the coefficients, as from `level_precision`, over the whole state."""
    index = structure.working_order[: structure.coefficients]
    whole = precision.new_zeros(len(precision), structure.size, structure.size)
    whole[:, index[:, None], index] = precision
    return whole


def _sampled(size: int) -> Rule:
    nodes = balanced_normals(max(128, 8 * size), size).T
    return Rule(nodes, torch.full_like(nodes[0], 1 / nodes.shape[1]))


def _conditional(structure: Structure, total: Quadratic, phi: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """At each phi: the log evidence, the coefficients' mean and covariance root, and the effects' prior precision."""
    precision, half_log_determinant = level_precision(structure, phi)
    root, valid = root_of(total.precision + precision)
    standardised = apply(root.mT, total.gradient)
    evidence = half_log_determinant + root.diagonal(0, -2, -1).log().sum(-1) + 0.5 * standardised.square().sum(-1)
    return torch.where(valid, evidence, -torch.inf), total.centre + apply(root, standardised), root, precision
