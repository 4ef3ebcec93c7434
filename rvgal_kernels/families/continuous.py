"""Measurements: on the whole line, positive, or between 0 and 1."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from rvgal_kernels.families.base import ParameterSlopes, Prepared, Responses
from rvgal_kernels.families.measurement import Jet, Measurement
from rvgal_kernels.tuning import LARGEST_EXPONENT

TINY = 1e-300  # stands in for the zeros of padding, and of draws that underflow


def standard_gamma(shape: Tensor, like: Tensor, generator: torch.Generator) -> Tensor:
    # The public Gamma distribution takes no generator.
    return torch._standard_gamma(shape.expand_as(like).contiguous(), generator=generator)


class Gaussian(Measurement):
    """y ~ N(eta, sigma^2). Parameters: log sigma."""

    serves = (("gaussian", "identity"),)
    is_gaussian, smooth_powers = True, (2.0,)

    def __init__(self, responses: Responses, parameters: Tensor, z: Tensor | None = None) -> None:
        super().__init__(responses, parameters, z)
        self.log_sigma = self.local[0]
        self.precision = self.weight * torch.exp(-2 * self.log_sigma)

    @property
    def unit(self) -> Tensor:
        return self.log_sigma.exp()

    def start(self) -> tuple[Tensor, Tensor]:
        return self.y, self.precision

    def prepare(self, eta: Tensor) -> Prepared:
        residual = self.y - eta
        score = residual * self.precision
        return score, score * residual

    def log_density(self, prepared: Prepared) -> Tensor:
        return torch.add(-self.weight * self.log_sigma, prepared[1], alpha=-0.5)

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        return prepared[0], self.precision

    def local_slopes(self, prepared: Prepared) -> ParameterSlopes:
        score, square = prepared
        return ParameterSlopes((square - self.weight)[None], (-2 * square)[None, None], (-2 * score)[None])

    def log_constant(self) -> Tensor:
        return -0.5 * math.log(2 * math.pi) * self.weight

    def decay_length(self, eta: Tensor) -> Tensor:
        return self.unit / (1 + (self.y - eta).abs() / self.unit)

    def at_most(self, eta: Tensor) -> Tensor:
        return 0.5 * torch.erfc((eta - self.y) / (math.sqrt(2) * self.unit))

    @classmethod
    def tail(cls, side: Tensor, z: Tensor, eta: Tensor, local: Tensor) -> Jet:
        pace = side * torch.exp(-local[0])
        inside = (pace * (eta - z)).clamp(-1e5, 1e5)  # beyond this the information cancels to noise
        mills = math.sqrt(2 / math.pi) / torch.special.erfcx(-inside / math.sqrt(2))
        information = mills * (mills + inside)
        common = information * inside - mills
        hessian = torch.stack([-information * pace**2, common * pace, common * pace, -common * inside])
        gradient = torch.stack([mills * pace, -mills * inside])
        return Jet(torch.special.log_ndtr(inside), gradient, hessian.unflatten(0, (2, 2)))

    def mean(self, eta: Tensor) -> Tensor:
        return eta

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        return eta + self.unit * torch.randn(eta.shape, generator=generator, dtype=eta.dtype)


class Gamma(Measurement):
    """Mean mu = exp(eta) and variance mu^2 / shape. Parameters: log shape."""

    serves = (("gamma", "log"),)
    smooth_powers = (-1.0,)

    def __init__(self, responses: Responses, parameters: Tensor, z: Tensor | None = None) -> None:
        super().__init__(responses, parameters, z)
        self.log_shape = self.local[0].clamp_max(25)  # further on, the gamma functions cancel to noise
        self.shape = self.log_shape.exp()
        self.row_shape = self.weight * self.shape

    @staticmethod
    def to_line(y: Tensor) -> Tensor:
        return torch.where(y > 0, y, 1).log()

    def start(self) -> tuple[Tensor, Tensor]:
        return self.z, self.row_shape

    def prepare(self, eta: Tensor) -> Prepared:
        gap = (self.z - eta).clamp_max_(LARGEST_EXPONENT / 2)
        excess = gap.expm1()
        return excess * self.row_shape, gap.sub_(excess) * self.row_shape

    def log_density(self, prepared: Prepared) -> Tensor:
        return prepared[1] + self.weight * (self.shape * (self.log_shape - 1) - self.shape.lgamma())

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        return prepared[0], prepared[0] + self.row_shape

    def local_slopes(self, prepared: Prepared) -> ParameterSlopes:
        first = prepared[1] + self.row_shape * (self.log_shape - self.shape.digamma())
        second = first + self.row_shape * (1 - self.shape * trigamma(self.shape))
        return ParameterSlopes(first[None], second[None, None], prepared[0][None])

    def log_constant(self) -> Tensor:
        return -self.weight * self.z

    def decay_length(self, eta: Tensor) -> Tensor:
        score, information = self.slopes(self.prepare(eta))
        return 1 / (score.abs() + information.clamp_min(0).sqrt())

    def at_most(self, eta: Tensor) -> Tensor:
        return torch.igamma(self.shape, self.shape * self.y / self.mean(eta))

    def mean(self, eta: Tensor) -> Tensor:
        return eta.clamp(-LARGEST_EXPONENT, LARGEST_EXPONENT).exp()

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        return (self.mean(eta) * standard_gamma(self.shape, eta, generator) / self.shape).clamp_min(TINY)


class Beta(Measurement):
    """Beta(mu precision, (1 - mu) precision), with mu = sigmoid(eta). Parameters: log precision."""

    serves = (("beta", "logit"),)
    is_log_concave, smooth_powers = False, (-1.0,)

    def __init__(self, responses: Responses, parameters: Tensor, z: Tensor | None = None) -> None:
        super().__init__(responses, parameters, z)
        self.precision = self.local[0].clamp_max(25).exp()
        self.log_y, self.log_rest = logsigmoid(self.z), logsigmoid(-self.z)

    @staticmethod
    def to_line(y: Tensor) -> Tensor:
        return torch.where(y > 0, y, 0.5).logit()

    def start(self) -> tuple[Tensor, Tensor]:
        return self.z, self.weight * self._spread_information()

    def _spread_information(self) -> Tensor:
        return (self.log_y + self.log_rest).exp() * self.precision

    def prepare(self, eta: Tensor) -> Prepared:
        eta = eta.clamp(-LARGEST_EXPONENT, LARGEST_EXPONENT)
        return self.precision * eta.sigmoid(), self.precision * (-eta).sigmoid()

    def log_density(self, prepared: Prepared) -> Tensor:
        a, b = prepared
        return self.weight * (self.precision.lgamma() - a.lgamma() - b.lgamma() + a * self.log_y + b * self.log_rest)

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        a, b = prepared
        pace = a * b / self.precision
        score = self.weight * pace * (self.z - a.digamma() + b.digamma())
        return score, self.weight * pace**2 * (trigamma(a) + trigamma(b)) - score * (b - a) / self.precision

    def working_information(self, prepared: Prepared) -> Tensor:
        """Close to the expected information, without its trigamma functions."""
        a, b = prepared
        return self.weight * (a * b / self.precision + 0.5)

    def local_slopes(self, prepared: Prepared) -> ParameterSlopes:
        (a, b), precision = prepared, self.precision
        of_a, of_b, by_a, by_b = self.log_y - a.digamma(), self.log_rest - b.digamma(), a * trigamma(a), b * trigamma(b)
        first = self.weight * (precision * precision.digamma() + a * of_a + b * of_b)
        second = first + self.weight * (precision**2 * trigamma(precision) - a * by_a - b * by_b)
        mixed = self.weight * (a * b / precision) * (of_a - of_b - by_a + by_b)
        return ParameterSlopes(first[None], second[None, None], mixed[None])

    def log_constant(self) -> Tensor:
        return -self.weight * (self.log_y + self.log_rest)

    def decay_length(self, eta: Tensor) -> Tensor:
        a, b = self.prepare(eta)
        return 1 / ((a * self.log_rest.exp() - b * self.log_y.exp()).abs() + self._spread_information().sqrt())

    def mean(self, eta: Tensor) -> Tensor:
        return eta.sigmoid()

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        first, second = (standard_gamma(shape, eta, generator).clamp_min(TINY) for shape in self.prepare(eta))
        return (first / (first + second)).clamp(TINY, 1 - 1e-16)


def trigamma(x: Tensor) -> Tensor:
    return x.polygamma(1)


def incomplete_beta(a: Tensor, b: Tensor, log_odds: Tensor) -> Tensor:
    """P(Beta(a, b) <= sigmoid(log_odds)), which torch lacks."""
    return Beta.at(log_odds, (a + b).log()[None]).at_most((a / b).log())
