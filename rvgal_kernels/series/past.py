"""A series' folded rows: a Gaussian factor on the group's coefficients and the process at the cut.

That is the filter's `Start`, for the columns [x | y - x'centre], where x is the constant and every predictor less
its first value. It depends on the process's and the family's parameters h, and is held as a quartic in

    u = log(1 + part (exp(power (h - h0)) - 1))

That is the log of a total variance, or rate, of which this parameter made up `part` at h0. The likelihood is smooth
in it even where the data cannot tell the parameter from zero, and where no polynomial in h itself would do.

Far from h0 a polynomial says anything. So the products are held by their square root, which keeps them a precision,
and a barrier that outgrows the quartic keeps the posterior from a false peak out there.
"""

from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.small_matrices import dot
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.series.kalman import Start
from rvgal_kernels.tuning import QUARTIC_BARRIER, QUARTIC_REACH, STENCIL_STEP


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
        nodes = [[each.count(variable) for each in monomials] for variable in range(1, size + 1)]
        self._nodes = STENCIL_STEP * torch.tensor(nodes, dtype=torch.float64, device=device)[..., None]

    def stencil(self, part: Tensor) -> Tensor:
        """[D, T, G]: the h - h0 at which to take values, for `part` [D, G]. The first is zero."""
        return (self._nodes.expm1() / part[:, None]).log1p() / self.powers

    @cached_property
    def fit(self) -> Tensor:
        """[T, T]: from values on the stencil to coefficients."""
        inverse: Tensor = torch.linalg.inv(self.values(self._nodes)[..., 0].T)
        return inverse

    def coordinates(self, offset: Tensor, part: Tensor) -> tuple[Tensor, Tensor]:
        """u at h - h0 [D, C, G], and its slope."""
        change = part[:, None] * (self.powers * offset).clamp(-50, 50).expm1()
        change = change.clamp_min(-1 + 1e-12)
        return change.log1p(), self.powers * (change + part[:, None]) / (change + 1)

    def _factors(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """[1 + 2D, C, G], and by how much the last D have levelled off."""
        levelling = (u / QUARTIC_REACH).square().square().add_(1).rsqrt_().sqrt_()
        return torch.cat([torch.ones_like(u[:1]), u, u * levelling]), levelling

    def values(self, u: Tensor) -> Tensor:
        """[D, C, G] -> [T, C, G]."""
        return self._factors(u)[0][self.factors].prod(0)

    def gradient(self, u: Tensor, coefficients: Tensor) -> Tensor:
        """[D, C, G]: in u, of the monomials times `coefficients` [T, C, G]."""
        factors, levelling = self._factors(u)
        (a, b, c, d), total = factors[self.factors], torch.zeros_like(factors)
        early, late = a * b * coefficients, c * d * coefficients
        for index, others in zip(self.factors, (b * late, a * late, d * early, c * early), strict=True):
            total.index_add_(0, index, others)
        by_u, by_levelled = total[1:].chunk(2)
        return by_u + by_levelled * levelling**5


@lru_cache(maxsize=16)
def quartic_for(structure: Structure) -> Quartic:
    own = (*structure.family.smooth_powers, *[1.0] * len(structure.family_logs))[: len(structure.family_logs)]
    return Quartic((2.0, -1.0, *own), structure.device)


class Past(NamedTuple):
    """The fields of a stand-in's one row, in order. A group without one has zeros."""

    rows: Tensor  # [1, G]
    time: Tensor  # [1, G]: of the cut
    datum: Tensor  # [k, G]: what is taken from each predictor, lest products of dates cancel; 0 for the constant
    centre: Tensor  # [k, G]
    anchor: Tensor  # [D, G]: h0
    part: Tensor  # [D, G]
    origin: Tensor  # [D, G]: the mean, over the rows, of the h0 at which each was folded
    scatter: Tensor  # [D, G]: and its variance
    inherited: Tensor  # [1, G]: in sds, the worst error of an earlier quartic where this one was made from it
    overall: Tensor  # [T, G]: the quartic of the log-likelihood at `centre`
    coefficients: Tensor  # [T x E, G], for the E numbers of a `Start`, with a root in place of the products

    @staticmethod
    def sizes(structure: Structure) -> list[int]:
        terms, quartic = 1 + len(structure.predictors), quartic_for(structure)
        monomials, numbers = len(quartic.is_highest), (terms + 1) * (terms + 2) + 2
        return [1, 1, terms, terms, *[len(quartic.powers)] * 4, 1, monomials, monomials * numbers]

    @classmethod
    def of(cls, structure: Structure, rows: Tensor) -> "Past":
        return cls(*rows.to(structure.device).T.split(cls.sizes(structure)))

    def by_monomial(self, structure: Structure) -> Tensor:
        """[G, T, E]."""
        return torch.unflatten(self.coefficients.T, 1, (len(quartic_for(structure).is_highest), -1))

    def _at(self, structure: Structure, h: Tensor) -> tuple[Start, Tensor, Tensor]:
        """The numbers as they are held, and u with its slope."""
        quartic = quartic_for(structure)
        u, slope = quartic.coordinates(h - self.anchor[:, None], self.part)
        numbers = (quartic.values(u).permute(2, 1, 0) @ self.by_monomial(structure)).permute(2, 1, 0)
        size = len(self.centre) + 1
        mean, variance, root, constant = numbers.split([size, 1, size * size, 1])
        return Start(mean, variance, root.unflatten(0, (size, size)), constant[0]), u, slope

    def start(self, structure: Structure, h: Tensor) -> Start:
        """At h [D, C, G or 1]."""
        (mean, variance, root, constant), u, _ = self._at(structure, h)
        barrier = QUARTIC_BARRIER * self.rows * u.pow(6).sum(0)
        return Start(mean, variance.clamp_min(0), dot(root[:, :, None], root[:, None]), constant - barrier)

    def gradient(self, structure: Structure, h: Tensor, slopes: Start) -> Tensor:
        """[D, C, G]: in h, of something with these `slopes` in the start's numbers."""
        held, u, slope = self._at(structure, h)
        in_root = 2 * dot(held.products.transpose(0, 1)[:, :, None], slopes.products[:, None])
        slopes = slopes._replace(variance=slopes.variance * (held.variance > 0), products=in_root)
        by_monomial = (self.by_monomial(structure) @ flattened(slopes).permute(2, 0, 1)).permute(1, 2, 0)
        barrier = 6 * QUARTIC_BARRIER * self.rows * u.pow(5) * slopes.constant
        return (quartic_for(structure).gradient(u, by_monomial) - barrier) * slope


def smooth_root(products: Tensor) -> Tensor:
    """R with R'R = `products` [J, J, T, G], smooth across T points at which the same columns depend on each other."""
    products = products.permute(2, 3, 0, 1)
    scale = products[0].diagonal(0, -2, -1).sqrt().clamp_min(1e-150)
    values, axes = torch.linalg.eigh((products[0] / scale[:, None] / scale[:, :, None]).nan_to_num(0, 0, 0))
    kept = values > 1e-11
    whiten = axes / scale[:, :, None] * (values.clamp_min(1e-11).rsqrt() * kept)[:, None] * (scale > 1e-150)[:, :, None]
    lower = torch.linalg.cholesky_ex(whiten.mT @ products @ whiten + torch.diag_embed(~kept))[0]
    root: Tensor = lower.mT @ (axes.mT * scale[:, None] * (values.clamp_min(0).sqrt() * kept)[:, :, None])
    return root.permute(2, 3, 0, 1)


def flattened(start: Start) -> Tensor:
    """[E, C, G]."""
    return torch.cat([start.mean, start.variance, start.products.flatten(0, 1), start.constant[None]])
