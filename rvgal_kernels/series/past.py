"""A series' folded rows: a Gaussian factor on the group's coefficients and the process at the cut.

That is the filter's `Start`, for the columns [x | y - x'centre], where x is the constant and every predictor. It
depends on the process's and the family's parameters h, and is held as a quartic in u = (exp(power (h - h0)) - 1) /
power. That is nearly h - h0; but a variance that the data cannot tell from zero is then a quartic exactly.
"""

from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.structure import Structure
from rvgal_kernels.series.kalman import Start
from rvgal_kernels.tuning import QUARTIC_REACH, STENCIL_STEP


class Quartic:
    """The T monomials of up to fourth degree in D variables. Beyond two, their factors level off, to bound them."""

    def __init__(self, powers: tuple[float, ...], device: torch.device) -> None:
        size = len(powers)
        monomials = list(combinations_with_replacement(range(size + 1), 4))  # 0 stands for the constant
        self.variables = torch.tensor(monomials, device=device).T
        self.is_highest = self.variables[0] > 0
        factors = [(a and a + size, b and b + size, c, d) for a, b, c, d in monomials]
        self.factors = torch.tensor(factors, device=device).T
        self.powers = torch.tensor(powers, dtype=torch.float64, device=device)[:, None, None]
        nodes = [[(0, 1, -1, 2, -2)[each.count(variable)] for each in monomials] for variable in range(1, size + 1)]
        self.stencil = STENCIL_STEP * torch.tensor(nodes, dtype=torch.float64, device=device)[..., None]

    @cached_property
    def fit(self) -> Tensor:
        """[T, T]: from values on the `stencil` [D, T, 1] to coefficients."""
        inverse: Tensor = torch.linalg.inv(self.values(self.stencil)[..., 0].T)
        return inverse

    def _parts(self, offset: Tensor) -> tuple[Tensor, Tensor]:
        """The factors [1 + 2D, C, G], and by how much the last D have levelled off."""
        u = (self.powers * offset).clamp_max(50).expm1() / self.powers
        levelling = (u / QUARTIC_REACH).square().square().add_(1).rsqrt_().sqrt_()
        return torch.cat([torch.ones_like(u[:1]), u, u * levelling]), levelling

    def values(self, offset: Tensor) -> Tensor:
        """h - h0 [D, C, G] -> [T, C, G]."""
        return self._parts(offset)[0][self.factors].prod(0)

    def gradient(self, offset: Tensor, coefficients: Tensor) -> Tensor:
        """[D, C, G]: in h, of the monomials times `coefficients` [T, C, G]."""
        parts, levelling = self._parts(offset)
        (a, b, c, d), total = parts[self.factors], torch.zeros_like(parts)
        early, late = a * b * coefficients, c * d * coefficients
        for index, others in zip(self.factors, (b * late, a * late, d * early, c * early), strict=True):
            total.index_add_(0, index, others)
        by_u, by_levelled = total[1:].chunk(2)
        return (by_u + by_levelled * levelling**5) * (parts[1 : 1 + len(offset)] * self.powers + 1)


@lru_cache(maxsize=16)
def quartic_for(structure: Structure) -> Quartic:
    own = (*structure.family.smooth_powers, *[1.0] * len(structure.family_logs))[: len(structure.family_logs)]
    return Quartic(tuple(power / 4 for power in (2.0, -1.0, *own)), structure.device)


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
        terms, quartic = 1 + len(structure.predictors), quartic_for(structure)
        return [1, 1, terms, *[len(quartic.powers)] * 3, len(quartic.is_highest) * ((terms + 1) * (terms + 2) + 2)]

    @classmethod
    def of(cls, structure: Structure, rows: Tensor) -> "Past":
        return cls(*rows.to(structure.device).T.split(cls.sizes(structure)))

    def by_monomial(self, structure: Structure) -> Tensor:
        """[G, T, E]."""
        return torch.unflatten(self.coefficients.T, 1, (len(quartic_for(structure).is_highest), -1))

    def start(self, structure: Structure, h: Tensor) -> Start:
        """At h [D, C, G or 1]."""
        values = quartic_for(structure).values(h - self.anchor[:, None]) * (self.rows > 0)
        numbers = (values.permute(2, 1, 0) @ self.by_monomial(structure)).permute(2, 1, 0)
        size = len(self.centre) + 1
        mean, variance, products, constant = numbers.split([size, 1, size * size, 1])
        return Start(mean, variance.clamp_min(0), products.unflatten(0, (size, size)), constant[0])

    def gradient(self, structure: Structure, h: Tensor, slopes: Start) -> Tensor:
        """[D, C, G]: in h, of something with these `slopes` in the start's numbers."""
        by_monomial = (self.by_monomial(structure) @ flattened(slopes).permute(2, 0, 1)).permute(1, 2, 0)
        return quartic_for(structure).gradient(h - self.anchor[:, None], by_monomial)


def flattened(start: Start) -> Tensor:
    """[E, C, G]."""
    return torch.cat([start.mean, start.variance, start.products.flatten(0, 1), start.constant[None]])
