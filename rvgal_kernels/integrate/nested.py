"""Two nested factors. Given its outer group's effects, each inner group is a one-factor integral.

So the outer quadrature's nodes become extra parameter points for the inner blocks, and the two identities
are applied twice. The cost is linear in the number of inner groups.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.covariance import Covariance
from rvgal_kernels.core.groups import Groups, block_elements, plan_blocks
from rvgal_kernels.core.rules import Rule
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.block import Block, Integral, loadings, shifted
from rvgal_kernels.integrate.identities import Derivatives, add_covariance_hessian, derivatives, score_moments
from rvgal_kernels.integrate.quadrature import Centre, Nodes, find_centre, newton_step, place, weigh


class InnerPart(NamedTuple):
    members: Tensor  # [Gi], on the host: which inner groups
    parent: Tensor  # [Gi]: their outer groups
    columns: Tensor
    theta: Tensor
    eta: Tensor  # [n, 1, C, Gi], without any random effect
    loading: Tensor  # [q, n, 1, C, Gi], of the outer effects


def plan_nests(groups: Groups, per_row: int, budget: int) -> Iterator[Tensor]:
    """Yield indexes of whole outer groups. Their inner groups fill several blocks, hence the larger budget."""
    order = groups.owner.argsort(stable=True)
    batch = groups.count[order].cumsum(0) * per_row // (2 * budget)
    yield from order.split(batch.unique_consecutive(return_counts=True)[1].tolist())


class Nest:
    """Some outer groups at `theta` [d, C, G or 1], with the outer and the inner rule."""

    def __init__(self, structure: Structure, groups: Groups, theta: Tensor, rules: tuple[Rule, ...]) -> None:
        assert structure.inner is not None
        self.structure, self.count, self.points = structure, len(groups), theta.shape[1]
        self.outer_rule, self.inner_rule = rules
        self.inner_size = len(theta) - len(structure.unit.entries)
        self.covariance = Covariance(structure.unit, theta[self.inner_size :, None])
        self.inner_groups, self.parent = groups.split_by(structure.inner.code)
        per_row = self.points * len(self.outer_rule.weights) * len(self.inner_rule.weights)
        plan = plan_blocks(self.inner_groups, per_row, per_row * len(theta), block_elements(theta.device))
        self.parts = [self._part(index, theta) for index in plan]

    def _part(self, index: Tensor, theta: Tensor) -> InnerPart:
        parent, unit = self.parent[index].to(theta.device), self.structure.unit
        columns = self.inner_groups.padded(index, theta.device)
        theta = theta if theta.shape[2] == 1 else theta[:, :, parent]
        loading = loadings(unit, Covariance(unit, theta[self.inner_size :, None]), columns, self.points)
        return InnerPart(index, parent, columns, theta, Block(self.structure, columns, theta).eta, loading)

    def inner_integrals(self, u: Tensor) -> list[tuple[InnerPart, Block, Integral]]:
        """Integrate the inner groups given outer effects `u` [q, K, C, G], as K * C points."""
        found = []
        for part in self.parts:
            eta = shifted(part.eta, part.loading, u[..., part.parent]).flatten(1, 2)[:, None]
            block = Block(self.structure, part.columns, part.theta.repeat(1, u.shape[1], 1), eta)
            found.append((part, block, block.integrate(self.inner_rule)))
        return found

    def _slopes(self, u: Tensor) -> tuple[Tensor, Tensor]:
        gradient, information = torch.zeros_like(u), u.new_zeros(len(u), *u.shape)
        for part, block, (nodes, prepared) in self.inner_integrals(u):
            score, row_information = block.family.slopes(prepared)
            scores = (part.loading * score).sum(1)
            mean = (scores * nodes.weights).sum(1, keepdim=True)
            scores -= mean
            spread = (scores[:, None] * (scores * nodes.weights)[None]).sum(2, keepdim=True)
            expected = (row_information * nodes.weights).sum(1, keepdim=True)
            gradient.index_add_(-1, part.parent, mean)
            complete = (part.loading[:, None] * (part.loading * expected)[None]).sum(2)
            information.index_add_(-1, part.parent, complete - spread)
        return gradient, information

    def centre(self) -> Centre:
        """The mode of the outer effects with the inner ones integrated out; the joint mode would be biased."""
        origin = self.covariance.lower.new_zeros(self.structure.unit.size, 1, self.points, self.count)
        if self.structure.family.is_gaussian:
            return newton_step(*self._slopes(origin))
        extent = torch.zeros_like(origin)
        for part in self.parts:
            largest = part.loading.abs().amax(1)
            extent.scatter_reduce_(-1, part.parent.expand_as(largest), largest, "amax")
        return find_centre(self._slopes, origin, extent)

    def integrate(self) -> tuple[Nodes, list[tuple[InnerPart, Block, Integral]]]:
        centre = self.centre()
        u = place(centre, self.outer_rule)
        inner = self.inner_integrals(u)
        log_likelihood = torch.zeros_like(u[0])
        for part, _, integral in inner:
            log_likelihood.flatten(0, 1).index_add_(-1, part.parent, integral.nodes.log_marginal)
        return weigh(u, log_likelihood, centre, self.outer_rule, self.structure.family.is_gaussian), inner

    def derivatives(self, point_weights: Tensor, pooled: bool) -> Derivatives:
        nodes, inner = self.integrate()
        size, weights = self.inner_size, nodes.weights * point_weights
        scores = weights.new_zeros(size, *weights.shape)
        within = weights.new_zeros(1 if pooled else self.count, size, size)
        for part, block, integral in inner:
            found = derivatives(block, integral, weights.flatten(0, 1)[:, part.parent], pooled)
            scores.flatten(1, 2).index_add_(-1, part.parent, found.gradient)
            within = within + found.hessian if pooled else within.index_add_(0, part.parent, found.hessian)
        scores = torch.cat([scores, self.covariance.scores(nodes.u)])
        gradient, hessian = score_moments(scores, nodes.weights, weights, pooled)
        hessian[:, :size, :size] += within
        add_covariance_hessian(hessian, size, self.covariance, nodes, point_weights, pooled)
        return Derivatives(nodes.log_marginal, gradient, hessian)
