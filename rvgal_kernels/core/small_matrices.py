"""Algebra on many tiny matrices, shaped [q, q, *batch].

LAPACK spends longer calling than computing at this size, so these loop over q and vectorise over the batch.
"""

import torch
from torch import Tensor


def dot(left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    """Sum `left * right` over the leading dimension, without forming the product."""
    lefts, rights = left.unbind(), right.unbind()
    total = torch.mul(lefts[0], rights[0], out=out)
    for pair in zip(lefts[1:], rights[1:], strict=True):
        total.addcmul_(*pair)
    return total


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """[q, q, *] x [q, *] -> [q, *]."""
    return transposed_times(matrix if vector.shape[0] == 1 else matrix.transpose(0, 1), vector)


def transposed_times(matrix: Tensor, vector: Tensor) -> Tensor:
    return matrix[0] * vector if vector.shape[0] == 1 else dot(matrix, vector[:, None])


def invert_lower(lower: Tensor) -> Tensor:
    """The inverse of a lower-triangular matrix."""
    if len(lower) == 1:
        return lower.reciprocal()
    inverse = torch.zeros_like(lower)
    for row in range(len(lower)):
        inverse[row, row] = lower[row, row].reciprocal()
        if row:
            inverse[row, :row] = -dot(lower[row, :row, None], inverse[:row, :row]) * inverse[row, row]
    return inverse


def covariance_root(information: Tensor) -> Tensor:
    """Upper-triangular R with R R' = (I + information)^-1, for positive semi-definite `information`."""
    size = len(information)
    if size == 1:
        return information.clamp_min(0.0).add_(1.0).rsqrt_()
    lower = torch.zeros_like(information)
    for column in range(size):
        rest = information[column:, column]
        if column:
            rest = rest - dot(lower[column:, :column].transpose(0, 1), lower[column, :column, None])
        pivot = (rest[0].clamp_min(0) + 1).sqrt_()
        lower[column, column] = pivot
        lower[column + 1 :, column] = rest[1:] / pivot
    return invert_lower(lower).transpose(0, 1)
