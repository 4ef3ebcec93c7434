"""Two small tools for working on many posteriors at once, a slice of time at a time."""

from collections.abc import Generator
from typing import Self, TypeAlias, TypeVar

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
    """For dataclasses whose fields are all tensors with the same first dimension."""

    def fields(self) -> list[Tensor]:
        return list(vars(self).values())

    def __len__(self) -> int:
        return self.fields()[0].shape[0]

    def take(self, index: Tensor) -> Self:
        index = positions(index)
        return type(self)(*(field.index_select(0, index) for field in self.fields()))

    def put(self, index: Tensor, other: Self) -> Self:
        """A copy with the members at `index` replaced."""
        return type(self)(*(a.index_put((index,), b) for a, b in zip(self.fields(), other.fields(), strict=True)))

    def where(self, keep: Tensor, other: Self) -> Self:
        """These members where `keep`, the other's elsewhere."""
        if keep.shape[0] == 1:
            return self if keep else other
        pairs = zip(self.fields(), other.fields(), strict=True)
        return type(self)(*(torch.where(keep.view(-1, *[1] * (a.dim() - 1)), a, b) for a, b in pairs))

    def equals(self, other: Self) -> bool:
        return all(torch.equal(*pair) for pair in zip(self.fields(), other.fields(), strict=True))

    def join(self, other: Self) -> Self:
        return type(self)(*(torch.cat(pair) for pair in zip(self.fields(), other.fields(), strict=True)))
