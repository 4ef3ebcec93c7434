"""What the continuous families share: the probability of a tail, for censored rows and for residuals."""

import math
from abc import abstractmethod
from functools import cache
from typing import NamedTuple, Self

import torch
from torch import Tensor

from rvgal_kernels.core.groups import block_elements
from rvgal_kernels.families.base import Family, Responses
from rvgal_kernels.tuning import TAIL_REACH, TAIL_STEP


class Jet(NamedTuple):
    """A log probability, with its derivatives in eta and then the r local parameters."""

    value: Tensor  # [...]
    gradient: Tensor  # [1 + r, ...]
    hessian: Tensor  # [1 + r, 1 + r, ...]


class Measurement(Family):
    """A response that a rising function takes to `z` on the whole line, where its density has one peak, at eta.

    The log density is that of z, and the constant holds the Jacobian.
    """

    is_discrete = False

    def __init__(self, responses: Responses, parameters: Tensor, z: Tensor | None = None) -> None:
        super().__init__(responses, parameters)
        self.z = self.to_line(self.y) if z is None else z

    @staticmethod
    def to_line(y: Tensor) -> Tensor:
        return y

    @classmethod
    def at(cls, z: Tensor, local: Tensor) -> Self:
        one = z.new_ones(())
        return cls(Responses(z, one, one), local, z)

    @abstractmethod
    def decay_length(self, eta: Tensor) -> Tensor:
        """Roughly how much further from the peak z must go for its density to fall by a factor of e."""

    def at_most(self, eta: Tensor) -> Tensor:
        z, eta, *local = torch.broadcast_tensors(self.z, eta, *self.local)
        rows = torch.stack([z, eta, *local]).flatten(1)
        parts = [self._outer_tail(part[0], part[1], part[2:])[2].logsumexp(0).exp() for part in _in_turns(rows)]
        outer = torch.cat(parts).view(z.shape)
        return torch.where(z > eta, 1 - outer, outer)

    @classmethod
    def tail(cls, side: Tensor, z: Tensor, eta: Tensor, local: Tensor) -> Jet:
        """Of lying above z [M] where `side` is 1, and below it where that is -1. `local` is [r, M]."""
        parts = [
            cls._tail(part[0], part[1], part[2], part[3:]) for part in _in_turns(torch.stack([side, z, eta, *local]))
        ]
        return Jet(*(torch.cat(each, -1) for each in zip(*parts, strict=True)))

    @classmethod
    def _outer_tail(cls, z: Tensor, eta: Tensor, local: Tensor) -> tuple[Self, tuple[Tensor, ...], Tensor]:
        """Nodes [K, M] on the side of z that is away from the peak: their rows, intermediates and log masses."""
        distances, log_weights = _half_line(z.device)
        length = cls.at(z, local).decay_length(eta)
        rows = cls.at(torch.addcmul(z, distances, torch.where(z > eta, length, -length)), local)
        prepared = rows.prepare(eta)
        return rows, prepared, rows.log_density(prepared) + log_weights + length.log()

    @classmethod
    def _tail(cls, side: Tensor, z: Tensor, eta: Tensor, local: Tensor) -> Jet:
        """By Fisher's and Louis' identities over the unseen response; the inner side is the outer's complement."""
        rows, prepared, log_masses = cls._outer_tail(z, eta, local)
        value = log_masses.logsumexp(0).clamp_max(-1e-12)
        weights = (log_masses - log_masses.amax(0)).clamp_min_(-100).softmax(0)
        weights *= weights > 1e-40  # where the slopes can be astronomical
        (score, information), (first, second, mixed) = rows.slopes(prepared), rows.local_slopes(prepared)
        scores = torch.cat([score[None], first])
        gradient = (scores * weights).sum(1)
        scores -= gradient[:, None]
        hessian = (scores[:, None] * (scores * weights)).sum(2)
        border = (mixed * weights).sum(1)
        hessian[0, 0] -= (information * weights).sum(0)
        hessian[0, 1:] += border
        hessian[1:, 0] += border
        hessian[1:, 1:] += (second * weights).sum(2)
        is_outer, odds = (z > eta) == (side > 0), 1 / (-value).clamp_max(700).expm1()
        pull = -odds * gradient
        return Jet(
            torch.where(is_outer, value, -odds.log1p()),
            torch.where(is_outer, gradient, pull),
            torch.where(is_outer, hessian, pull[:, None] * (gradient - pull) - odds * hessian),
        )


def _in_turns(rows: Tensor) -> tuple[Tensor, ...]:
    return torch.split(rows, block_elements(rows.device) // (4 * len(_half_line(rows.device)[0])) + 1, 1)


@cache
def _half_line(device: torch.device) -> tuple[Tensor, Tensor]:
    """Nodes and log weights [K, 1] of the exp-sinh rule, which suits exponential tails and power laws alike."""
    steps = torch.arange(-TAIL_REACH, TAIL_REACH + TAIL_STEP / 2, TAIL_STEP, dtype=torch.float64, device=device)[
        :, None
    ]
    logs = math.pi / 2 * steps.sinh()
    return logs.exp(), logs + (TAIL_STEP * math.pi / 2 * steps.cosh()).log()
