"""Counts of which some are zero whatever their predictors."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from rvgal_kernels.families.base import Family, ParameterSlopes, Prepared, Responses
from rvgal_kernels.families.counts import NegativeBinomial, Poisson


class ZeroInflated(Family):
    """Zero with some probability, and otherwise a count. Parameters: the count's, then that probability's logit."""

    plain: ClassVar[type[Family]]
    is_log_concave = False

    def __init__(self, responses: Responses, parameters: Tensor) -> None:
        super().__init__(responses, parameters)
        place = len(self.local) - 1
        unweighted = responses._replace(weight=torch.ones_like(self.weight))
        self.counts = self.plain(unweighted, torch.cat([parameters[:place], parameters[place + 1 :]]))
        self.logit, self.is_zero = self.local[place], self.y == 0
        self.chance, self.constant = self.logit.sigmoid(), self.counts.log_constant()
        # What the count's log density, without its constant, competes with. Only a zero can be an extra one.
        self.rival = torch.where(self.is_zero, self.logit - self.constant, -1e300)

    def start(self) -> tuple[Tensor, Tensor]:
        eta, information = self.counts.start()
        return eta, information * self.weight

    def prepare(self, eta: Tensor) -> Prepared:
        """The count's log density, and its own intermediates."""
        prepared = self.counts.prepare(eta)
        return self.counts.log_density(prepared), *prepared

    def _as_count(self, prepared: Prepared) -> tuple[Tensor, Tensor, Tensor]:
        """The chance that the row is a count, and the count's slopes."""
        return (prepared[0] - self.rival).sigmoid_(), *self.counts.slopes(prepared[1:])

    def log_density(self, prepared: Prepared) -> Tensor:
        return (torch.logaddexp(prepared[0], self.rival) + logsigmoid(-self.logit)).mul_(self.weight)

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        share, score, information = self._as_count(prepared)
        weighted = self.weight * share
        pull = weighted * score
        return pull, (weighted * information).addcmul_(pull, (1 - share).mul_(score), value=-1)

    def working_information(self, prepared: Prepared) -> Tensor:
        share, _, information = self._as_count(prepared)
        return self.weight * share * information

    def local_slopes(self, prepared: Prepared) -> ParameterSlopes:
        share, score, _ = self._as_count(prepared)
        weighted = self.weight * share
        doubt = weighted * (1 - share)
        first, mixed = [self.weight * (1 - self.chance) - weighted], [-doubt * score]
        upper = [[doubt - self.weight * self.chance * (1 - self.chance)]]
        if len(self.local) > 1:
            own = self.counts.local_slopes(prepared[1:])
            shared = doubt * own.first[0]
            first.insert(0, weighted * own.first[0])
            upper.insert(0, [weighted * own.second[0, 0] + shared * own.first[0], -shared])
            mixed.insert(0, weighted * own.mixed[0] + shared * score)
        return ParameterSlopes.of(first, upper, mixed)

    def log_constant(self) -> Tensor:
        return self.weight * self.constant

    def at_most(self, eta: Tensor) -> Tensor:
        return self.chance + (1 - self.chance) * self.counts.at_most(eta)

    def mean(self, eta: Tensor) -> Tensor:
        return (1 - self.chance) * self.counts.mean(eta)

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        is_count = torch.rand(eta.shape, generator=generator, dtype=eta.dtype) >= self.chance
        return self.counts.sample(eta, generator) * is_count


class ZeroInflatedPoisson(ZeroInflated):
    serves = (("zero_inflated_poisson", "log"),)
    plain = Poisson


class ZeroInflatedNegativeBinomial(ZeroInflated):
    serves = (("zero_inflated_negative_binomial", "log"),)
    plain, smooth_powers = NegativeBinomial, NegativeBinomial.smooth_powers
