"""What the kernels need of a response family."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.rules import Rule

FAMILIES: dict[tuple[str, str], type["Family"]] = {}
"""By the family's and the link's names in a model file."""

Prepared = tuple[Tensor, ...]


class Responses(NamedTuple):
    """Some rows' responses. The tensors broadcast against the linear predictor."""

    y: Tensor
    trials: Tensor
    weight: Tensor  # multiplies the row's log density; 0 on padding
    weighted: bool = False  # whether any weight is other than 0 or 1

    def part(self, rows: slice) -> "Responses":
        """Some of the rows, which lie along the last dimension."""
        fields: list[Any] = [field[..., rows] if isinstance(field, Tensor) else field for field in self]
        return Responses(*fields)


class ParameterSlopes(NamedTuple):
    """Derivatives of the log density in the family's own m parameters."""

    first: Tensor  # [m, ...]
    second: Tensor  # [m, m, ...]
    mixed: Tensor  # [m, ...]: in each parameter and the linear predictor


class Moments(NamedTuple):
    mean: Tensor
    variance: Tensor


class Tilted(NamedTuple):
    """A normal distribution of each row's linear predictor, times the row's likelihood."""

    log_total: Tensor  # less `log_constant`
    mean: Tensor
    variance: Tensor
    parameter_slopes: Tensor  # [m, ...]: the expected first derivatives in the family's parameters

    def as_guide(self, last: Moments) -> Moments:
        """A rule that was far off says little of the variance, so that changes only by a few times."""
        return Moments(self.mean, self.variance.clamp(last.variance / 4, last.variance * 4))


class Family(ABC):
    """Rows at the family's own `parameters` [m, ...], which are unconstrained, and whose names the model holds."""

    serves: ClassVar[tuple[tuple[str, str], ...]] = ()  # (family, link)
    is_gaussian: ClassVar[bool] = False
    # The density is nearly linear in exp(power x parameter) where that is small. By default the power is 1.
    smooth_powers: ClassVar[tuple[float, ...]] = ()

    def __init_subclass__(cls) -> None:
        FAMILIES.update(dict.fromkeys(vars(cls).get("serves", ()), cls))

    def __init__(self, responses: Responses, parameters: Tensor) -> None:
        self.responses, self.parameters = responses, parameters
        self.y, self.weight = responses.y, responses.weight

    @abstractmethod
    def start(self) -> tuple[Tensor, Tensor]:
        """The linear predictor `eta` that each row alone suggests, and its information."""

    @abstractmethod
    def prepare(self, eta: Tensor) -> Prepared:
        """The costly intermediates that the next four methods share."""

    @abstractmethod
    def log_density(self, prepared: Prepared) -> Tensor:
        """The weighted log density, less `log_constant`."""

    def log_likelihood(self, prepared: Prepared) -> Tensor:
        """The log density summed over the first dimension, which is a group's rows."""
        return self.log_density(prepared).sum(0)

    @abstractmethod
    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        """The score (first derivative in `eta`) and the information (minus the second)."""

    def parameter_slopes(self, prepared: Prepared) -> ParameterSlopes:
        raise TypeError(f"{type(self).__name__} has no parameters of its own")

    def tilted(self, normal: Moments, guide: Moments, rule: Rule) -> Tilted:
        """By quadrature around `guide`, which is near the result."""
        nodes, weights = (part.view(-1, *[1] * guide.mean.dim()) for part in (rule.nodes, rule.weights))
        steps = guide.variance.sqrt() * nodes
        prepared = self.prepare(guide.mean + steps)
        log_weights = self.log_density(prepared) - (steps + (guide.mean - normal.mean)).square() / (2 * normal.variance)
        log_weights += weights.log() + nodes.square() / 2
        largest = log_weights.amax(0)
        weights = log_weights.sub_(largest).clamp_min_(-200).exp_()
        total = weights.sum(0)
        shift, square = (weights.div_(total) * steps).sum(0), (weights * steps.square()).sum(0)
        slopes = (self.parameter_slopes(prepared).first * weights).sum(1) if len(self.parameters) else shift[None][:0]
        log_total = largest + total.log() + 0.5 * (guide.variance / normal.variance).log()
        return Tilted(log_total, guide.mean + shift, square - shift.square(), slopes)

    @abstractmethod
    def log_constant(self) -> Tensor:
        """The part of the weighted log density that depends on the data alone."""

    @abstractmethod
    def mean(self, eta: Tensor) -> Tensor: ...

    @abstractmethod
    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor: ...
