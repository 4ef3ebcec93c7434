"""Choose each posterior's quadrature rule from the error that it is measured to make."""

from dataclasses import replace

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.gaussians import Quadratic
from rvgal_kernels.fit.anchor import Anchor
from rvgal_kernels.fit.problem import Problem
from rvgal_kernels.integrate.evaluate import integrator_for, node_count, rules_at
from rvgal_kernels.tuning import FREE_ELEMENTS, MOST_FREE_NODES, NEEDLESSLY_FINE, NODE_TOLERANCE


def free_fineness(problem: Problem) -> int:
    """The finest rule that costs next to nothing on so few rows. A coarse one misleads a line search."""
    structure, rows = problem.structure, int(problem.groups.count.sum())
    finest = min(integrator_for(structure).rule_count(structure, factor) for factor in structure.integrated) - 1
    for fineness in range(finest):
        nodes = node_count(rules_at(structure, (fineness + 1,) * len(structure.integrated)))
        if rows * nodes > FREE_ELEMENTS or nodes > MOST_FREE_NODES:
            return fineness
    return finest


def choose_nodes(problem: Problem, anchor: Anchor, active: Tensor) -> Steps[tuple[Anchor, Quadratic | None]]:
    """Give each factor a rule that a finer one agrees with. Also returns the terms at the mean, if it took any."""
    structure, rules = problem.structure, anchor.rules.clone()
    probe = anchor.at_mean
    tolerance, node_error, chosen = NODE_TOLERANCE * problem.fraction, torch.where(active, 0, anchor.node_error), None

    def terms_with(column: int, fineness: Tensor, wanted: Tensor) -> Steps[Quadratic]:
        tried = rules.clone()
        tried[:, column] = fineness
        return problem.pooled((yield from problem.terms(replace(probe, rules=tried), wanted)), probe)

    def gap(coarse: Quadratic, fine: Quadratic) -> Tensor:
        curvature = (anchor.root.mT @ (fine.precision - coarse.precision) @ anchor.root).abs().amax((-1, -2))
        return torch.maximum(anchor.normal.length(fine.gradient - coarse.gradient), curvature / 2).nan_to_num(0, 1e9)

    for column, factor in enumerate(structure.integrated):
        finest = integrator_for(structure).rule_count(structure, factor) - 1
        if not finest:
            continue
        fineness = torch.where(active, rules[:, column].clamp_max(finest - 1), rules[:, column])
        if chosen is None or not torch.equal(fineness, rules[:, column]):
            chosen = yield from terms_with(column, fineness, active)
        testing, error = active, torch.zeros_like(tolerance)
        while testing.any():
            fine = yield from terms_with(column, fineness + testing, testing)
            error = torch.where(testing, gap(chosen, fine), error)
            refine = testing & (error > tolerance)
            fineness, chosen = fineness + refine, fine.where(refine, chosen)
            testing = refine & (fineness < finest)
        testing = active & (error < NEEDLESSLY_FINE * tolerance)
        for coarser in range(int(fineness.max())):
            if not (testing := testing & (fineness > coarser)).any():
                break
            coarse = yield from terms_with(column, torch.full_like(fineness, coarser), testing)
            enough = testing & ((found := gap(coarse, chosen)) <= tolerance / 2)
            chosen = coarse.where(enough, chosen)
            fineness, error = torch.where(enough, coarser, fineness), torch.where(enough, found, error)
        rules[:, column], node_error = fineness, node_error + error
    return replace(anchor, rules=rules, node_error=node_error), chosen
