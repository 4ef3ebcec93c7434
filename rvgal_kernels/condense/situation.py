"""Some groups at the present estimate."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rvgal_kernels.core.gaussians import Normal
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import ONE, Factor, Structure
from rvgal_kernels.families import Family
from rvgal_kernels.integrate.evaluate import rules_at
from rvgal_kernels.predict.effects import Effects, collect


@dataclass(frozen=True)
class Situation:
    """Where G groups now stand. Stand-ins and rows name their group by its place here, as their `owner`."""

    structure: Structure
    groups: Groups  # whole, as the kernels evaluate them; the `owner` is the posterior
    posteriors: Normal
    rows: Tensor  # [B]: how many each posterior has, on all partitions
    fineness: int  # of the finest quadrature rule that any of them uses

    @cached_property
    def theta(self) -> Tensor:
        """[G, d]."""
        return self.posteriors.mean[self.groups.owner]

    @cached_property
    def modes(self) -> list[Effects]:
        rules = rules_at(self.structure, (0,) * len(self.structure.integrated))
        return collect(self.structure, self.groups, self.theta[:, None], rules, lambda each: each.modes())

    def family(self, columns: Tensor, row_weight: Tensor | None, owner: Tensor) -> Family:
        """Of rows [columns + 1, ..., R], whose last dimension runs along `owner` [R]."""
        structure = self.structure
        own = self.theta[:, structure.core_size - len(structure.family_logs) : structure.core_size]
        return structure.family_at(structure.responses(columns, row_weight), own[owner].T)

    def predictor(self, rows: Tensor, owner: Tensor, tables: list[Effects] | None = None) -> Tensor:
        """[R]: at the posterior mean, and the groups' modes unless `tables` give other effects."""
        structure, theta = self.structure, self.theta

        def times(term_columns: tuple[int, ...], values: Tensor, index: Tensor) -> Tensor:
            total = rows.new_zeros(len(rows))
            for column, own in zip(term_columns, values.T, strict=False):
                total += own[index] if column == ONE else own[index] * rows[:, column]
            return total

        eta = times(structure.fixed, theta, owner) + (0 if structure.offset is None else rows[:, structure.offset])
        for factor, table in zip(structure.integrated, tables or self.modes, strict=True):
            index = owner if factor is structure.unit else _find(table.group, table.code, owner, rows, factor)
            eta += times(factor.term_columns, table.values[:, 0], index)
        for factor, codes, start in zip(structure.crossed, structure.levels, structure.level_starts, strict=False):
            effects = theta[:, start : start + len(codes) * factor.size].reshape(-1, factor.size)
            level = torch.searchsorted(codes, rows[:, factor.code].contiguous())
            eta += times(factor.term_columns, effects, owner * len(codes) + level)
        return eta


def _find(groups: Tensor, codes: Tensor, owner: Tensor, rows: Tensor, factor: Factor) -> Tensor:
    """Each row's place among inner groups that are sorted by group and then by code."""
    distinct = codes.unique()
    known = groups * len(distinct) + torch.searchsorted(distinct, codes)
    return torch.searchsorted(
        known, owner * len(distinct) + torch.searchsorted(distinct, rows[:, factor.code].contiguous())
    )
