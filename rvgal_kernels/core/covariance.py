"""The random effects' density N(b; 0, L L'), and its derivatives in the entries of L.

With u = L^-1 b and v = L^-T u, the score of entry (i, j) is J v_i u_j - [i = j], where J is L_ii for a
diagonal entry, which is stored as a log, and 1 otherwise.
"""

from functools import cache

import torch
from torch import Tensor

from rvgal_kernels.core.small_matrices import dot, invert_lower, transposed_times
from rvgal_kernels.core.structure import Factor
from rvgal_kernels.tuning import LARGEST_LOG_SCALE


@cache
def _entry_indexes(factor: Factor, device: torch.device) -> tuple[Tensor, Tensor]:
    rows, columns = zip(*factor.entries, strict=True)
    return torch.tensor(rows, device=device), torch.tensor(columns, device=device)


class Covariance:
    """From `parameters` [entries, *batch], whose first q are the logs of the diagonal.

    They make `triangle`, the Cholesky factor of the effects at the factor's centres. `lower` is the same root for the
    effects at zero, which is what the rows' columns multiply; with centres its first row is full.
    """

    def __init__(self, factor: Factor, parameters: Tensor) -> None:
        self.size = size = factor.size
        self.entries = factor.entries
        self.row, self.column = _entry_indexes(factor, parameters.device)
        diagonal = parameters[:size].clamp(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE).exp()
        if size == 1:
            self.triangle, self.jacobian = diagonal[None], diagonal
        else:
            self.triangle = parameters.new_zeros(size, size, *parameters.shape[1:])
            self.triangle[self.row, self.column] = torch.cat([diagonal, parameters[size:]])
            self.jacobian = torch.cat([diagonal, torch.ones_like(parameters[size:])])
        self.lower = self.triangle
        if factor.centres:
            self.lower = self.triangle.clone()
            for row, centre in zip(self.triangle, factor.centres, strict=True):
                self.lower[0] -= centre * row

    def scores(self, u: Tensor, out: Tensor | None = None) -> Tensor:
        """[q, K, C, G] -> [entries, K, C, G]."""
        if self.size == 1:
            return torch.mul(u, u, out=out).sub_(1)
        out = u.new_empty(len(self.entries), *u.shape[1:]) if out is None else out
        v = transposed_times(invert_lower(self.triangle), u)
        torch.mul(v, u, out=out[: self.size]).mul_(self.jacobian[: self.size]).sub_(1)
        for place, (row, column) in enumerate(self.entries[self.size :], self.size):
            torch.mul(v[row], u[column], out=out[place])
        return out

    def expected_scores(self, moment: Tensor) -> Tensor:
        """[entries, *] from `moment` = E[u u'], [q, q, *]."""
        if self.size == 1:
            return moment[0] - 1
        scores = dot(invert_lower(self.triangle)[:, :, None], moment[:, None])[self.row, self.column] * self.jacobian
        scores[: self.size] -= 1
        return scores

    def expected_hessian(self, moment: Tensor) -> Tensor:
        """[entries, entries, *] from `moment` = E[u u'], [q, q, *], in which it is linear."""
        if self.size == 1:
            return -2 * moment
        i, j = self.row[:, None], self.column[:, None]
        k, m = self.row[None], self.column[None]
        inverse = invert_lower(self.triangle)
        precision = dot(inverse[:, :, None], inverse[:, None])
        vu = dot(inverse[:, :, None], moment[:, None])
        cross = inverse[m, i] * vu[k, j]
        hessian = -(cross + cross.transpose(0, 1) + precision[i, k] * moment[j, m])
        hessian *= self.jacobian[:, None] * self.jacobian[None]
        for entry in range(self.size):
            hessian[entry, entry] += self.jacobian[entry] * vu[entry, entry]
        return hessian
