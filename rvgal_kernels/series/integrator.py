"""The integrator of groups that have a process.

The gradient is exact for the sites, and the Hessian is taken from its differences.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from rvgal_kernels.core.groups import Groups, block_elements, plan_blocks
from rvgal_kernels.core.rules import Rule, quadrature, rule_count
from rvgal_kernels.core.small_matrices import times
from rvgal_kernels.core.structure import ONE, Factor, Structure
from rvgal_kernels.integrate.integrator import Derivatives, Integrator, Members, Noise
from rvgal_kernels.series.past import Past
from rvgal_kernels.series.path import Series
from rvgal_kernels.series.sites import Fitted, family_gradient, fit_sites, unmatched_gradient
from rvgal_kernels.tuning import DIFFERENCE_STEP, FINEST_SITE_RULE, NARROWEST_SCAN


class SeriesIntegrator(Integrator):
    """A group's effects are followed by the process at its last row, and then by that plus its intercept, if any."""

    def __init__(self, structure: Structure, groups: Groups, theta: Tensor, rules: tuple[Rule, ...]) -> None:
        self.structure, self.theta, self.site_rule = structure, theta, rules[0]
        self.rows, self.count = groups.padded(structure.device), len(groups)
        self.past = None if groups.past is None else Past.of(structure, groups.past)

    @classmethod
    def rule_count(cls, structure: Structure, factor: Factor) -> int:
        return min(rule_count(1, structure.family.is_gaussian), FINEST_SITE_RULE)

    @classmethod
    def rule(cls, structure: Structure, factor: Factor, fineness: int) -> Rule:
        """For one row's predictor."""
        return quadrature(1, fineness + 1, structure.family.is_gaussian)

    @classmethod
    def plan(cls, structure: Structure, groups: Groups, points: int, nodes: int) -> Iterator[tuple[Tensor, slice]]:
        """The Hessian needs all the points, so long groups take them in turns inside."""
        points = max(points, 4) if structure.family.is_gaussian else max(points, 4) * nodes // 4
        per_group = points * (structure.size + len(structure.predictors)) ** 2 // 4
        for index in plan_blocks(groups, points, per_group, block_elements(structure.device) // 4):
            yield index, slice(0, None)

    def first_point(self) -> Fitted:
        return fit_sites(Series(self.structure, self.rows, self.past, self.theta[:, :1]), self.site_rule)

    def ask(self, theta: Tensor, question: Callable[[Fitted], Tensor], near: Fitted | None = None) -> Tensor:
        """Answers [..., C, G] at `theta` [d, C, G or 1]. Given a point `near`, they are smooth in `theta`."""
        start = None
        if not self.structure.family.is_gaussian and theta.shape[1] > 1:
            start = (near or self.first_point()).path.sites
        fitting = 2 * block_elements(theta.device) // (self.rows.columns[0].numel() * len(self.site_rule.weights))
        at_once = fitting if fitting * self.count >= NARROWEST_SCAN else 1
        turns = (Series(self.structure, self.rows, self.past, part) for part in theta.split(at_once, 1))
        return torch.cat([question(fit_sites(series, self.site_rule, start, near is not None)) for series in turns], -2)

    def values(self) -> Tensor:
        return self.ask(self.theta, lambda fitted: fitted.value)

    def derivatives(self, point_weights: Tensor, pooled: bool) -> Derivatives:
        size, points = self.theta.shape[:2]
        found, hessian = self._across_points(point_weights) if points > size else self._at_each_point(point_weights)
        return Derivatives(found[0], found[1:], hessian.sum(0, keepdim=True) if pooled else hessian)

    def _across_points(self, point_weights: Tensor) -> tuple[Tensor, Tensor]:
        """By Stein's lemma, the expected Hessian is the regression of the gradient on the points."""
        found, total = self.ask(self.theta, _value_and_gradient), point_weights.sum(0)
        weights = (point_weights / total)[:, : self.theta.shape[2]]
        offsets = ((self.theta - (self.theta * weights).sum(1, keepdim=True)) * weights.sqrt()).permute(2, 1, 0)
        orthogonal, triangle = torch.linalg.qr(offsets)
        slopes = ((found[1:] - found[1:, :1]) * weights.sqrt()).permute(2, 1, 0)
        return found, torch.linalg.solve_triangular(triangle, orthogonal.mT @ slopes, upper=True) * total[:, None, None]

    def _at_each_point(self, point_weights: Tensor) -> tuple[Tensor, Tensor]:
        """The fixed effects' block is in closed form; a step in each other parameter gives its row."""
        size, fixed, found, hessians = len(self.theta), len(self.structure.fixed), [], []
        for theta in self.theta.split(1, 1):
            steps = torch.full_like(theta[fixed:], DIFFERENCE_STEP)
            for place, (row, column) in enumerate(self.structure.unit.entries):
                if row != column:  # in the units of its row
                    steps[place] *= theta[fixed + row].exp() + theta[fixed + place].abs()
            moves = torch.eye(size, dtype=theta.dtype, device=theta.device)[:, fixed:, None] * steps.transpose(0, 1)
            centre = fit_sites(Series(self.structure, self.rows, self.past, theta), self.site_rule)
            around = self.ask(torch.cat([theta, theta + moves], 1), _value_and_gradient, centre)
            hessian = theta.new_empty(size, size, self.count)
            hessian[:, fixed:] = (around[1:, 1:] - around[1:, :1]) / steps.transpose(0, 1)
            hessian[fixed:, :fixed] = hessian[:fixed, fixed:].transpose(0, 1).clone()
            hessian[:fixed, :fixed] = -centre.path.coefficient_information()[:, :, 0]
            found.append(around[:, :1])
            hessians.append(hessian)
        return torch.cat(found, 1), (torch.stack(hessians, 2) * point_weights).sum(2).permute(2, 0, 1)

    def members(self) -> list[Members]:
        return [Members(torch.arange(self.count), torch.zeros(self.count, dtype=torch.float64))]

    def _effects(self, fitted: Fitted) -> Tensor:
        """[terms, 1 + parts, C, G]: the mean, then independent parts of unit variance."""
        path, unit = fitted.path, self.structure.unit
        terms = [torch.cat([path.filtered.mean[-1], path.filtered.variance[-1].sqrt()])[None]]
        if covariance := path.series.covariance:
            terms.insert(0, torch.nn.functional.pad(times(covariance.lower, path.effects), (0, 0, 0, 0, 0, 1)))
        if ONE in unit.term_columns:
            terms.append(terms[1] + terms[0][unit.term_columns.index(ONE)])
        return torch.cat(terms)

    def modes(self) -> list[Tensor]:
        return [self.ask(self.theta, self._effects)[:, 0]]

    def moments(self) -> list[Tensor]:
        effects = self.ask(self.theta, self._effects)
        return [torch.stack([effects[:, 0], effects.square().sum(1)])]

    def draws(self, noise: Noise) -> list[Tensor]:
        effects = self.ask(self.theta, self._effects)
        return [effects[:, 0] + (effects[:, 1:] * noise(effects[0, 1:].shape)).sum(1)]


def _value_and_gradient(fitted: Fitted) -> Tensor:
    return torch.cat([fitted.value[None], fitted.path.gradient(family_gradient(fitted)) + unmatched_gradient(fitted)])
