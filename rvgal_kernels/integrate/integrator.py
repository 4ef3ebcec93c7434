"""The interface behind which a group's effects are integrated out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule, quadrature, rule_count
from rvgal_kernels.core.structure import Factor, Structure

Noise = Callable[[tuple[int, ...]], Tensor]
"""Standard normal draws of a shape, on the structure's device."""


class Derivatives(NamedTuple):
    value: Tensor  # [C, G]
    gradient: Tensor  # [d, C, G]
    hessian: Tensor  # [G, d, d], or [1, d, d] summed over groups; weighted over the points


class Members(NamedTuple):
    """The M levels of one factor that some groups hold. On the host."""

    group: Tensor  # [M]: the place of each one's group
    code: Tensor  # [M]: 0 for the unit's own


class Integrator(ABC):
    """G groups at `theta` [d, C, G or 1], in the structure's working order, with a rule for each integrated factor.

    Methods that return a list give one entry for each of those factors, outermost first.
    """

    @abstractmethod
    def __init__(self, structure: Structure, groups: Groups, theta: Tensor, rules: tuple[Rule, ...]) -> None: ...

    @classmethod
    def rule_count(cls, structure: Structure, factor: Factor) -> int:
        """How many ever finer rules there are for a factor."""
        return rule_count(factor.size, structure.family.is_gaussian)

    @classmethod
    def rule(cls, structure: Structure, factor: Factor, fineness: int) -> Rule:
        return quadrature(factor.size, fineness, structure.family.is_gaussian)

    @classmethod
    @abstractmethod
    def plan(cls, structure: Structure, groups: Groups, points: int, nodes: int) -> Iterator[tuple[Tensor, slice]]:
        """Which groups to take together, at which of the points."""

    @classmethod
    def plan_shared(
        cls, structure: Structure, groups: Groups, points: int, nodes: int
    ) -> Iterator[tuple[Tensor, slice]]:
        """The same without Hessians, and at points that all groups share."""
        return cls.plan(structure, groups, points, nodes)

    @abstractmethod
    def values(self) -> Tensor:
        """[C, G]: each group's marginal log-likelihood, less the family's `log_constant`."""

    @abstractmethod
    def derivatives(self, point_weights: Tensor, pooled: bool) -> Derivatives:
        """Of each group's marginal log-likelihood. `point_weights` [C, G] weigh the Hessians; `pooled` sums them."""

    def gradients(self, weights: Tensor, pooled: bool) -> Tensor:
        """[d, C, G]: the gradients alone, times the groups' `weights` [G]. [d, C, 1] if `pooled`, which sums them."""
        raise NotImplementedError

    @abstractmethod
    def members(self) -> list[Members]: ...

    @abstractmethod
    def modes(self) -> list[Tensor]:
        """[q, C, M]: the effects' conditional modes."""

    @abstractmethod
    def moments(self) -> list[Tensor]:
        """[2, q, C, M]: their conditional means and mean squares."""

    @abstractmethod
    def draws(self, noise: Noise) -> list[Tensor]:
        """[q, C, M]: one draw at each point, from the normal with the conditional's moments."""


def in_turns(
    groups: Groups, indexes: Iterator[Tensor], points: int, nodes: int, budget: int
) -> Iterator[tuple[Tensor, slice]]:
    """Groups too large for one block take the points in turns."""
    for index in indexes:
        stride = max(1, 4 * budget // max(1, int(groups.count[index].sum()) * nodes))
        for first in range(0, points, stride):
            yield index, slice(first, first + stride)
