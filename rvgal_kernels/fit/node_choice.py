"""Choose each posterior's quadrature rule from the error that it is measured to make."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.gaussians import Quadratic
from rvgal_kernels.core.rules import level_count, quadrature
from rvgal_kernels.fit.anchor import Anchor
from rvgal_kernels.fit.problem import Problem

NODE_TOLERANCE = 0.015
# An error this far under the tolerance suggests that a coarser rule would do.
NEEDLESSLY_FINE = 1 / 100
# Below this many rows times nodes, an evaluation's time goes into launching operations.
FREE_ELEMENTS, MOST_FREE_NODES = 80_000, 20


def free_level(problem: Problem) -> int:
    """The finest rule that costs next to nothing on so few rows. A coarse one misleads a line search."""
    structure, rows = problem.structure, int(problem.groups.count.sum())
    level, gaussian = 0, structure.family.is_gaussian
    while not gaussian:
        nodes = math.prod(len(quadrature(factor.size, level + 1, gaussian).weights) for factor in structure.integrated)
        if rows * nodes > FREE_ELEMENTS or nodes > MOST_FREE_NODES:
            break
        level += 1
    return level


def choose_nodes(problem: Problem, anchor: Anchor, active: Tensor) -> Steps[tuple[Anchor, Quadratic | None]]:
    """Give each factor a rule that a finer one agrees with. Also returns the terms at the mean, if it took any."""
    structure, levels = problem.structure, anchor.levels.clone()
    probe = replace(anchor, spread=torch.zeros_like(anchor.spread))
    tolerance, node_error, chosen = NODE_TOLERANCE * problem.share, torch.where(active, 0, anchor.node_error), None

    def terms_with(column: int, level: Tensor, wanted: Tensor) -> Steps[Quadratic]:
        tried = levels.clone()
        tried[:, column] = level
        return problem.pooled((yield from problem.terms(replace(probe, levels=tried), wanted)), probe)

    def gap(coarse: Quadratic, fine: Quadratic) -> Tensor:
        curvature = (anchor.root.mT @ (fine.precision - coarse.precision) @ anchor.root).abs().amax((-1, -2))
        return torch.maximum(anchor.normal.length(fine.gradient - coarse.gradient), curvature / 2).nan_to_num(0, 1e9)

    for column, factor in enumerate(structure.integrated):
        finest = level_count(factor.size, structure.family.is_gaussian) - 1
        if not finest:
            continue
        level = torch.where(active, levels[:, column].clamp_max(finest - 1), levels[:, column])
        chosen = yield from terms_with(column, level, active)
        testing, error = active, torch.zeros_like(tolerance)
        while testing.any():
            fine = yield from terms_with(column, level + testing, testing)
            error = torch.where(testing, gap(chosen, fine), error)
            refine = testing & (error > tolerance)
            level, chosen = level + refine, fine.where(refine, chosen)
            testing = refine & (level < finest)
        testing = active & (error < NEEDLESSLY_FINE * tolerance)
        for coarser in range(int(level.max())):
            if not (testing := testing & (level > coarser)).any():
                break
            found = gap((yield from terms_with(column, torch.full_like(level, coarser), testing)), chosen)
            enough = testing & (found <= tolerance / 2)
            level, error = torch.where(enough, coarser, level), torch.where(enough, found, error)
        levels[:, column], node_error = level, node_error + error
    return replace(anchor, levels=levels, node_error=node_error), chosen
