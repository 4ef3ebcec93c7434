"""What the kernels need of a response family."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.rules import Rule, over_rows
from rvgal_kernels.tuning import LARGEST_LOG_SCALE

FAMILIES: dict[tuple[str, str], type["Family"]] = {}
"""By the family's and the link's names in a model file."""

Prepared = tuple[Tensor, ...]


class Responses(NamedTuple):
    """Some rows' responses. The tensors broadcast against the linear predictor."""

    y: Tensor
    trials: Tensor
    weight: Tensor  # multiplies the row's log density; 0 on padding
    weighted: bool = False  # whether any weight is other than 0 or 1
    per_trial: bool = False  # whether y is a proportion of the trials
    side: Tensor | None = None  # -1 or 1 where a response is only known to lie below or above its `limit`
    limit: Tensor | None = None
    dispersion: Tensor | None = None  # [k, ...]: columns whose coefficients add to the family's first parameter
    dispersion_offset: Tensor | None = None

    def part(self, rows: slice) -> "Responses":
        """Some of the rows, which lie along the last dimension."""
        fields: list[Any] = [field[..., rows] if isinstance(field, Tensor) else field for field in self]
        return Responses(*fields)


class ParameterSlopes(NamedTuple):
    """Derivatives of the log density in the family's own m parameters."""

    first: Tensor  # [m, ...]
    second: Tensor  # [m, m, ...]
    mixed: Tensor  # [m, ...]: in each parameter and the linear predictor

    @classmethod
    def of(cls, first: list[Tensor], upper: list[list[Tensor]], mixed: list[Tensor]) -> "ParameterSlopes":
        """From single tensors that broadcast together. Row i of `upper` starts on the diagonal."""
        size = len(first)
        second = [upper[min(i, j)][abs(i - j)] for i in range(size) for j in range(size)]
        joined = torch.stack(torch.broadcast_tensors(*first, *second, *mixed))
        return cls(joined[:size], joined[size:-size].unflatten(0, (size, size)), joined[-size:])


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
    """Rows at the family's own `parameters` [m, ...], which are unconstrained, and whose names the model holds.

    A row's density depends on them through its r `local` parameters. Those are the same, unless the first follows
    the dispersion columns, whose coefficients then come last.
    """

    serves: ClassVar[tuple[tuple[str, str], ...]] = ()  # (family, link)
    is_gaussian: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = True
    is_log_concave: ClassVar[bool] = True  # in eta. If not, a group's effects can have several modes.
    # Averaging over a random intercept of variance v divides the coefficients by about sqrt(1 + attenuation x v).
    attenuation: ClassVar[float] = 0.0
    # The density is nearly linear in exp(power x parameter) where that is small. By default the power is 1.
    smooth_powers: ClassVar[tuple[float, ...]] = ()

    def __init_subclass__(cls) -> None:
        FAMILIES.update(dict.fromkeys(vars(cls).get("serves", ()), cls))

    def __init__(self, responses: Responses, parameters: Tensor) -> None:
        self.responses, self.parameters = responses, parameters
        self.y, self.weight = responses.y, responses.weight

    @cached_property
    def local(self) -> list[Tensor]:
        columns, offset = self.responses.dispersion, self.responses.dispersion_offset
        local = list(self.parameters)
        for column in reversed(() if columns is None else columns.unbind()):
            local[0] = local[0] + local.pop() * column
        if offset is not None:
            local[0] = local[0] + offset
        return [each.clamp(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE) for each in local]

    @property
    def unit(self) -> Tensor | float:
        """A change in eta over which the density's curvature changes wholly."""
        return 1.0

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
        return over_rows(self.log_density(prepared))

    @abstractmethod
    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        """The score (first derivative in `eta`) and the information (minus the second)."""

    def mean_score(self, prepared: Prepared, weights: Tensor) -> Tensor:
        """[n, C, G]: the score, averaged over nodes by `weights` [K, C, G]. It may overwrite `prepared`."""
        return (self.slopes(prepared)[0] * weights).sum(1)

    def working_information(self, prepared: Prepared) -> Tensor:
        """If the family is not log-concave: a stand-in for the information that is never negative."""
        return self.slopes(prepared)[1].abs()

    def local_slopes(self, prepared: Prepared) -> ParameterSlopes:
        """In the r local parameters."""
        raise TypeError(f"{type(self).__name__} has no parameters of its own")

    def chain(self, slopes: Tensor) -> Tensor:
        """Slopes in the local parameters [r, ...] -> in the family's own [m, ...]."""
        columns = self.responses.dispersion
        return slopes if columns is None else torch.stack([*slopes, *(slopes[0] * column for column in columns)])

    def chained(self, local: ParameterSlopes) -> ParameterSlopes:
        """The chain rule. It is linear and does not involve eta, so it may follow an average over eta."""
        second = self.chain(self.chain(local.second).transpose(0, 1))
        return ParameterSlopes(self.chain(local.first), second, self.chain(local.mixed))

    def parameter_slopes(self, prepared: Prepared) -> ParameterSlopes:
        return self.chained(self.local_slopes(prepared))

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
        slopes = shift[None][:0]
        if len(self.parameters):
            slopes = self.chain((self.local_slopes(prepared).first * weights).sum(1))
        log_total = largest + total.log() + 0.5 * (guide.variance / normal.variance).log()
        return Tilted(log_total, guide.mean + shift, square - shift.square(), slopes)

    @abstractmethod
    def log_constant(self) -> Tensor:
        """The part of the weighted log density that depends on the data alone."""

    @abstractmethod
    def at_most(self, eta: Tensor) -> Tensor:
        """P(Y <= y), whatever the row's weight and censoring."""

    def rank_range(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The stretch of the distribution function that each row's observation covers."""
        upper = self.at_most(eta)
        if not self.is_discrete:
            return upper, upper
        single = type(self)(self.responses._replace(weight=torch.ones_like(self.weight)), self.parameters)
        return (upper - (single.log_density(single.prepare(eta)) + single.log_constant()).exp()).clamp_min(0), upper

    @abstractmethod
    def mean(self, eta: Tensor) -> Tensor: ...

    @abstractmethod
    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor: ...
