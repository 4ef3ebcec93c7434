"""Quadrature where a group's effects may have several modes.

A rule is placed on each mode, and every node is weighed against the mixture of all their normal approximations.
With one mode that is ordinary adaptive quadrature. Shapes use S modes, and otherwise follow `quadrature`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.rules import Rule
from rvgal_kernels.core.small_matrices import covariance_root, dot, invert_lower, transposed_times
from rvgal_kernels.integrate.quadrature import Centre, Nodes, normalise, place, weigh
from rvgal_kernels.tuning import LEAST_CURVATURE, LEAST_MODE_MASS, SAME_MODE_SDS


class Modes(NamedTuple):
    """The heaviest comes first. A group with fewer than S has no mass on the rest."""

    mode: Tensor  # [q, S, C, G]
    root: Tensor  # [q, q, S, C, G]
    log_mass: Tensor  # [S, C, G]

    def part(self, index: int) -> Centre:
        return Centre(self.mode[:, index, None], self.root[:, :, index, None])

    def place(self, rule: Rule) -> Tensor:
        """[q, S x K, C, G]."""
        return torch.cat([place(self.part(index), rule) for index in range(len(self.log_mass))], 1)

    def weigh(self, u: Tensor, log_likelihood: Tensor, rule: Rule) -> Nodes:
        if len(self.log_mass) == 1:
            return weigh(u, log_likelihood, self.part(0), rule, False)
        heights = (self.log_mass - _log_volume(self.root))[:, None]
        mixture = (heights - 0.5 * _squared_distances(Centre(self.mode, self.root), u)).logsumexp(0)
        log_rule = (self.log_mass[:, None] + rule.weights.log()[:, None, None]).flatten(0, 1)
        return Nodes(u, *normalise(log_likelihood - 0.5 * dot(u, u) - mixture + log_rule))


def safe_information(observed: Tensor, working: Tensor) -> Tensor:
    """[q, q, ...]: the `observed` information, mixed with as much of the `working` one as keeps it well positive."""
    root = covariance_root(working)
    half = dot((observed - working)[:, :, None], root[:, None])
    excess = dot(root[:, :, None], half[:, None])
    # Gershgorin's bound on how far the curvature falls short of the working one, along any direction.
    diagonal = excess.diagonal().movedim(-1, 0)
    shortfall = (excess.abs().sum(1) - diagonal.abs() - diagonal).amax(0)
    return torch.lerp(working, observed, (1 - LEAST_CURVATURE) / shortfall.clamp_min(1 - LEAST_CURVATURE))


def distinct_modes(found: Centre, log_likelihood: Tensor) -> Modes:
    """From where S searches ended, and the `log_likelihood` [S, C, G] there."""
    height = (log_likelihood - 0.5 * dot(found.mode, found.mode)).nan_to_num(-1e300)
    modes = _sorted(Modes(*found, height + _log_volume(found.root)), height)
    near = _squared_distances(Centre(modes.mode, modes.root), modes.mode) < SAME_MODE_SDS**2
    higher = torch.ones(len(near), len(near), dtype=torch.bool, device=near.device).triu(1)
    log_mass = modes.log_mass.masked_fill((near & higher[:, :, None, None]).any(0), -torch.inf).log_softmax(0)
    log_mass = log_mass.masked_fill(log_mass.exp() < LEAST_MODE_MASS, -torch.inf)
    modes = _sorted(modes._replace(log_mass=log_mass), log_mass)
    # An accelerator would rather do the needless work than wait to be asked.
    count = max(1, int(log_mass.isfinite().sum(0).max())) if log_mass.is_cpu else len(log_mass)
    return Modes(*(part[..., :count, :, :] for part in modes))


def _sorted(modes: Modes, key: Tensor) -> Modes:
    order = key.argsort(dim=0, descending=True, stable=True)
    return Modes(*(part.gather(-3, order.expand_as(part)) for part in modes))


def _log_volume(root: Tensor) -> Tensor:
    return root.diagonal().log().sum(-1)


def _squared_distances(centres: Centre, u: Tensor) -> Tensor:
    """[S, K, C, G]: of each point of `u` [q, K, C, G] from each centre, in its sds."""
    inverse = invert_lower(centres.root.transpose(0, 1))
    standard = transposed_times(inverse[:, :, :, None], u[:, None] - centres.mode[:, :, None])
    return dot(standard, standard)
