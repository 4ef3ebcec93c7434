"""Two nested factors. Given its outer group's effects, each inner group is a one-factor integral.

So the outer quadrature's nodes become extra parameter points for the inner blocks, and the two identities
are applied twice. The cost is linear in the number of inner groups.
"""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.covariance import Covariance
from rvgal_kernels.core.groups import Groups, block_elements, plan_blocks
from rvgal_kernels.core.rules import Rule
from rvgal_kernels.core.small_matrices import covariance_root, dot, transposed_times
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.block import Block, Integral, Rows, loadings, rows_of, shifted
from rvgal_kernels.integrate.identities import (
    add_covariance_hessian,
    derivatives,
    gradients,
    score_moments,
    second_moment,
)
from rvgal_kernels.integrate.integrator import Derivatives, Integrator, Members, Noise, in_turns
from rvgal_kernels.integrate.quadrature import (
    Centre,
    Nodes,
    draw_standardised,
    effect_moments,
    effects_from,
    find_centre,
    newton_step,
    place,
    weigh,
)


class InnerPart(NamedTuple):
    members: Tensor  # [Gi], on the host: which inner groups
    parent: Tensor  # [Gi]: their outer groups
    rows: Rows
    theta: Tensor
    block: Block  # without any outer effect
    loading: Tensor  # [q, n, 1, C, Gi], of the outer effects


def _split(column: int, groups: Groups) -> tuple[Groups, Tensor]:
    return groups.split_by(column)


class Nest(Integrator):
    def __init__(self, structure: Structure, groups: Groups, theta: Tensor, rules: tuple[Rule, ...]) -> None:
        assert structure.inner is not None
        self.structure, self.count, self.points, self.theta = structure, len(groups), theta.shape[1], theta
        self.outer_rule, self.inner_rule = rules
        self.inner_size = len(theta) - len(structure.unit.entries)
        self.covariance = Covariance(structure.unit, theta[self.inner_size :, None])
        self.inner_groups, self.parent = groups.once(_split, structure.inner.code)
        self.scores_per_node = 1

    @cached_property
    def parts(self) -> list[InnerPart]:
        per_row = self.points * len(self.outer_rule.weights) * len(self.inner_rule.weights)
        plan = plan_blocks(
            self.inner_groups,
            max(per_row, self.structure.coefficients),
            per_row * self.scores_per_node,
            block_elements(self.theta.device),
        )
        return [self._part(index, self.theta) for index in plan]

    @classmethod
    def plan(cls, structure: Structure, groups: Groups, points: int, nodes: int) -> Iterator[tuple[Tensor, slice]]:
        """Whole outer groups. Their inner groups fill several blocks, hence the larger budget."""
        budget, order = block_elements(structure.device), groups.owner.argsort(stable=True)
        batch = groups.count[order].cumsum(0) * points * nodes // (2 * budget)
        indexes = order.split(batch.unique_consecutive(return_counts=True)[1].tolist())
        return in_turns(groups, iter(indexes), points, nodes, budget)

    def _part(self, index: Tensor, theta: Tensor) -> InnerPart:
        parent, unit = self.parent[index].to(theta.device), self.structure.unit
        rows = self.inner_groups.block(index).once(rows_of, self.structure)
        covariance = self.covariance
        if theta.shape[2] > 1:
            theta = theta[:, :, parent]
            covariance = Covariance(unit, theta[self.inner_size :, None])
        loading = loadings(unit, covariance, rows.padded.columns, self.points)
        return InnerPart(index, parent, rows, theta, Block(self.structure, rows, theta), loading)

    def inner_integrals(self, u: Tensor) -> list[tuple[InnerPart, Block, Integral]]:
        """Integrate the inner groups given outer effects `u` [q, K, C, G], as K * C points."""
        found = []
        for part in self.parts:
            eta = shifted(part.block.eta, part.loading, u.index_select(-1, part.parent)).flatten(1, 2)[:, None]
            if u.shape[1] == 1:
                block = copy(part.block)
                block.eta = eta
            else:
                block = Block(self.structure, part.rows, part.theta.repeat(1, u.shape[1], 1), eta)
            found.append((part, block, block.integrate(self.inner_rule)))
        return found

    def _least_squares(self) -> Centre:
        """As if each row were its normal approximation, under which the inner effects integrate out in closed form."""
        gradient = self.theta.new_zeros(self.structure.unit.size, 1, self.points, self.count)
        information = gradient.new_zeros(len(gradient), *gradient.shape)
        for part in self.parts:
            block, size = part.block, len(part.block.loading)
            target, precision = block.family.start() if block.guide is None else block.guide
            both = torch.cat([block.loading, part.loading])
            weighted = both * precision
            pull, products = (weighted * (target - block.eta)).sum(1), (weighted[:, None] * both).sum(2)
            root = covariance_root(products[:size, :size])
            shared = dot(root[:, :, None], products[:size, None, size:])
            explained = transposed_times(shared, transposed_times(root, pull[:size]))
            gradient.index_add_(-1, part.parent, pull[size:] - explained)
            information.index_add_(-1, part.parent, products[size:, size:] - dot(shared[:, :, None], shared[:, None]))
        return newton_step(gradient, information)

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
        start, family = self._least_squares(), self.structure.family
        if family.is_gaussian or self.structure.guided:
            return start
        extent = torch.zeros_like(start.mode)
        for part in self.parts:
            largest = part.loading.abs().amax(1)
            extent.scatter_reduce_(-1, part.parent.expand_as(largest), largest, "amax")
        # An outlier, which a heavy tail forgives, can pull least squares a long way.
        return find_centre(self._slopes, start.mode * family.is_log_concave, extent)

    def integrate(self) -> tuple[Nodes, list[tuple[InnerPart, Block, Integral]]]:
        centre = self.centre()
        u = place(centre, self.outer_rule)
        inner = self.inner_integrals(u)
        log_likelihood = u.new_zeros(u.shape[1:])
        for part, _, integral in inner:
            log_likelihood.flatten(0, 1).index_add_(-1, part.parent, integral.nodes.log_marginal)
        return weigh(u, log_likelihood, centre, self.outer_rule, self.structure.family.is_gaussian), inner

    def values(self) -> Tensor:
        return self.integrate()[0].log_marginal

    def derivatives(self, point_weights: Tensor, pooled: bool) -> Derivatives:
        self.scores_per_node = self.inner_size
        nodes, inner = self.integrate()
        size, weights = self.inner_size, nodes.weights * point_weights
        scores = weights.new_zeros(size + len(self.covariance.entries), *weights.shape)
        within = weights.new_zeros(1 if pooled else self.count, size, size)
        for part, block, integral in inner:
            found = derivatives(block, integral, weights.flatten(0, 1)[:, part.parent], pooled)
            scores[:size].flatten(1, 2).index_add_(-1, part.parent, found.gradient)
            within = within + found.hessian if pooled else within.index_add_(0, part.parent, found.hessian)
        self.covariance.scores(nodes.u, out=scores[size:])
        gradient, hessian = score_moments(scores, nodes.weights, weights, pooled)
        hessian[:, :size, :size] += within
        add_covariance_hessian(hessian, size, self.covariance, nodes, point_weights, pooled)
        return Derivatives(nodes.log_marginal, gradient, hessian)

    def gradients(self, weights: Tensor, pooled: bool) -> Tensor:
        nodes, inner = self.integrate()
        outer = self.covariance.expected_scores(second_moment(nodes))[:, 0] * weights
        total, weights = (
            outer.new_zeros(self.inner_size, self.points, 1 if pooled else self.count),
            nodes.weights * weights,
        )
        for part, block, integral in inner:
            found = gradients(block, integral, weights[..., part.parent], pooled)
            total = total + found if pooled else total.index_add_(-1, part.parent, found)
        return torch.cat([total, outer.sum(-1, keepdim=True) if pooled else outer])

    def members(self) -> list[Members]:
        inner = self.inner_groups
        assert self.structure.inner is not None
        outer = Members(torch.arange(self.count), inner.rows.new_zeros(self.count))
        return [outer, Members(self.parent, inner.rows[inner.start, self.structure.inner.code])]

    def modes(self) -> list[Tensor]:
        mode = self.centre().mode
        inner = [effects_from(block.covariance, block.centre().mode) for _, block, _ in self.inner_integrals(mode)]
        return [effects_from(self.covariance, mode), self._in_order(inner)]

    def moments(self) -> list[Tensor]:
        nodes, integrals = self.integrate()
        inner = []
        for part, block, integral in integrals:
            given_outer = effect_moments(block.covariance, integral.nodes).unflatten(2, nodes.weights.shape[:2])
            inner.append((given_outer * nodes.weights[..., part.parent]).sum(2))
        return [effect_moments(self.covariance, nodes), self._in_order(inner)]

    def draws(self, noise: Noise) -> list[Tensor]:
        u = draw_standardised(self.integrate()[0], noise)
        inner = [
            effects_from(block.covariance, draw_standardised(integral.nodes, noise))
            for _, block, integral in self.inner_integrals(u)
        ]
        return [effects_from(self.covariance, u), self._in_order(inner)]

    def _in_order(self, by_part: list[Tensor]) -> Tensor:
        order = torch.cat([part.members for part in self.parts]).argsort()
        return torch.cat(by_part, -1)[..., order.to(by_part[0].device)]
