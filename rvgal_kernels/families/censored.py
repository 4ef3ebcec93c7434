"""Measurements of which some are only known to lie beyond a limit."""

from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from rvgal_kernels.families.base import Family, ParameterSlopes, Prepared, Responses
from rvgal_kernels.families.measurement import Measurement


class Censored(Family):
    """A censored row counts by its tail's probability. Predictions and draws are of the true value.

    A draw that is put in a censored row's place is censored too, if it lies beyond that row's limit.
    """

    latent: ClassVar[type[Measurement]]
    is_discrete = False

    def __init__(self, responses: Responses, parameters: Tensor) -> None:
        super().__init__(responses, parameters)
        assert responses.side is not None and responses.limit is not None
        self.side = responses.side * ((self.y - responses.limit) * responses.side >= 0)
        self.limit, self.whole = self.latent.to_line(responses.limit), self.latent(responses, parameters)
        self.exact = self.latent(responses._replace(weight=self.weight * (self.side == 0), weighted=True), parameters)

    @property
    def unit(self) -> Tensor | float:
        return self.whole.unit

    def start(self) -> tuple[Tensor, Tensor]:
        return self.whole.start()

    def prepare(self, eta: Tensor) -> Prepared:
        """The tails' jet, which is worked out for the censored rows alone, and then the exact rows' intermediates."""
        parts = torch.broadcast_tensors(self.weight, self.side, self.limit, eta, *self.local)
        places = ((self.side * self.weight) != 0).expand_as(parts[0]).flatten().nonzero()[:, 0]
        weight, side, limit, at, *local = (part.take(places) for part in parts)
        jet = [
            eta.new_zeros(*part.shape[:-1], parts[0].numel())
            .index_copy_(-1, places, part * weight)
            .unflatten(-1, parts[0].shape)
            for part in self.latent.tail(side, limit, at, torch.stack(local))
        ]
        return *jet, *self.exact.prepare(eta)

    def log_density(self, prepared: Prepared) -> Tensor:
        return prepared[0] + self.exact.log_density(prepared[3:])

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        score, information = self.exact.slopes(prepared[3:])
        return score + prepared[1][0], information - prepared[2][0, 0]

    def working_information(self, prepared: Prepared) -> Tensor:
        return self.exact.working_information(prepared[3:]) + prepared[2][0, 0].abs()

    def local_slopes(self, prepared: Prepared) -> ParameterSlopes:
        (first, second, mixed), (gradient, hessian) = self.exact.local_slopes(prepared[3:]), prepared[1:3]
        return ParameterSlopes(first + gradient[1:], second + hessian[1:, 1:], mixed + hessian[0, 1:])

    def log_constant(self) -> Tensor:
        return self.exact.log_constant()

    def at_most(self, eta: Tensor) -> Tensor:
        return self.whole.at_most(eta)

    def rank_range(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        rank = self.at_most(eta)
        return torch.where(self.side < 0, 0, rank), torch.where(self.side > 0, 1, rank)

    def mean(self, eta: Tensor) -> Tensor:
        return self.whole.mean(eta)

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        return self.whole.sample(eta, generator)


@cache
def censored(family: type[Family]) -> type[Family]:
    assert issubclass(family, Measurement)
    traits = {"latent": family, "is_log_concave": family.is_log_concave, "smooth_powers": family.smooth_powers}
    return type(f"Censored{family.__name__}", (Censored,), traits)
