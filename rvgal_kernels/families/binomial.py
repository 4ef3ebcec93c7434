"""Successes out of some trials, or of one."""

import math
from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from rvgal_kernels.core.rules import over_rows
from rvgal_kernels.families.base import Family, Prepared, Responses
from rvgal_kernels.families.continuous import incomplete_beta
from rvgal_kernels.tuning import LARGEST_EXPONENT, SMALLEST_EXPONENT


class Binomial(Family):
    """y successes in `trials`; subclasses give the link. A weight multiplies both."""

    def __init__(self, responses: Responses, parameters: Tensor) -> None:
        super().__init__(responses, parameters)
        self.count = (self.y * responses.trials).round() if responses.per_trial else self.y
        self.successes, self.total = self.weight * self.count, self.weight * responses.trials
        self.failures = self.total - self.successes

    @abstractmethod
    def link(self, probability: Tensor) -> Tensor: ...

    @abstractmethod
    def probability(self, eta: Tensor) -> Tensor: ...

    def start(self) -> tuple[Tensor, Tensor]:
        eta = self.link((self.count + 0.25) / (self.responses.trials + 0.5))
        return eta, self.slopes(self.prepare(eta))[1]

    def log_constant(self) -> Tensor:
        y, trials = self.count, self.responses.trials
        return self.weight * ((trials + 1).lgamma() - (y + 1).lgamma() - (trials - y + 1).lgamma())

    def mean(self, eta: Tensor) -> Tensor:
        return self.probability(eta) * (1 if self.responses.per_trial else self.responses.trials)

    def at_most(self, eta: Tensor) -> Tensor:
        rest, probability = self.responses.trials - self.count, self.probability(eta)
        if bool((self.responses.trials <= 1).all()):
            return torch.where(rest > 0, 1 - probability, 1)
        below = incomplete_beta(rest.clamp_min(1), self.count + 1, -probability.logit().clamp(-700, 700))
        return torch.where(rest > 0, below, 1)

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        trials = self.responses.trials.expand_as(eta).contiguous()
        count = torch.binomial(trials, self.probability(eta), generator=generator)
        return count / trials if self.responses.per_trial else count


class Logit(Binomial):
    serves: ClassVar[tuple[tuple[str, str], ...]] = (("binomial", "logit"),)
    attenuation = 0.346

    def link(self, probability: Tensor) -> Tensor:
        return probability.logit()

    def probability(self, eta: Tensor) -> Tensor:
        return eta.sigmoid()

    def prepare(self, eta: Tensor) -> Prepared:
        eta = eta.clamp_min(SMALLEST_EXPONENT)
        return eta, eta.sigmoid()

    def log_density(self, prepared: Prepared) -> Tensor:
        eta, probability = prepared
        return probability.log().mul_(self.total).addcmul_(self.failures, eta, value=-1)

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        probability = prepared[1]
        expected = self.total * probability
        return self.successes - expected, expected.addcmul_(expected, probability, value=-1)


class BernoulliLogit(Logit):
    """The commonest case, made cheaper: it works with each row's probability of what was seen."""

    serves = (("bernoulli", "logit"),)
    # So many probabilities seldom multiply to less than this, near which a product loses its digits.
    MOST_FACTORS, LEAST_PRODUCT = 20, 1e-300

    def __init__(self, responses: Responses, parameters: Tensor) -> None:
        super().__init__(responses, parameters)
        self.sign = (self.successes - self.failures).sign_()

    def start(self) -> tuple[Tensor, Tensor]:
        return math.log(5) * self.sign, 5 / 36 * self.weight

    def prepare(self, eta: Tensor) -> Prepared:
        agreement = eta * self.sign
        return agreement, agreement.sigmoid()

    def log_density(self, prepared: Prepared) -> Tensor:
        return self.weight * torch.nn.functional.logsigmoid(prepared[0])

    def log_likelihood(self, prepared: Prepared) -> Tensor:
        """One logarithm for many rows, on a CPU. An accelerator would rather take them all than wait to be asked."""
        probability = prepared[1]
        if self.responses.weighted or not probability.is_cpu:
            return super().log_likelihood(prepared)
        whole = (len(probability) - 1) // self.MOST_FACTORS * self.MOST_FACTORS
        parts = [probability[whole:], *([probability[:whole].unflatten(0, (self.MOST_FACTORS, -1))] if whole else [])]
        last, *earlier = products = [over_rows(part, torch.prod) for part in parts]
        if not all(float(product.amin()) > self.LEAST_PRODUCT for product in products):
            return super().log_likelihood(prepared)
        total = last.log_().add_((1 - self.weight).sum(0), alpha=math.log(2))  # a padding row's probability is a half
        return total.add_(over_rows(earlier[0].log_())) if earlier else total

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        miss = torch.addcmul(self.weight, self.weight, prepared[1], value=-1)
        return miss * self.sign, miss.mul_(prepared[1])

    def mean_score(self, prepared: Prepared, weights: Tensor) -> Tensor:
        pull = (self.weight * self.sign)[:, 0]
        return torch.addcmul(pull, pull, prepared[1].mul_(weights).sum(1), value=-1)


class Probit(Binomial):
    serves = (("bernoulli", "probit"), ("binomial", "probit"))
    attenuation = 1.0

    def link(self, probability: Tensor) -> Tensor:
        return math.sqrt(2) * torch.erfinv(2 * probability - 1)

    def probability(self, eta: Tensor) -> Tensor:
        return 0.5 * torch.erfc(-eta / math.sqrt(2))

    def prepare(self, eta: Tensor) -> Prepared:
        eta = eta.clamp(-1e5, 1e5)  # beyond this the information cancels to noise
        return eta, -eta

    def log_density(self, prepared: Prepared) -> Tensor:
        log_success, log_failure = (torch.special.log_ndtr(side) for side in prepared)
        density: Tensor = self.successes * log_success + self.failures * log_failure
        return density

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        eta = prepared[0]
        # Inverse Mills ratios, through erfcx so that the tails keep their precision.
        up, down = (math.sqrt(2 / math.pi) / torch.special.erfcx(-side / math.sqrt(2)) for side in prepared)
        success, failure = self.successes * up, self.failures * down
        return success - failure, success * (up + eta) + failure * (down - eta)


class Cloglog(Binomial):
    serves = (("bernoulli", "cloglog"), ("binomial", "cloglog"))

    def link(self, probability: Tensor) -> Tensor:
        return torch.log(-torch.log1p(-probability))

    def probability(self, eta: Tensor) -> Tensor:
        return -torch.expm1(-eta.exp())

    def prepare(self, eta: Tensor) -> Prepared:
        hazard = eta.clamp(SMALLEST_EXPONENT, LARGEST_EXPONENT).exp()
        return hazard, -torch.expm1(-hazard)

    def log_density(self, prepared: Prepared) -> Tensor:
        hazard, probability = prepared
        return self.successes * probability.log() - self.failures * hazard

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        hazard = prepared[0]
        ratio = hazard / hazard.expm1()
        success, failure = self.successes * ratio, self.failures * hazard
        return success - failure, success * (ratio + hazard - 1) + failure
