"""Two small tools for working on many posteriors at once, a slice of time at a time."""

from collections.abc import Callable, Generator
from typing import Any, Self, TypeAlias, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")

Steps: TypeAlias = Generator[None, None, Result]
"""A long computation that pauses after each block, so that its caller can keep to a time budget."""


def without_autograd(steps: Steps[Result]) -> Steps[Result]:
    """Skips autograd's bookkeeping, a good part of a small operation's cost. The results are read-only."""
    while True:
        try:
            with torch.inference_mode():
                next(steps)
        except StopIteration as end:
            result: Result = end.value
            return result
        yield


def finish(steps: Steps[Result]) -> Result:
    try:
        while True:
            next(steps)
    except StopIteration as end:
        result: Result = end.value
        return result


def positions(index: Tensor) -> Tensor:
    """Positions, from those or from a mask. `index_select` takes them at half the cost of indexing."""
    return index.nonzero()[:, 0] if index.dtype == torch.bool else index


class Batched:
    """For frozen dataclasses whose fields are all tensors with the same first dimension, or such dataclasses."""

    def fields(self) -> list[Any]:
        return list(vars(self).values())

    def __len__(self) -> int:
        first = next(iter(vars(self).values()))
        return len(first) if isinstance(first, Batched) else int(first.shape[0])

    def _map(self, operation: Callable[..., Tensor], *others: Self) -> Self:
        columns = zip(self.fields(), *(other.fields() for other in others), strict=True)
        return type(self)(
            *(
                own._map(operation, *rest) if isinstance(own, Batched) else operation(own, *rest)
                for own, *rest in columns
            )
        )

    def take(self, index: Tensor) -> Self:
        chosen = positions(index)
        return self._map(lambda field: field.index_select(0, chosen))

    def put(self, index: Tensor, other: Self) -> Self:
        """A copy with the members at `index` replaced."""
        return self._map(lambda own, theirs: own.index_put((index,), theirs), other)

    def where(self, keep: Tensor, other: Self) -> Self:
        """These members where `keep`, the other's elsewhere."""
        if keep.shape[0] == 1:
            return self if keep else other
        return self._map(lambda own, theirs: torch.where(keep.view(-1, *[1] * (own.dim() - 1)), own, theirs), other)

    def equals(self, other: Self) -> bool:
        return all(torch.equal(*pair) for pair in zip(self.fields(), other.fields(), strict=True))

    def join(self, *others: Self) -> Self:
        return self._map(lambda *fields: torch.cat(fields), *others)
