"""Counts, with a log link."""

from functools import cached_property

import torch
from torch import Tensor

from rvgal_kernels.families.base import Family, ParameterSlopes, Prepared, Responses
from rvgal_kernels.families.continuous import incomplete_beta, standard_gamma
from rvgal_kernels.tuning import LARGEST_EXPONENT


class Counts(Family):
    def start(self) -> tuple[Tensor, Tensor]:
        eta = (self.y + 0.25).log()
        return eta, self.slopes(self.prepare(eta))[1]

    def mean(self, eta: Tensor) -> Tensor:
        return eta.clamp_max(LARGEST_EXPONENT).exp()

    @staticmethod
    def _poisson(rate: Tensor, generator: torch.Generator) -> Tensor:
        # torch's sampler overflows int64; at such rates the noise is lost in rounding anyway.
        return torch.where(rate < 1e15, torch.poisson(rate.nan_to_num().clamp_max(1e15), generator=generator), rate)


class Poisson(Counts):
    """Written around log(y), since y * eta - exp(eta) cancels badly for large counts."""

    serves = (("poisson", "log"),)

    def __init__(self, responses: Responses, parameters: Tensor) -> None:
        super().__init__(responses, parameters)
        pivot = self.y.clamp_min(1)
        self.events, self.pivot, self.log_pivot = self.weight * self.y, self.weight * pivot, pivot.log()

    def prepare(self, eta: Tensor) -> Prepared:
        gap = (eta - self.log_pivot).clamp_max_(LARGEST_EXPONENT)
        return gap, gap.expm1().mul_(self.pivot)

    def log_density(self, prepared: Prepared) -> Tensor:
        gap, excess = prepared
        return (self.events * gap).sub_(excess)

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        excess = prepared[1]
        return (self.events - self.pivot) - excess, excess + self.pivot

    def mean_score(self, prepared: Prepared, weights: Tensor) -> Tensor:
        return (self.events - self.pivot)[:, 0] - prepared[1].mul_(weights).sum(1)

    def log_constant(self) -> Tensor:
        return self.events * self.log_pivot - self.pivot - self.weight * (self.y + 1).lgamma()

    def at_most(self, eta: Tensor) -> Tensor:
        return torch.igammac(self.y + 1, self.mean(eta))

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        return self._poisson(self.mean(eta), generator)


class NegativeBinomial(Counts):
    """Mean mu = exp(eta) and variance mu + mu^2 / shape. Parameters: log shape."""

    serves = (("negative_binomial", "log"),)
    smooth_powers = (-1.0,)

    def __init__(self, responses: Responses, parameters: Tensor) -> None:
        super().__init__(responses, parameters)
        # Past exp(18) it is a Poisson to eight digits, and the gamma functions cancel to noise.
        self.log_shape = self.local[0].clamp_max(18)
        self.shape = self.log_shape.exp()
        self.events, self.row_shape = self.weight * self.y, self.weight * self.shape

    def prepare(self, eta: Tensor) -> Prepared:
        log_odds = eta - self.log_shape
        return log_odds, torch.nn.functional.softplus(log_odds, threshold=40)

    @cached_property
    def normaliser(self) -> Tensor:
        return self.weight * ((self.y + self.shape).lgamma() - self.shape.lgamma())

    def log_density(self, prepared: Prepared) -> Tensor:
        log_odds, softplus = prepared
        return torch.addcmul(self.normaliser, self.events, log_odds - softplus).addcmul_(
            self.row_shape, softplus, value=-1
        )

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        chance, rest = prepared[0].sigmoid(), (-prepared[0]).sigmoid()
        return self.events * rest - self.row_shape * chance, (self.events + self.row_shape) * chance * rest

    def local_slopes(self, prepared: Prepared) -> ParameterSlopes:
        log_odds, softplus = prepared
        score, information = self.slopes(prepared)
        shape, total = self.shape, self.y + self.shape
        common = self.row_shape * (total.digamma() - shape.digamma() - softplus)
        trigamma = self.row_shape * shape * (total.polygamma(1) - shape.polygamma(1))
        pull = self.row_shape * log_odds.sigmoid()
        second = common + trigamma + 2 * pull - information
        return ParameterSlopes((common - score)[None], second[None, None], (information - pull)[None])

    def log_constant(self) -> Tensor:
        return -self.weight * (self.y + 1).lgamma()

    def at_most(self, eta: Tensor) -> Tensor:
        return incomplete_beta(self.shape, self.y + 1, self.log_shape - eta)

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        return self._poisson(self.mean(eta) * standard_gamma(self.shape, eta, generator) / self.shape, generator)
