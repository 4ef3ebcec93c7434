"""Where a first search begins: the coefficients of a regression that ignores the groups."""

from dataclasses import replace

import torch

from rvgal_kernels.core.gaussians import finite
from rvgal_kernels.core.structure import ONE
from rvgal_kernels.fit.anchor import Anchor
from rvgal_kernels.fit.problem import Problem
from rvgal_kernels.integrate.block import design
from rvgal_kernels.tuning import FIRST_GUESS_COLUMNS, FIRST_GUESS_ROWS, FIRST_GUESS_STEPS, SEARCH_GROUPS


def first_guess(problem: Problem, anchor: Anchor) -> Anchor:
    """Only for a single posterior that is still at its prior's mean. It costs under a pass, and saves several."""
    structure, prior, size = problem.structure, problem.prior, len(problem.structure.fixed)
    if len(anchor) > 1 or not size or not len(problem.groups) or not torch.equal(anchor.mean, prior.centre):
        return anchor
    groups = problem.groups
    if len(groups) > 3 * SEARCH_GROUPS:
        groups = groups.take(torch.arange(0, len(groups), len(groups) // SEARCH_GROUPS))
    position, member = groups.positions()
    if len(position) > FIRST_GUESS_ROWS:  # evenly, but out of step with any short cycle in the rows
        chosen = (torch.arange(FIRST_GUESS_ROWS, dtype=torch.float64).mul_(5**0.5).frac_() * len(position)).long()
        position, member = position[chosen], member[chosen]
    columns = torch.cat([groups.rows.index_select(0, position).T, groups.rows.new_ones(1, len(position))])
    weight = groups.weight[member] * (1 if groups.row_weight is None else groups.row_weight[position])
    own = anchor.mean[0, structure.core_size - len(structure.family_logs) : structure.core_size, None]
    family = structure.family_at(structure.responses(columns, weight), own)
    index = structure.working_order[: structure.coefficients if structure.coefficients <= FIRST_GUESS_COLUMNS else size]
    x = columns[list(structure.fixed)] if len(index) == size else design(structure, columns[:, :, None])[:, :, 0]
    offset = 0 if structure.offset is None else columns[structure.offset]
    precision = prior.precision[0, index][:, index]
    pull = precision @ prior.centre[0, index]

    # Iteratively reweighted least squares, from the predictors that the rows suggest.
    eta, information = family.start()
    score = 0 * eta
    for steps_left in reversed(range(FIRST_GUESS_STEPS if family.is_log_concave and not family.is_gaussian else 1)):
        gradient = torch.addmv(pull, x, torch.addcmul(score, information, eta - offset))
        beta = torch.linalg.solve_ex(torch.addmm(precision, x * information, x.T), gradient)[0]
        if steps_left:
            score, information = family.slopes(family.prepare(eta := beta @ x + offset))
    if ONE in structure.unit.term_columns:
        variance = torch.exp(2 * anchor.mean[0, size + structure.unit.term_columns.index(ONE)])
        beta = beta * (1 + family.attenuation * variance).sqrt()
    mean = anchor.mean.index_copy(1, index, beta[None])
    return replace(anchor, mean=mean) if finite(mean).all() else anchor
