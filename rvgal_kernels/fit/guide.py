"""Rows with a normal approximation of each one's likelihood, taken at the estimate.

At any parameters nearby, least squares on those lands close to a group's mode, which spares most of the search for it.
"""

from dataclasses import replace

import torch

from rvgal_kernels.condense import Situation
from rvgal_kernels.core.gaussians import Normal
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import Structure


def with_guide(structure: Structure, groups: Groups, estimate: Normal) -> Groups:
    """Two more columns, for a `guided` structure: the predictor that each row suggests, and its information."""
    position, member = groups.positions()
    rows, row_weight = groups.rows[position], None if groups.row_weight is None else groups.row_weight[position]
    situation = Situation(structure, replace(groups, owner=0 * groups.owner), estimate, groups.count.sum()[None], 0)
    eta = situation.predictor(rows, member)
    family = situation.family(torch.cat([rows.T, torch.ones_like(eta)[None]]), row_weight, member)
    score, information = family.slopes(prepared := family.prepare(eta))
    information = (information if family.is_log_concave else family.working_information(prepared)).clamp_min(1e-12)
    rows = torch.column_stack([rows, eta + score / information, information])
    return replace(groups, rows=rows, start=groups.count.cumsum(0) - groups.count, row_weight=row_weight)
