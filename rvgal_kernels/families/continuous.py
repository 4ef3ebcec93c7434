"""Measurements."""

import math

import torch
from torch import Tensor

from rvgal_kernels.families.base import Family, ParameterSlopes, Prepared, Responses


class Gaussian(Family):
    """y ~ N(eta, sigma^2). Parameters: log sigma."""

    serves = (("gaussian", "identity"),)
    is_gaussian, smooth_powers = True, (2.0,)

    def __init__(self, responses: Responses, parameters: Tensor) -> None:
        super().__init__(responses, parameters)
        self.log_sigma = parameters[0]
        self.precision = self.weight * torch.exp(-2 * self.log_sigma)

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

    def parameter_slopes(self, prepared: Prepared) -> ParameterSlopes:
        score, square = prepared
        return ParameterSlopes((square - self.weight)[None], (-2 * square)[None, None], (-2 * score)[None])

    def log_constant(self) -> Tensor:
        return -0.5 * math.log(2 * math.pi) * self.weight

    def mean(self, eta: Tensor) -> Tensor:
        return eta

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        return eta + self.log_sigma.exp() * torch.randn(eta.shape, generator=generator, dtype=eta.dtype)
