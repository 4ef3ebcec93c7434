"""Gaussian terms and distributions, for B posteriors at once, in float64 on the host."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Batched
from rvgal_kernels.tuning import FEW_COLUMNS


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """[B, d, d] x [B, d] -> [B, d]."""
    if matrix.shape[-1] > FEW_COLUMNS:
        return (matrix @ vector.unsqueeze(-1)).squeeze(-1)
    product: Tensor = torch.linalg.vecdot(matrix, vector.unsqueeze(1))
    return product


def sum_by(parent: Tensor, values: Tensor, count: int) -> Tensor:
    """[S, ...] -> [count, ...]: the sums of the values that share a `parent`."""
    if count == 1:
        return values.sum(0, keepdim=True)
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, parent, values)


def finite(values: Tensor) -> Tensor:
    """Half the operations of `Tensor.isfinite`."""
    return values.abs() < torch.inf


@dataclass(frozen=True)
class Quadratic(Batched):
    """A term of the log posterior: g'(theta - c) - (theta - c)' P (theta - c) / 2.

    This is the natural parameters (P, g + P c), kept around a centre because a mean of 1e6 with an sd of 1e-3
    would otherwise cancel away.
    """

    centre: Tensor  # [B, d]
    gradient: Tensor  # [B, d]
    precision: Tensor  # [B, d, d]

    @classmethod
    def zeros(cls, count: int, size: int) -> "Quadratic":
        vector = torch.zeros(count, size, dtype=torch.float64)
        return cls(vector, vector.clone(), vector.new_zeros(count, size, size))

    def around(self, centre: Tensor) -> "Quadratic":
        return Quadratic(centre, self.gradient - apply(self.precision, centre - self.centre), self.precision)

    def value(self, theta: Tensor) -> Tensor:
        step = theta - self.centre
        return (step * (self.gradient - 0.5 * apply(self.precision, step))).sum(-1)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        """The sum, around this term's centre."""
        gradient = self.gradient + other.around(self.centre).gradient
        return Quadratic(self.centre, gradient, self.precision + other.precision)

    def pool(self, parent: Tensor, centre: Tensor) -> "Quadratic":
        """Sum the terms that share a `parent`, around the parents' `centre`."""
        moved, count = self.around(centre[parent]), centre.shape[0]
        return Quadratic(centre, sum_by(parent, moved.gradient, count), sum_by(parent, self.precision, count))

    def is_finite(self) -> Tensor:
        return finite(self.gradient.sum(-1) + self.precision.sum((-1, -2)))

    def embed(self, positions: Tensor, size: int) -> "Quadratic":
        """The same term among more parameters, on which it does not depend."""
        larger = Quadratic.zeros(len(self), size)
        larger.centre[:, positions], larger.gradient[:, positions] = self.centre, self.gradient
        larger.precision[:, positions[:, None], positions] = self.precision
        return larger


@lru_cache(maxsize=16)
def _identity(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64)


def root_of(precision: Tensor) -> tuple[Tensor, Tensor]:
    """Upper-triangular R with R R' = precision^-1, and [B] whether the precision is positive definite."""
    lower, failure = torch.linalg.cholesky_ex(precision)
    identity = _identity(precision.shape[-1])
    valid = finite(lower.sum((-1, -2))) & failure.logical_not()
    if not valid.all():
        lower = torch.where(valid[:, None, None], lower, identity)
    return torch.linalg.solve_triangular(lower, identity, upper=False).mT, valid


def reflect_negative(precision: Tensor, floor: Tensor) -> Tensor:
    """`precision` with its negative eigenvalues made positive, on a scale that ignores the parameters' units.

    `floor` [B, d] is a small positive diagonal, such as the prior's precision.
    """
    scale = (precision.diagonal(dim1=-2, dim2=-1).abs() + floor).sqrt()
    scales = scale[:, :, None] * scale[:, None]
    values, vectors = torch.linalg.eigh((precision / scales).nan_to_num(0, 0, 0))
    reflected: Tensor = (vectors * values.abs().clamp_min(1e-13)[:, None]) @ vectors.mT * scales
    return reflected


@dataclass(frozen=True)
class Normal(Batched):
    mean: Tensor  # [B, d]
    precision: Tensor  # [B, d, d]
    root: Tensor  # [B, d, d], as from `root_of`

    @property
    def covariance(self) -> Tensor:
        return self.root @ self.root.mT

    def points(self, nodes: Tensor) -> Tensor:
        """Standard normal `nodes` [d, C] carried to these distributions: [B, C, d]."""
        return self.mean[:, None] + (self.root @ nodes).mT

    def length(self, gradient: Tensor) -> Tensor:
        """[B]: how many sds a change of `gradient` would move the mean."""
        length: Tensor = torch.linalg.vector_norm(apply(self.root.mT, gradient), dim=-1)
        return length

    def distance(self, theta: Tensor) -> Tensor:
        """[B]: Mahalanobis distance, which bounds every parameter's distance in its own sds."""
        return self.length(apply(self.precision, theta - self.mean))

    def precision_ratios(self, precision: Tensor) -> Tensor:
        """[B, d]: by how much `precision` exceeds this one along each of their common axes, ascending."""
        ratios: Tensor = torch.linalg.eigvalsh((self.root.mT @ precision @ self.root).nan_to_num(0, 0, 0))
        return ratios

    def growth(self, precision: Tensor) -> Tensor:
        """[B]: the largest fraction by which either precision exceeds the other along any axis."""
        ratios = self.precision_ratios(precision).clamp_min(1e-12)
        return torch.maximum(ratios[:, -1], 1 / ratios[:, 0]) - 1


def maximise(likelihood: Quadratic, prior: Quadratic) -> tuple[Normal, Tensor]:
    """The R-VGAL update: add the precisions, then move the mean. Also [B] whether that was a distribution.

    Where it was not, the likelihood's negative curvature is reflected, which shortens the step.
    """
    total = likelihood + prior
    precision = total.precision
    root, valid = root_of(precision)
    if not valid.all():
        floor = prior.precision.diagonal(dim1=-2, dim2=-1)
        reflected = reflect_negative(likelihood.precision, floor) + prior.precision
        precision = torch.where(valid[:, None, None], precision, reflected)
        root, usable = root_of(precision)
        if not usable.all():
            precision = torch.where(usable[:, None, None], precision, prior.precision)
            root = root_of(precision)[0]
    step = apply(root, apply(root.mT, total.gradient))
    if not (usable := finite(step).all(-1)).all():
        step, valid = torch.where(usable[:, None], step, 0), valid & usable
    return Normal(total.centre + step, precision, root), valid
