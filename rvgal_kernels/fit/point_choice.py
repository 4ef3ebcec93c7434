"""How to take expectations over the posterior, at the least cost that is measured to be accurate.

Cubature of every group's gradient and Hessian is the last resort. Before it come the groups' terms at the mean alone,
plus a correction: from the gradients of a sample, from those of all groups, or from a coarser quadrature rule.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.gaussians import Quadratic, apply, maximise
from rvgal_kernels.core.rules import cubature
from rvgal_kernels.fit.anchor import Anchor, Terms, cubature_offsets
from rvgal_kernels.fit.guide import with_guide
from rvgal_kernels.fit.problem import Problem
from rvgal_kernels.integrate.evaluate import node_count, rules_at
from rvgal_kernels.tuning import (
    CHEAP_ELEMENTS,
    CLEARLY_SKEWED,
    COARSE_SAVING,
    COSTLY_ELEMENTS,
    FEWEST_GROUPS_TO_TRUST,
    HELD_BY_PRIOR,
    LARGEST_SAMPLE_BIAS,
    LEAST_PRIOR_DOMINANCE,
    MOST_NONLINEARITY,
    NEAR_ENOUGH_TO_REUSE,
    NODE_TOLERANCE,
    SEVERAL_FACTORS_SKEW,
    SMALL_BEND,
    SMALL_EFFECT,
    SMALL_SKEW,
)


class Points(NamedTuple):
    """Where the anchor is not `spread`, groups are evaluated at the mean, and `correction` stands in for cubature.

    That stays about the same as groups accrue: more of them, but a narrower posterior.
    """

    anchor: Anchor  # moved by cubature's likely effect
    correction: Tensor  # [S, d]: gradients to add to the owners' terms
    rules: Tensor  # [B, integrated factors]: for the cubature of a `spread` anchor; its own, or coarser

    @classmethod
    def everywhere(cls, problem: Problem, anchor: Anchor) -> "Points":
        correction = anchor.mean.new_zeros(len(problem.parent), problem.structure.size)
        return cls(replace(anchor, spread=torch.ones_like(anchor.spread)), correction, anchor.rules)

    def terms(self, problem: Problem, anchor: Anchor, active: Tensor) -> Steps[Terms]:
        coarse = replace(anchor, rules=self.rules)
        terms = yield from problem.terms(coarse, active)
        terms.quadratic.gradient.add_(self.correction)
        if (wanted := active & self.is_coarse).any():
            fine = yield from problem.terms(anchor.at_mean, wanted)
            rough = yield from problem.terms(coarse.at_mean, wanted)
            slope = fine.quadratic.gradient - rough.quadratic.gradient
            precision = fine.quadratic.precision - rough.quadratic.precision
            offsets = cubature_offsets(problem.structure, anchor.root)[problem.parent]
            spread = (offsets @ precision * offsets).sum(-1) @ cubature(problem.structure.size).weights
            terms.value.add_(fine.value - rough.value - spread / 2)
            terms.quadratic.gradient.add_(slope)
            terms.quadratic.precision.add_(precision)
            # The coarse gradient's own slope is no sign of skew, so only what opposite points share is kept.
            centre, ahead, behind = terms.point_gradients.tensor_split([1, (offsets.shape[1] + 1) // 2], 1)
            even = torch.cat([centre, *[(ahead + behind) / 2] * 2], 1)
            gradients = even + slope[:, None] - offsets @ terms.quadratic.precision
            own = wanted[problem.parent, None, None]
            terms = terms._replace(point_gradients=torch.where(own, gradients, terms.point_gradients))
        return terms

    @property
    def is_coarse(self) -> Tensor:
        return (self.rules != self.anchor.rules).any(-1)


def choose_points(problem: Problem, anchor: Anchor, at_hand: Quadratic | None) -> Steps[Points]:
    """`at_hand` are the latest terms of all the groups at one point, pooled, if there are any."""
    points = Points.everywhere(problem, anchor)
    if _elements(problem, anchor.rules) < CHEAP_ELEMENTS:
        return points
    sample, thinned = problem.sample(fewest=FEWEST_GROUPS_TO_TRUST * 9 // 8, fraction=1 / 8, most=1000)
    if thinned.any():
        points = yield from _from_sample(sample, points, thinned)
    if not points.anchor.spread.any() or problem.structure.series is not None:  # its gradients are no cheaper alone
        return points
    points = yield from _coarsened(problem, points)
    if (
        hopeful := points.anchor.spread & ~awaits_rows(problem, anchor) & (anchor.skew.amax(-1) < CLEARLY_SKEWED)
    ).any():
        points = yield from _from_all(problem, points, hopeful, at_hand)
    return points._replace(rules=torch.where(points.anchor.spread[:, None], points.rules, anchor.rules))


def awaits_rows(problem: Problem, anchor: Anchor) -> Tensor:
    """[B]: whether the prior holds some mix of the fixed effects, as for a level with no rows yet.

    Nothing shows as skew there, but the first rows to come may say nothing at the mean and much further out.
    """
    size = len(problem.structure.fixed)
    if not size or problem.structure.family.is_gaussian:
        return torch.zeros_like(anchor.spread)
    root = anchor.root[:, :size]
    ratios: Tensor = torch.linalg.eigvalsh(
        (root.mT @ problem.prior.precision[:, :size, :size] @ root).nan_to_num(0, 0, 0)
    )
    return ratios[:, -1] > HELD_BY_PRIOR


def _elements(problem: Problem, fineness: Tensor) -> int:
    """In a pass at every point."""
    rules = rules_at(problem.structure, tuple(fineness.amax(0).tolist()))
    return int(problem.groups.count.sum()) * node_count((*rules, cubature(problem.structure.size)))


def _corrected(
    problem: Problem, anchor: Anchor, central: Quadratic, active: Tensor
) -> Steps[tuple[Quadratic, Tensor, Tensor]]:
    """The pooled `central` terms with cubature of the gradients alone, [S, d] what that added, and their `_surplus`."""
    gradients = yield from problem.gradients(anchor, active)
    changes = gradients - gradients[:, :1]
    correction = cubature(problem.structure.size).weights @ changes
    terms = replace(central, gradient=central.gradient + problem.pool(correction))
    return terms, correction, _surplus(problem, anchor, terms, central.gradient[:, None] + problem.pool(changes))


def _from_sample(sample: Problem, points: Points, active: Tensor) -> Steps[Points]:
    anchor = points.anchor
    central = sample.pooled((yield from sample.terms(anchor.at_mean, active)), anchor)
    terms, correction, surplus = yield from _corrected(sample, anchor, central, active)
    measured = _measured(anchor, surplus, cubature(sample.structure.size).weights)
    effect = apply(anchor.root.mT, sample.pool(correction))
    size = effect.norm(dim=-1)
    # A sample misses a column that few rows set, and a direction that the prior holds is bent by its first row.
    ratios = anchor.normal.precision_ratios((terms + sample.held + sample.prior).precision)
    typical = (ratios[:, 0] > 1 / LARGEST_SAMPLE_BIAS) & (ratios[:, -1] < LARGEST_SAMPLE_BIAS)
    informed = anchor.normal.precision_ratios(sample.prior.precision)[:, -1] < 1 / LEAST_PRIOR_DOMINANCE
    small = torch.maximum(size / sample.fraction, measured.nonlinearity) < SMALL_EFFECT
    enough = active & typical & informed & small & (sample.group_counts() >= FEWEST_GROUPS_TO_TRUST)
    shift = torch.where((active & (size < 1))[:, None], apply(anchor.root, effect), 0)
    anchor = replace(measured.at_mean.where(enough, anchor), mean=anchor.mean + shift)
    return Points(anchor, torch.where(enough[sample.parent, None], correction, 0), points.rules)


def _from_all(problem: Problem, points: Points, active: Tensor, central: Quadratic | None) -> Steps[Points]:
    """The Hessian at the mean is as good as its expectation, if the gradient is nearly straight between the points."""
    before, structure = points.anchor, problem.structure
    if central is None or (before.normal.distance(central.centre) > NEAR_ENOUGH_TO_REUSE).any():
        central = problem.pooled((yield from problem.terms(before.at_mean, active)), before)
    laplace, valid = maximise(central + problem.held, problem.prior)
    if not (active := active & valid).any():
        return points
    anchor = before.moved_to(replace(laplace, mean=central.centre).where(active, before.normal))
    # Errors in placing and counting the nodes mostly cancel between points; what is left of them shows as `bend`.
    ample = (anchor.node_error < NODE_TOLERANCE / 3)[:, None] & ~points.is_coarse[:, None]
    rules = torch.where(ample, (anchor.rules - 1).clamp_min(0), points.rules)
    terms, correction, surplus = yield from _corrected(
        _guided(problem, anchor), replace(anchor, rules=rules), central, active
    )
    rule = cubature(structure.size)
    measured = _measured(anchor, surplus, rule.weights)
    skew = torch.maximum(measured.skew, (rule.weights @ surplus.square()).sqrt()).amax(-1)
    bend = ((rule.nodes * rule.weights) @ surplus).abs().amax((-1, -2))
    target = maximise(terms + problem.held, problem.prior)[0].mean
    near = active & (anchor.normal.distance(target) < 1)
    enough = near & (skew < (SEVERAL_FACTORS_SKEW if len(structure.factors) > 1 else SMALL_SKEW)) & (bend < SMALL_BEND)
    anchor = replace(measured.at_mean.where(enough, before), mean=torch.where(near[:, None], target, before.mean))
    return Points(anchor, torch.where(enough[problem.parent, None], correction, points.correction), points.rules)


def _guided(problem: Problem, anchor: Anchor) -> Problem:
    """Spares the search for each group's mode at each point."""
    structure = problem.structure
    if len(anchor) > 1 or structure.family.is_gaussian or not structure.family.is_log_concave:
        return problem
    return replace(
        problem, structure=replace(structure, guided=True), groups=with_guide(structure, problem.groups, anchor.normal)
    )


def _coarsened(problem: Problem, points: Points) -> Steps[Points]:
    """A rule's error changes little from point to point, so cubature's effect needs fewer nodes than the terms do."""
    anchor, rules, weights = points.anchor, points.rules, cubature(problem.structure.size).weights
    whole, testing, last = _elements(problem, rules), anchor.spread, None
    for fineness in range(int(rules.max()) + 1 if whole > COSTLY_ELEMENTS else 0):
        tried = anchor.rules.clamp_max(fineness)
        promising = COARSE_SAVING * _elements(problem, tried) <= whole
        if last is None and not promising:
            break
        gradients = problem.pool((yield from problem.gradients(replace(anchor, rules=tried), testing)))
        effect = weights @ gradients - gradients[:, 0]
        if last is not None:
            enough = testing & (anchor.normal.length(effect - last) < NODE_TOLERANCE * problem.fraction)
            rules, testing = torch.where(enough[:, None], tried.clamp_max(fineness - 1), rules), testing & ~enough
        if not promising or not testing.any():
            break
        last = effect
    return points._replace(rules=rules)


def measure_nonlinearity(problem: Problem, anchor: Anchor, terms: Terms) -> Anchor:
    """Read off the cubature points how far the gradient is from linear."""
    if not anchor.spread.any():
        return anchor
    surplus = _surplus(problem, anchor, problem.pooled(terms, anchor), problem.pool(terms.point_gradients))
    return _measured(anchor, surplus, cubature(problem.structure.size).weights)


def _surplus(problem: Problem, anchor: Anchor, mean: Quadratic, gradients: Tensor) -> Tensor:
    """[B, C, d]: the gradient beyond its linear part, in the anchor's sds and as if all the groups were at hand."""
    surplus = gradients - mean.gradient[:, None] + cubature_offsets(problem.structure, anchor.root) @ mean.precision
    return surplus @ anchor.root / problem.fraction[:, None, None]


def _measured(anchor: Anchor, surplus: Tensor, weights: Tensor) -> Anchor:
    nonlinearity = (surplus.square().sum(-1) @ weights).sqrt().nan_to_num(MOST_NONLINEARITY, MOST_NONLINEARITY)
    skew = (weights @ (surplus @ anchor.root.mT).square() / anchor.root.square().sum(-1)).sqrt()
    return replace(
        anchor,
        nonlinearity=torch.where(anchor.spread, nonlinearity, anchor.nonlinearity),
        skew=torch.where(anchor.spread[:, None], skew.nan_to_num(MOST_NONLINEARITY, MOST_NONLINEARITY), anchor.skew),
    )
