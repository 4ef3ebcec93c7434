"""Choose each posterior's quadrature rule from the error that it is measured to make."""

from dataclasses import replace

import torch
from torch import Tensor

from rvgal_kernels.anchor import Anchor
from rvgal_kernels.batched import Steps
from rvgal_kernels.problem import Problem
from rvgal_kernels.rules import level_count

NODE_TOLERANCE = 0.015
# An error this far under the tolerance suggests that a coarser rule would do.
NEEDLESSLY_FINE = 1 / 100


def choose_nodes(problem: Problem, anchor: Anchor, active: Tensor) -> Steps[tuple[Anchor, Tensor]]:
    """Refine each factor's rule until the next finer one agrees. Also [B] how many sds that moves the mean."""
    structure, levels = problem.structure, anchor.levels.clone()
    probe = replace(anchor, spread=torch.zeros_like(anchor.spread))
    tolerance = NODE_TOLERANCE * problem.share
    node_error, shift = torch.where(active, 0, anchor.node_error), torch.zeros_like(tolerance)
    for column, factor in enumerate(structure.integrated):
        finest = level_count(factor.size, structure.family.is_gaussian) - 1
        if not finest:
            continue
        coarser = active & ((anchor.node_error < NEEDLESSLY_FINE * tolerance) | (levels[:, column] == finest))
        levels[:, column] = (levels[:, column] - coarser.long()).clamp_min(0)
        coarse = problem.pooled((yield from problem.terms(replace(probe, levels=levels), active)), probe)
        testing, error = active, torch.zeros_like(tolerance)
        while testing.any():
            finer = levels.clone()
            finer[:, column] += testing
            fine = problem.pooled((yield from problem.terms(replace(probe, levels=finer), testing)), probe)
            curvature = (anchor.root.mT @ (fine.precision - coarse.precision) @ anchor.root).abs().amax((-1, -2))
            gap = torch.maximum(anchor.normal.length(fine.gradient - coarse.gradient), curvature / 2)
            error = torch.where(testing, gap.nan_to_num(0, 1e9), error)
            refine = testing & (error > tolerance)
            shift += torch.where(refine & (levels[:, column] >= anchor.levels[:, column]), error, 0)
            levels[:, column] += refine
            testing, coarse = refine & (levels[:, column] < finest), fine
        node_error = node_error + error
    return replace(anchor, levels=levels, node_error=node_error), shift
