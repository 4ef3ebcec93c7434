"""Any family: keep a few of the rows, weighted to have the log-likelihood, score and information of all of them.

That holds at the present estimate, so each kept row carries its linear predictor of that moment. How far the
predictors have since moved measures the error. A stand-in's columns are: the row, its weight, that predictor,
and the squared error in the score that earlier rounds of condensing have left.
"""

import torch
from torch import Tensor

from rvgal_kernels.condense.base import WeightedRows
from rvgal_kernels.condense.recombination import recombine
from rvgal_kernels.condense.situation import Situation
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import ONE, Structure
from rvgal_kernels.families import Family
from rvgal_kernels.tuning import PROBE_SHIFT

WEIGHT, ETA, ERROR = -3, -2, -1


class Subset(WeightedRows):
    def __init__(self, structure: Structure, columns: int) -> None:
        super().__init__(structure, columns)
        terms, own = 1 + len(self.structure.predictors), len(structure.family_logs)
        self.width = columns + 3
        self.size = 3 + terms * (terms + 5) // 2 + own * (terms + 1) + own * (own + 1) // 2

    def condense(self, stand_ins: Groups, rows: Groups, ahead: Groups, situation: Situation) -> Groups:
        both = self.together(stand_ins, rows, self.width)
        both.rows[:, ETA] = situation.predictor(both.rows, both.owner.repeat_interleave(both.count))
        both.rows[:, ERROR] = 0
        found = self.shrink(both, situation)
        found.rows[found.start, ERROR] = self._drift(stand_ins, situation)[0]
        return found

    def errors(self, stand_ins: Groups, situation: Situation) -> Tensor:
        squared, information = self._drift(stand_ins, situation)
        return (squared / information.clamp_min(1)).sqrt().nan_to_num(torch.inf, torch.inf)

    def _drift(self, stand_ins: Groups, situation: Situation) -> tuple[Tensor, Tensor]:
        """[G] each: the squared error in the score, and the information.

        What is not linear in a row's move is left to chance, as if a row of weight w were one drawn from w.
        """
        position, parent = stand_ins.positions()
        rows, owner = stand_ins.rows[position], stand_ins.owner[parent]
        family = situation.family(torch.cat([rows.T, torch.ones_like(rows.T[:1])]), rows[:, WEIGHT], owner)
        now, then, weight = situation.predictor(rows, owner), rows[:, ETA], rows[:, WEIGHT]
        (score, information), (old_score, old_information) = (family.slopes(family.prepare(at)) for at in (now, then))
        remainder = score - old_score + old_information * (now - then)
        squared = remainder.square() * (1 - 1 / weight).abs().clamp_max(1) + rows[:, ERROR]
        sums = rows.new_zeros(2, len(stand_ins)).index_add_(1, parent, torch.stack([squared, information]))
        return sums[0], sums[1]

    def shrunk(self, columns: Tensor, owner: Tensor, situation: Situation) -> Tensor:
        features = self._features(columns, situation.family(columns, columns[self.columns], owner)).nan_to_num_(
            0, 1e150, -1e150
        )
        kept, scale = recombine(features[features.flatten(1).any(1)].permute(2, 1, 0).contiguous())
        found = columns[:-1].permute(2, 1, 0)[torch.arange(len(owner))[:, None], kept]
        found[:, :, WEIGHT] *= scale
        return found

    def _features(self, columns: Tensor, family: Family) -> Tensor:
        """[size, n, G]: what must add up to the same over the kept rows as over all."""
        eta, weight = columns[self.columns + 1], columns[self.columns]
        x = torch.cat([columns[ONE:], columns[self.structure.predictors] - columns[self.structure.predictors, :1]])
        prepared = family.prepare(eta)
        score, information = family.slopes(prepared)
        shift = PROBE_SHIFT * (information.sum(0) / weight.sum(0)).clamp_min(1).rsqrt()
        above, below = (family.slopes(family.prepare(eta + side * shift))[1] for side in (1, -1))
        left, right = torch.triu_indices(len(x), len(x))
        parts = [
            torch.stack([weight, family.log_density(prepared) + family.log_constant(), above + below]),
            *(score * x, information * x[left] * x[right], (above - below) * x),
        ]
        if own := len(family.parameters):
            first, second, mixed = family.parameter_slopes(prepared)
            parts += [first, second[*torch.triu_indices(own, own)], (mixed[:, None] * x).flatten(0, 1)]
        return torch.cat(parts)
