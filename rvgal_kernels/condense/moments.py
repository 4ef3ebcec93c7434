"""A Gaussian response's likelihood depends on the rows only through their count, mean and cross-products.

So k + 1 made-up rows with those moments stand in for any number, exactly and at every value of the parameters.
"""

import torch
from torch import Tensor

from rvgal_kernels.condense.base import WeightedRows
from rvgal_kernels.condense.situation import Situation
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import Structure


class Moments(WeightedRows):
    needs_estimate = False

    def __init__(self, structure: Structure, columns: int) -> None:
        super().__init__(structure, columns)
        self.varying = [*self.structure.predictors, *([] if structure.offset is None else [structure.offset]), 0]
        self.width, self.size = columns + 1, len(self.varying) + 1
        # The corners of a regular simplex, with mean zero and unit covariance.
        ones = torch.ones(self.size, 1, dtype=torch.float64)
        self.corners = torch.linalg.qr(ones, mode="complete").Q[:, 1:] * self.size**0.5

    def condense(self, stand_ins: Groups, rows: Groups, ahead: Groups, situation: Situation) -> Groups:
        return self.shrink(self.together(stand_ins, rows, self.width), situation)

    def errors(self, stand_ins: Groups, situation: Situation) -> Tensor:
        return torch.zeros_like(stand_ins.weight)

    def shrunk(self, columns: Tensor, owner: Tensor, situation: Situation) -> Tensor:
        weight, values = self.structure.responses(columns, columns[self.columns]).weight, columns[self.varying]
        total, first = weight.sum(0), values[:, :1]
        shift = ((values - first) * weight).sum(1, keepdim=True) / total  # exactly zero for a constant column
        root = torch.linalg.qr(((values - first - shift) * (weight / total).sqrt()).permute(2, 1, 0), mode="r").R
        found = columns.new_zeros(len(total), self.size, self.width)
        for factor in self.structure.factors[1:]:
            found[:, :, factor.code] = columns[factor.code, 0, :, None]
        found[:, :, self.structure.weights] = 1  # the users' weights join the stand-in's own, which come last
        found[:, :, self.varying] = (first + shift).permute(2, 1, 0) + self.corners @ root
        found[:, :, self.columns] = total[:, None] / self.size
        return found
