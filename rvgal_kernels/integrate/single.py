"""One integrated factor: by adaptive quadrature, which for a Gaussian response is the closed form."""

from collections.abc import Iterator

import torch
from torch import Tensor

from rvgal_kernels.core.groups import Groups, block_elements, plan_blocks
from rvgal_kernels.core.rules import Rule
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.block import Block, Integral, rows_of
from rvgal_kernels.integrate.identities import derivatives, gradients
from rvgal_kernels.integrate.integrator import Derivatives, Integrator, Members, Noise, in_turns
from rvgal_kernels.integrate.quadrature import draw_standardised, effect_moments, effects_from


class SingleFactor(Integrator):
    def __init__(self, structure: Structure, groups: Groups, theta: Tensor, rules: tuple[Rule, ...]) -> None:
        self.block = Block(structure, groups.once(rows_of, structure), theta)
        self.nodes_rule, self.count = rules[0], len(groups)

    @classmethod
    def plan(cls, structure: Structure, groups: Groups, points: int, nodes: int) -> Iterator[tuple[Tensor, slice]]:
        return cls._plan(structure, groups, points, nodes, structure.size)

    @classmethod
    def plan_shared(
        cls, structure: Structure, groups: Groups, points: int, nodes: int
    ) -> Iterator[tuple[Tensor, slice]]:
        return cls._plan(structure, groups, points, nodes, structure.core_size)

    @staticmethod
    def _plan(
        structure: Structure, groups: Groups, points: int, nodes: int, size: int
    ) -> Iterator[tuple[Tensor, slice]]:
        # More effects take more launches to find a mode, and so need a larger block to repay them.
        budget, per_row = block_elements(structure.device) * max(1, structure.unit.size // 2), points * nodes
        per_group = max(per_row, size) * size // 2
        indexes = plan_blocks(groups, max(per_row, structure.coefficients), per_group, budget)
        return in_turns(groups, indexes, points, nodes, budget)

    def integrate(self) -> Integral:
        return self.block.integrate(self.nodes_rule)

    def values(self) -> Tensor:
        return self.integrate().nodes.log_marginal

    def derivatives(self, point_weights: Tensor, pooled: bool) -> Derivatives:
        return derivatives(self.block, self.integrate(), point_weights, pooled)

    def gradients(self, weights: Tensor, pooled: bool) -> Tensor:
        return gradients(self.block, self.integrate(), weights[None, None], pooled)

    def members(self) -> list[Members]:
        return [Members(torch.arange(self.count), torch.zeros(self.count, dtype=torch.float64))]

    def modes(self) -> list[Tensor]:
        return [effects_from(self.block.covariance, self.block.centre().mode)]

    def moments(self) -> list[Tensor]:
        return [effect_moments(self.block.covariance, self.integrate().nodes)]

    def draws(self, noise: Noise) -> list[Tensor]:
        return [effects_from(self.block.covariance, draw_standardised(self.integrate().nodes, noise))]
