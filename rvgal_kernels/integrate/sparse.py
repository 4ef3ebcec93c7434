"""Groups that each meet only a few of the crossed levels, as groups of a small model of their own."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.tuning import SPARSE_RATIO


class Sparse(NamedTuple):
    structure: Structure
    groups: Groups  # each is its own owner
    places: Tensor  # [G, the small size]: of its parameters in the whole state. Spare ones have no rows.


def may_be_sparse(structure: Structure) -> bool:
    return SPARSE_RATIO * (structure.core_size + sum(factor.size for factor in structure.crossed)) <= structure.size


def sparse(structure: Structure, groups: Groups) -> Sparse | None:
    """Number each group's levels from zero, in new columns. None unless that makes the model much smaller."""
    position, parent = groups.positions()
    places, slots, levels = [torch.arange(structure.core_size).expand(len(groups), -1)], [], []
    for factor, codes, start in zip(structure.crossed, structure.levels, structure.level_starts, strict=False):
        if not len(codes) or not len(position):
            return None
        own = groups.rows[position, factor.code]
        level = torch.searchsorted(codes, own).clamp_max_(len(codes) - 1)
        pairs, pair = (parent * len(codes) + level).unique(return_inverse=True)
        group = pairs // len(codes)
        slot = torch.arange(len(pairs)) - torch.searchsorted(group, group)
        table = slot.new_zeros(len(groups), int(slot.max()) + 1).index_put_((group, slot), pairs % len(codes))
        places.append((start + factor.size * table[:, :, None] + torch.arange(factor.size)).flatten(1))
        slots.append(torch.where(codes[level] == own, slot[pair], -1)[:, None])
        levels.append(torch.arange(table.shape[1], dtype=codes.dtype))
    if SPARSE_RATIO * sum(part.shape[1] for part in places) > structure.size:
        return None
    crossed = (replace(factor, code=groups.rows.shape[1] + place) for place, factor in enumerate(structure.crossed))
    members = replace(
        groups,
        rows=torch.cat([groups.rows.index_select(0, position), *slots], 1),
        start=groups.count.cumsum(0) - groups.count,
        owner=torch.arange(len(groups)),
        row_weight=None if groups.row_weight is None else groups.row_weight[position],
    )
    return Sparse(replace(structure, crossed=tuple(crossed), levels=tuple(levels)), members, torch.cat(places, 1))
