"""Integrate each group's random effects where their mass is.

Effects are standardised, b = L u with u ~ N(0, I). Shapes use q effects, n rows, K nodes, C parameter points
and G groups. G comes last so that every operation runs along contiguous memory.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.covariance import Covariance
from rvgal_kernels.core.rules import Rule
from rvgal_kernels.core.small_matrices import covariance_root, dot, times, transposed_times
from rvgal_kernels.integrate.integrator import Noise
from rvgal_kernels.tuning import FIRST_REACH, MANY_NODES, MODE_TOLERANCE, MOST_MODE_STEPS, STEPS_BETWEEN_DEVICE_CHECKS

Slopes = Callable[[Tensor], tuple[Tensor, Tensor]]
"""u [q, 1, C, G] -> the log-likelihood's gradient [q, 1, C, G] and information [q, q, 1, C, G]."""


class Centre(NamedTuple):
    mode: Tensor  # [q, 1, C, G]
    root: Tensor  # [q, q, 1, C, G], of the covariance at the mode


class Nodes(NamedTuple):
    u: Tensor  # [q, K, C, G]
    weights: Tensor  # [K, C, G]: the conditional distribution of u, summing to 1 over K
    log_marginal: Tensor  # [C, G]


def newton_step(gradient: Tensor, information: Tensor) -> Centre:
    root = covariance_root(information)
    return Centre(times(root, transposed_times(root, gradient)), root)


def find_centre(slopes: Slopes, start: Tensor, extent: Tensor) -> Centre:
    """Newton's method, with each group's step limited in how far it moves any row's predictor.

    `extent` [q, 1, C, G] is the most that a unit change of each effect moves one.
    """
    u, previous = start, torch.zeros_like(start)
    reach = torch.full_like(start[0], FIRST_REACH)
    for count in range(1, MOST_MODE_STEPS + 1):
        gradient, information = slopes(u)
        gradient = gradient - u
        step, root = newton_step(gradient, information)
        if is_small(dot(gradient, step), MODE_TOLERANCE, count):
            return Centre(u + step, root)
        if count > 1:
            overshot = dot(gradient, previous) < 0
            moved = dot(extent, previous.abs())
            reach = torch.where(overshot, 0.5 * moved, torch.maximum(reach, 2 * moved))
        previous = step * (reach / dot(extent, step.abs()).clamp_min_(1e-300)).clamp_max_(1)
        u = u + previous
    return Centre(u, root)


def is_small(decrement: Tensor, tolerance: float, count: int) -> bool:
    """The kernels' only look at a value. On an accelerator it stalls the queue, so it is done seldom."""
    if decrement.is_meta:
        return count >= STEPS_BETWEEN_DEVICE_CHECKS
    if not decrement.is_cpu and count % STEPS_BETWEEN_DEVICE_CHECKS:
        return False
    return not (decrement > tolerance**2).any()


def place(centre: Centre, rule: Rule) -> Tensor:
    """The rule's nodes around each group's mode: [q, K, C, G].

    Many nodes leave room for few groups in a block, so they come last in memory, here and in all that follows.
    """
    size, count = rule.nodes.shape
    if count < MANY_NODES or (size <= 2 and count <= centre.mode[0].numel()):
        return times(centre.root, rule.nodes[:, :, None, None]).add_(centre.mode)
    return (centre.root[:, :, 0].movedim(1, -1) @ rule.nodes).movedim(-1, 1).add_(centre.mode)


def weigh(u: Tensor, log_likelihood: Tensor, centre: Centre, rule: Rule, gaussian: bool) -> Nodes:
    """Turn `log_likelihood` [K, C, G] at the nodes `u` into weights and the log marginal likelihood."""
    log_volume = centre.root.diagonal().log().sum((0, -1))
    log_ratio = torch.add(log_likelihood, dot(u, u), alpha=-0.5)
    log_rule = 0.5 * rule.nodes.square().sum(0)
    if gaussian:  # the conditional is the very normal that the rule was placed on
        weights = rule.weights[:, None, None].expand_as(log_ratio)
        return Nodes(u, weights, (weights * (log_ratio + log_rule[:, None, None])).sum(0) + log_volume)
    weights, log_total = normalise(log_ratio.add_((log_rule + rule.weights.log())[:, None, None]))
    return Nodes(u, weights, log_total + log_volume)


def normalise(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Weights that sum to 1 over the first dimension, and the log of their total."""
    largest = log_weights.amax(0)
    # The floor keeps denormal numbers, which are very slow, out of all that follows. `exp` can take thrice as long.
    weights = (log_weights - largest).clamp_min_(-200).mul_(1 / math.log(2)).exp2_()
    total = weights.sum(0)
    return weights.div_(total), total.log_().add_(largest)


def effects_from(covariance: Covariance, u: Tensor) -> Tensor:
    """One standardised effect [q, 1, C, G] on the user's scale: [q, C, G]."""
    return times(covariance.lower, u)[:, 0]


def effect_moments(covariance: Covariance, nodes: Nodes) -> Tensor:
    """[2, q, C, G]: the effects' means and mean squares."""
    effects = times(covariance.lower, nodes.u)
    weighted = effects * nodes.weights
    return torch.stack([weighted, weighted * effects]).sum(2)


def draw_standardised(nodes: Nodes, noise: Noise) -> Tensor:
    """[q, 1, C, G], from the normal with the nodes' moments."""
    mean = (nodes.u * nodes.weights).sum(1, keepdim=True)
    centred = nodes.u - mean
    spread = (centred[:, None] * (centred * nodes.weights)[None]).sum(2, keepdim=True)
    lower = torch.linalg.cholesky_ex(spread.movedim((0, 1), (-2, -1)))[0].movedim((-2, -1), (0, 1))
    return mean + times(lower.nan_to_num(0, 0, 0), noise(mean.shape))
