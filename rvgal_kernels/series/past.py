"""A series' folded rows: a Gaussian factor on the group's coefficients and the process at the cut.

That is the filter's `Start`, for the columns [x | y - x'centre], where x is the constant and every predictor. It
depends on the process's and the family's parameters h, and is held as a cubic in u = exp(power (h - h0)) - 1.
Those are variances and rates, in which a part that the data cannot tell from zero enters linearly.
"""

from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.structure import Structure
from rvgal_kernels.series.kalman import Start
from rvgal_kernels.tuning import CUBIC_REACH, STENCIL_STEP


class Cubic:
    """The T monomials of up to third degree in D variables. A factor of each cube levels off, to bound it."""

    def __init__(self, powers: tuple[float, ...], device: torch.device) -> None:
        size = len(powers)
        monomials = list(combinations_with_replacement(range(size + 1), 3))  # 0 stands for the constant
        self.variables = torch.tensor(monomials, device=device).T
        self.is_cube = self.variables[0] > 0
        self.factors = torch.tensor([(a and a + size, b, c) for a, b, c in monomials], device=device).T
        self.powers = torch.tensor(powers, dtype=torch.float64, device=device)[:, None, None]
        nodes = [[(0, 1, -1, 2)[each.count(variable)] for each in monomials] for variable in range(1, size + 1)]
        self.stencil = (
            STENCIL_STEP * torch.tensor(nodes, dtype=torch.float64, device=device)[..., None]
        ).log1p() / self.powers

    @cached_property
    def fit(self) -> Tensor:
        """[T, T]: from values on the `stencil` [D, T, 1] to coefficients."""
        inverse: Tensor = torch.linalg.inv(self.values(self.stencil)[..., 0].T)
        return inverse

    def _parts(self, offset: Tensor) -> Tensor:
        u = (self.powers * offset).clamp_max(50).expm1()
        return torch.cat([torch.ones_like(u[:1]), u, CUBIC_REACH * (u / CUBIC_REACH).tanh()])

    def values(self, offset: Tensor) -> Tensor:
        """h - h0 [D, C, G] -> [T, C, G]."""
        return self._parts(offset)[self.factors].prod(0)

    def gradient(self, offset: Tensor, coefficients: Tensor) -> Tensor:
        """[D, C, G]: in h, of the monomials times `coefficients` [T, C, G]."""
        parts = self._parts(offset)
        factors, total = parts[self.factors], torch.zeros_like(parts)
        for place in range(3):
            total.index_add_(0, self.factors[place], coefficients * factors[place - 1] * factors[place - 2])
        (u, levelled), (by_u, by_levelled) = parts[1:].chunk(2), total[1:].chunk(2)
        return (by_u + by_levelled * (1 - (levelled / CUBIC_REACH).square())) * self.powers * (u + 1)


@lru_cache(maxsize=16)
def cubic_for(structure: Structure) -> Cubic:
    own = (*structure.family.smooth_powers, *[1.0] * len(structure.family_logs))[: len(structure.family_logs)]
    return Cubic((2.0, -1.0, *own), structure.device)


class Past(NamedTuple):
    """The fields of a stand-in's one row, in order. A group without one has zeros."""

    rows: Tensor  # [1, G]
    time: Tensor  # [1, G]: of the cut
    centre: Tensor  # [k, G]
    anchor: Tensor  # [D, G]: h0
    origin: Tensor  # [D, G]: the mean, over the rows, of the h0 at which each was folded
    scatter: Tensor  # [D, G]: and its variance
    coefficients: Tensor  # [T x E, G], for the E numbers of a `Start`

    @staticmethod
    def sizes(structure: Structure) -> list[int]:
        terms, cubic = 1 + len(structure.predictors), cubic_for(structure)
        return [1, 1, terms, *[len(cubic.powers)] * 3, len(cubic.is_cube) * ((terms + 1) * (terms + 2) + 2)]

    @classmethod
    def of(cls, structure: Structure, rows: Tensor) -> "Past":
        return cls(*rows.to(structure.device).T.split(cls.sizes(structure)))

    def by_monomial(self, structure: Structure) -> Tensor:
        """[G, T, E]."""
        return torch.unflatten(self.coefficients.T, 1, (len(cubic_for(structure).is_cube), -1))

    def start(self, structure: Structure, h: Tensor) -> Start:
        """At h [D, C, G or 1]."""
        values = cubic_for(structure).values(h - self.anchor[:, None]) * (self.rows > 0)
        numbers = (values.permute(2, 1, 0) @ self.by_monomial(structure)).permute(2, 1, 0)
        size = len(self.centre) + 1
        mean, variance, products, constant = numbers.split([size, 1, size * size, 1])
        return Start(mean, variance.clamp_min(0), products.unflatten(0, (size, size)), constant[0])

    def gradient(self, structure: Structure, h: Tensor, slopes: Start) -> Tensor:
        """[D, C, G]: in h, of something with these `slopes` in the start's numbers."""
        by_monomial = (self.by_monomial(structure) @ flattened(slopes).permute(2, 0, 1)).permute(1, 2, 0)
        return cubic_for(structure).gradient(h - self.anchor[:, None], by_monomial)


def flattened(start: Start) -> Tensor:
    """[E, C, G]."""
    return torch.cat([start.mean, start.variance, start.products.flatten(0, 1), start.constant[None]])
