"""Response families: a row's log density and its derivatives in the linear predictor `eta`.

To add one, subclass `Family` and list it in `FAMILIES`. All tensors broadcast against `eta`.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

# exp(300) squared still fits in float64, so a wild trial point is merely a very bad one.
LARGEST_EXPONENT = 300.0
SMALLEST_EXPONENT = -700.0


class Family(ABC):
    """Responses `y` with a `weight`: the trials of a binomial row, otherwise 1, and 0 for padding."""

    has_dispersion: ClassVar[bool] = False
    is_gaussian: ClassVar[bool] = False

    def __init__(self, y: Tensor, weight: Tensor, log_dispersion: Tensor) -> None:
        self.y, self.weight, self.log_dispersion = y, weight, log_dispersion

    @abstractmethod
    def start(self) -> tuple[Tensor, Tensor]:
        """The `eta` that each row alone suggests, and its information."""

    @abstractmethod
    def prepare(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The costly intermediates that the next three methods share."""

    @abstractmethod
    def log_density(self, prepared: tuple[Tensor, Tensor]) -> Tensor:
        """The log density, less `log_constant`."""

    def log_likelihood(self, prepared: tuple[Tensor, Tensor]) -> Tensor:
        """The log density summed over the first dimension, which is a group's rows."""
        return self.log_density(prepared).sum(0)

    @abstractmethod
    def slopes(self, prepared: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """The score (first derivative in `eta`) and the information (minus the second)."""

    def dispersion_slopes(self, prepared: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """First and second derivatives in the log dispersion, and the mixed one with `eta`."""
        raise TypeError(f"{type(self).__name__} has no dispersion")

    @abstractmethod
    def log_constant(self) -> Tensor:
        """The part of the log density that depends on the data alone."""

    @abstractmethod
    def mean(self, eta: Tensor) -> Tensor: ...

    @abstractmethod
    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor: ...


class Gaussian(Family):
    """y ~ N(eta, sigma^2), with dispersion sigma."""

    has_dispersion = True
    is_gaussian = True

    def __init__(self, y: Tensor, weight: Tensor, log_dispersion: Tensor) -> None:
        super().__init__(y, weight, log_dispersion)
        self.precision = weight * torch.exp(-2 * log_dispersion)

    def start(self) -> tuple[Tensor, Tensor]:
        return self.y, self.precision

    def prepare(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        residual = self.y - eta
        score = residual * self.precision
        return score, score * residual

    def log_density(self, prepared: tuple[Tensor, Tensor]) -> Tensor:
        return torch.add(-self.weight * self.log_dispersion, prepared[1], alpha=-0.5)

    def slopes(self, prepared: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        return prepared[0], self.precision

    def dispersion_slopes(self, prepared: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        score, square = prepared
        return square - self.weight, -2 * square, -2 * score

    def log_constant(self) -> Tensor:
        return -0.5 * math.log(2 * math.pi) * self.weight

    def mean(self, eta: Tensor) -> Tensor:
        return eta

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        return eta + self.log_dispersion.exp() * torch.randn(eta.shape, generator=generator, dtype=eta.dtype)


class Binomial(Family):
    """y successes in `weight` trials; subclasses give the link."""

    def __init__(self, y: Tensor, weight: Tensor, log_dispersion: Tensor) -> None:
        super().__init__(y, weight, log_dispersion)
        self.failures = weight - y

    @abstractmethod
    def link(self, probability: Tensor) -> Tensor: ...

    @abstractmethod
    def probability(self, eta: Tensor) -> Tensor: ...

    def start(self) -> tuple[Tensor, Tensor]:
        eta = self.link((self.y + 0.25) / (self.weight + 0.5))
        return eta, self.slopes(self.prepare(eta))[1]

    def log_constant(self) -> Tensor:
        return (self.weight + 1).lgamma() - (self.y + 1).lgamma() - (self.failures + 1).lgamma()

    def mean(self, eta: Tensor) -> Tensor:
        return self.weight * self.probability(eta)

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        return torch.binomial(self.weight.expand_as(eta).contiguous(), self.probability(eta), generator=generator)


class Logit(Binomial):
    def link(self, probability: Tensor) -> Tensor:
        return probability.logit()

    def probability(self, eta: Tensor) -> Tensor:
        return eta.sigmoid()

    def prepare(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        eta = eta.clamp_min(SMALLEST_EXPONENT)
        return eta, eta.sigmoid()

    def log_density(self, prepared: tuple[Tensor, Tensor]) -> Tensor:
        eta, probability = prepared
        return probability.log().mul_(self.weight).addcmul_(self.failures, eta, value=-1)

    def slopes(self, prepared: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        probability = prepared[1]
        expected = self.weight * probability
        return self.y - expected, expected.addcmul_(expected, probability, value=-1)


class BernoulliLogit(Logit):
    """The commonest case, made cheaper: it works with each row's probability of what was seen."""

    # Below the floor log(sigmoid(t)) is t to the last digit, and this many probabilities above it cannot underflow.
    FLOOR, MOST_FACTORS = -35.0, 20

    def __init__(self, y: Tensor, weight: Tensor, log_dispersion: Tensor) -> None:
        super().__init__(y, weight, log_dispersion)
        self.sign = y - self.failures

    def start(self) -> tuple[Tensor, Tensor]:
        return math.log(5) * self.sign, 5 / 36 * self.weight

    def prepare(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        agreement = eta * self.sign
        return agreement, agreement.clamp_min(self.FLOOR).sigmoid_()

    def log_density(self, prepared: tuple[Tensor, Tensor]) -> Tensor:
        return self.weight * torch.nn.functional.logsigmoid(prepared[0])

    def log_likelihood(self, prepared: tuple[Tensor, Tensor]) -> Tensor:
        """One logarithm for many rows. A padding row's probability is a half."""
        agreement, probability = prepared
        below_floor = agreement.clamp_max(self.FLOOR).sum(0).sub_(self.FLOOR * len(agreement))
        total = below_floor.add_((1 - self.weight).sum(0), alpha=math.log(2))
        whole = len(probability) - len(probability) % self.MOST_FACTORS
        if whole:
            total += probability[:whole].unflatten(0, (self.MOST_FACTORS, -1)).prod(0).log_().sum(0)
        return total.add_(probability[whole:].prod(0).log_())

    def slopes(self, prepared: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        miss = torch.addcmul(self.weight, self.weight, prepared[1], value=-1)
        return miss * self.sign, miss.mul_(prepared[1])


class Probit(Binomial):
    def link(self, probability: Tensor) -> Tensor:
        return math.sqrt(2) * torch.erfinv(2 * probability - 1)

    def probability(self, eta: Tensor) -> Tensor:
        return 0.5 * torch.erfc(-eta / math.sqrt(2))

    def prepare(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        eta = eta.clamp(-1e5, 1e5)  # beyond this the information cancels to noise
        return eta, -eta

    def log_density(self, prepared: tuple[Tensor, Tensor]) -> Tensor:
        log_success, log_failure = (torch.special.log_ndtr(side) for side in prepared)
        density: Tensor = self.y * log_success + self.failures * log_failure
        return density

    def slopes(self, prepared: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        eta = prepared[0]
        # Inverse Mills ratios, through erfcx so that the tails keep their precision.
        up, down = (math.sqrt(2 / math.pi) / torch.special.erfcx(-side / math.sqrt(2)) for side in prepared)
        success, failure = self.y * up, self.failures * down
        return success - failure, success * (up + eta) + failure * (down - eta)


class Cloglog(Binomial):
    def link(self, probability: Tensor) -> Tensor:
        return torch.log(-torch.log1p(-probability))

    def probability(self, eta: Tensor) -> Tensor:
        return -torch.expm1(-eta.exp())

    def prepare(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        hazard = eta.clamp(SMALLEST_EXPONENT, LARGEST_EXPONENT).exp()
        return hazard, -torch.expm1(-hazard)

    def log_density(self, prepared: tuple[Tensor, Tensor]) -> Tensor:
        hazard, probability = prepared
        return self.y * probability.log() - self.failures * hazard

    def slopes(self, prepared: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        hazard = prepared[0]
        ratio = hazard / hazard.expm1()
        success, failure = self.y * ratio, self.failures * hazard
        return success - failure, success * (ratio + hazard - 1) + failure


class Counts(Family):
    """Counts with a log link."""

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

    def __init__(self, y: Tensor, weight: Tensor, log_dispersion: Tensor) -> None:
        super().__init__(y, weight, log_dispersion)
        self.pivot = torch.maximum(y, weight)
        self.log_pivot = y.clamp_min(1).log()

    def prepare(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        gap = (eta - self.log_pivot).clamp_max_(LARGEST_EXPONENT)
        return gap, gap.expm1().mul_(self.pivot)

    def log_density(self, prepared: tuple[Tensor, Tensor]) -> Tensor:
        gap, excess = prepared
        return (self.y * gap).sub_(excess)

    def slopes(self, prepared: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        excess = prepared[1]
        return (self.y - self.pivot) - excess, excess + self.pivot

    def log_constant(self) -> Tensor:
        return self.y * self.log_pivot - self.pivot - (self.y + 1).lgamma()

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        return self._poisson(self.mean(eta), generator)


class NegativeBinomial(Counts):
    """Mean mu = exp(eta) and variance mu + mu^2 / shape, with dispersion `shape`."""

    has_dispersion = True

    def __init__(self, y: Tensor, weight: Tensor, log_dispersion: Tensor) -> None:
        # Past exp(18) it is a Poisson to eight digits, and the gamma functions cancel to noise.
        super().__init__(y, weight, log_dispersion.clamp_max(18))
        self.shape = self.log_dispersion.exp()
        self.row_shape = self.shape * weight

    def prepare(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        log_odds = eta - self.log_dispersion
        return log_odds, torch.nn.functional.softplus(log_odds, threshold=40)

    def log_density(self, prepared: tuple[Tensor, Tensor]) -> Tensor:
        log_odds, softplus = prepared
        normaliser = (self.y + self.shape).lgamma() - self.shape.lgamma()
        return normaliser + self.y * (log_odds - softplus) - self.row_shape * softplus

    def slopes(self, prepared: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        share, rest = prepared[0].sigmoid(), (-prepared[0]).sigmoid()
        return self.y * rest - self.row_shape * share, (self.y + self.row_shape) * share * rest

    def dispersion_slopes(self, prepared: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        log_odds, softplus = prepared
        score, information = self.slopes(prepared)
        shape, total = self.shape, self.y + self.shape
        common = shape * (total.digamma() - shape.digamma()) - self.row_shape * softplus
        trigamma = shape**2 * (total.polygamma(1) - shape.polygamma(1))
        pull = self.row_shape * log_odds.sigmoid()
        return common - score, common + trigamma + 2 * pull - information, information - pull

    def log_constant(self) -> Tensor:
        return -(self.y + 1).lgamma()

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        shape = self.shape.expand_as(eta).contiguous()
        # The public Gamma distribution takes no generator.
        return self._poisson(self.mean(eta) * torch._standard_gamma(shape, generator=generator) / shape, generator)


FAMILIES: dict[tuple[str, str], type[Family]] = {
    ("gaussian", "identity"): Gaussian,
    ("poisson", "log"): Poisson,
    ("negative_binomial", "log"): NegativeBinomial,
    ("bernoulli", "logit"): BernoulliLogit,
    ("binomial", "logit"): Logit,
    **{(name, "probit"): Probit for name in ("bernoulli", "binomial")},
    **{(name, "cloglog"): Cloglog for name in ("bernoulli", "binomial")},
}
