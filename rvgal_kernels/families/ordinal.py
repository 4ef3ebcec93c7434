"""Ordered levels, by a cumulative link."""

import math
from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from rvgal_kernels.families.base import Family, ParameterSlopes, Prepared, Responses
from rvgal_kernels.tuning import LARGEST_LOG_SCALE

FAR = 1e7  # stands for the infinite cuts beyond the first and the last level


class Ordinal(Family):
    """P(y <= k) = F(cut_k - eta), for y from 0 to m. Parameters: the first cut, then the log of each step to the next.

    A row's local parameters are the cuts above and below its level.
    """

    def __init__(self, responses: Responses, parameters: Tensor) -> None:
        super().__init__(responses, parameters)
        # A narrower gap would be lost in rounding beside its cut.
        self.steps = torch.cat([parameters[:1], parameters[1:].clamp(-20, LARGEST_LOG_SCALE / 6).exp()])
        self.cuts = self.steps.cumsum(0)

    @cached_property
    def local(self) -> list[Tensor]:
        upper, lower = torch.full_like(self.y, FAR), torch.full_like(self.y, -FAR)
        for level, cut in enumerate(self.cuts):
            upper, lower = torch.where(self.y == level, cut, upper), torch.where(self.y == level + 1, cut, lower)
        return [upper, lower]

    @abstractmethod
    def distribution(self, x: Tensor) -> Tensor: ...

    def start(self) -> tuple[Tensor, Tensor]:
        upper, lower = self.local
        eta = (upper.clamp_max(self.cuts[-1] + 2) + lower.clamp_min(self.cuts[0] - 2)) / 2
        return eta, self.slopes(self.prepare(eta))[1]

    def chain(self, slopes: Tensor) -> Tensor:
        """A step moves every cut from its own on."""
        both, parts = slopes[0] + slopes[1], []
        for level, step in enumerate(self.steps):
            moved = torch.where(self.y > level, both, slopes[0] * (self.y == level))
            parts.append(moved * step if level else moved)
        return torch.stack(parts)

    def chained(self, local: ParameterSlopes) -> ParameterSlopes:
        slopes = super().chained(local)
        slopes.second.diagonal()[..., 1:] += slopes.first[1:].movedim(0, -1)  # a step is its own second derivative
        return slopes

    def log_constant(self) -> Tensor:
        return 0 * self.weight

    def at_most(self, eta: Tensor) -> Tensor:
        return self.distribution(self.local[0] - eta)

    def level_probabilities(self, eta: Tensor) -> Tensor:
        """[m + 1, ...]."""
        below = [self.distribution(cut - eta) for cut in self.cuts]
        return torch.stack([torch.zeros_like(below[0]), *below, torch.ones_like(below[0])]).diff(dim=0)

    def mean(self, eta: Tensor) -> Tensor:
        return torch.stack([self.distribution(eta - cut) for cut in self.cuts]).sum(0)

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        rank = torch.rand(eta.shape, generator=generator, dtype=eta.dtype)
        return torch.stack([rank > self.distribution(cut - eta) for cut in self.cuts]).sum(0).to(eta.dtype)


class OrdinalLogit(Ordinal):
    """A level's probability is F(upper - eta) F(eta - lower) (1 - exp(lower - upper))."""

    serves = (("ordinal", "logit"),)

    def distribution(self, x: Tensor) -> Tensor:
        return x.sigmoid()

    def prepare(self, eta: Tensor) -> Prepared:
        """How far eta is over the upper cut and under the lower one, and the chances of those sides."""
        over, under = (eta - self.local[0]).clamp_min_(-100), (self.local[1] - eta).clamp_min_(-100)
        return over, under, over.sigmoid(), under.sigmoid()

    def log_density(self, prepared: Prepared) -> Tensor:
        within = (-torch.expm1(self.local[1] - self.local[0])).log()
        return logsigmoid(-prepared[0]).add_(logsigmoid(-prepared[1])).add_(within).mul_(self.weight)

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        above, below = prepared[2:]
        information = (above + below).addcmul_(above, above, value=-1).addcmul_(below, below, value=-1)
        return (below - above).mul_(self.weight), information.mul_(self.weight)

    def local_slopes(self, prepared: Prepared) -> ParameterSlopes:
        above, below = (self.weight * part for part in prepared[2:])
        at_upper, at_lower = above * (1 - prepared[2]), below * (1 - prepared[3])
        odds = 1 / (self.local[0] - self.local[1]).clamp_max(100).expm1()
        push, stiffness = self.weight * odds, self.weight * odds * (1 + odds)
        return ParameterSlopes.of(
            [above + push, -push - below],
            [[-stiffness - at_upper, stiffness], [-stiffness - at_lower]],
            [at_upper, at_lower],
        )


class OrdinalProbit(Ordinal):
    serves = (("ordinal", "probit"),)

    def distribution(self, x: Tensor) -> Tensor:
        return 0.5 * torch.erfc(-x / math.sqrt(2))

    def prepare(self, eta: Tensor) -> Prepared:
        """The log probability, each cut less eta, and the normal density at each over the probability."""
        eta = eta.clamp(self.cuts[0] - 1e3, self.cuts[-1] + 1e3)  # beyond this the information cancels to noise
        upper, lower = self.local[0] - eta, self.local[1] - eta
        # Reflected into the lower tail, where the distribution function keeps its precision.
        near, far = (torch.special.log_ndtr(x) for x in (torch.minimum(upper, -lower), torch.minimum(lower, -upper)))
        value = near + (-torch.expm1(far - near)).clamp_min(1e-300).log()
        ratios = ((-0.5 * x.square() - value).clamp_min_(-100).exp_() / math.sqrt(2 * math.pi) for x in (upper, lower))
        return value, upper, lower, *ratios

    def log_density(self, prepared: Prepared) -> Tensor:
        return self.weight * prepared[0]

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        _, upper, lower, at_upper, at_lower = prepared
        score = at_lower - at_upper
        return self.weight * score, self.weight * (score.square() + upper * at_upper - lower * at_lower)

    def local_slopes(self, prepared: Prepared) -> ParameterSlopes:
        _, upper, lower, at_upper, at_lower = prepared
        up, down = self.weight * at_upper, self.weight * at_lower
        in_upper, in_lower, in_both = -up * (upper + at_upper), down * (lower - at_lower), up * at_lower
        return ParameterSlopes.of(
            [up, -down], [[in_upper, in_both], [in_lower]], [-in_upper - in_both, -in_lower - in_both]
        )
