"""Which matrix column plays which part, and where each parameter sits in the state."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rvgal_kernels.families import Family, Responses

ONE = -1
"""The constant column. It is not stored; a block's last column supplies it, as 0 on padding."""


@dataclass(frozen=True)
class Factor:
    """A grouping factor: its effects' columns, the free entries of their Cholesky factor, and its code column."""

    term_columns: tuple[int, ...]
    entries: tuple[tuple[int, int], ...]
    code: int = 0
    centres: tuple[float, ...] = ()  # if any: of each column. The entries are of the effects there.

    @property
    def size(self) -> int:
        return len(self.term_columns)


@dataclass(frozen=True, eq=False)
class Structure:
    """A model as the kernels see it. Column 0 of a row is the response.

    The state is: fixed effects, the unit's Cholesky entries, the inner factor's or else a process's log sd and log
    timescale, the family's parameters, then
    the effects of each crossed factor's `levels` (sorted codes), level by level. Diagonal entries are logs.
    """

    family: type[Family]
    fixed: tuple[int, ...]
    unit: Factor
    inner: Factor | None = None
    crossed: tuple[Factor, ...] = ()
    levels: tuple[Tensor, ...] = ()
    family_logs: tuple[bool, ...] = ()  # for each of the family's own parameters, whether it is a logarithm
    trials: int = ONE
    offset: int | None = None
    device: torch.device = torch.device("cpu")  # noqa: RUF009
    series: int | None = None  # the column of times, if the unit has a process
    weights: int = ONE
    per_trial: bool = False  # whether the response is a proportion of the trials
    censoring: int | None = None
    dispersion: tuple[int, ...] = ()
    dispersion_offset: int | None = None
    guided: bool = False  # whether the last two stored columns are each row's normal approximation: see `fit.guide`

    @cached_property
    def integrated(self) -> tuple[Factor, ...]:
        """The factors whose effects are integrated out, outermost first."""
        return (self.unit, self.inner) if self.inner else (self.unit,)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (*self.integrated, *self.crossed)

    @cached_property
    def predictors(self) -> list[int]:
        """The stored columns that have a fixed or a random effect."""
        return sorted({*self.fixed, *(index for factor in self.factors for index in factor.term_columns)} - {ONE})

    @cached_property
    def core_size(self) -> int:
        """The number of parameters before the crossed effects."""
        entries = sum(len(factor.entries) for factor in self.integrated)
        return len(self.fixed) + entries + 2 * (self.series is not None) + len(self.family_logs)

    @cached_property
    def level_starts(self) -> tuple[int, ...]:
        """Where each crossed factor's effects begin in the state, and where the last ends."""
        starts = [self.core_size]
        for factor, codes in zip(self.crossed, self.levels, strict=True):
            starts.append(starts[-1] + factor.size * len(codes))
        return tuple(starts)

    @property
    def size(self) -> int:
        return self.level_starts[-1]

    @property
    def coefficients(self) -> int:
        """How many parameters enter the linear predictor: fixed and crossed effects."""
        return len(self.fixed) + self.size - self.core_size

    @cached_property
    def working_order(self) -> Tensor:
        """State positions in the kernels' order: coefficients, innermost entries, the family's, outer entries."""
        fixed = len(self.fixed)
        split = fixed + len(self.unit.entries) if self.inner else fixed
        return torch.tensor(
            [*range(fixed), *range(self.core_size, self.size), *range(split, self.core_size), *range(fixed, split)]
        )

    @cached_property
    def is_log(self) -> Tensor:
        """[size]: which parameters are logs of a scale."""
        diagonal = [row == column for factor in self.integrated for row, column in factor.entries]
        flags = [False] * len(self.fixed) + diagonal + [True] * 2 * (self.series is not None) + list(self.family_logs)
        return torch.tensor(flags + [False] * (self.size - self.core_size))

    def family_at(self, responses: Responses, parameters: Tensor) -> Family:
        """Rows at the family's `parameters` [m, ...]."""
        return self.family(responses, parameters)

    def responses(self, columns: Tensor, row_weight: Tensor | None = None) -> Responses:
        """From `columns` [columns + 1, ...], whose last is the constant."""
        weight = columns[ONE] if row_weight is None else row_weight
        return Responses(
            columns[0],
            columns[self.trials],
            weight if self.weights == ONE else weight * columns[self.weights],
            row_weight is not None or self.weights != ONE,
            self.per_trial,
            None if self.censoring is None else columns[self.censoring],
            None if self.censoring is None else columns[0],
            torch.stack([columns[index] for index in self.dispersion]) if self.dispersion else None,
            None if self.dispersion_offset is None else columns[self.dispersion_offset],
        )

    @property
    def has_plain_noise(self) -> bool:
        """Whether the rows are Gaussian with one variance, so that their moments say all."""
        return self.family.is_gaussian and not self.dispersion and self.dispersion_offset is None

    def positions_of(self, levels: tuple[Tensor, ...]) -> Tensor:
        """Where the parameters of a state with only these `levels` sit in this one."""
        positions = [torch.arange(self.core_size)]
        for factor, codes, all_codes, start in zip(self.crossed, levels, self.levels, self.level_starts, strict=False):
            first = start + torch.searchsorted(all_codes, codes) * factor.size
            positions.append((first[:, None] + torch.arange(factor.size)).flatten())
        return torch.cat(positions)
