"""Recursions along the first dimension as associative scans: a few operations for each doubling of the length."""

from collections.abc import Callable

import torch
from torch import Tensor

Maps = tuple[Tensor, ...]


def _scan(
    maps: Maps, start: Tensor, then: Callable[[Maps, Maps], Maps], apply: Callable[[Maps, Tensor], Tensor]
) -> Tensor:
    """[n + 1, ...]: the state before each of n maps, and after the last. Neighbours are composed in pairs."""
    count = len(maps[0])
    states = start.new_empty(count + 1, *start.shape)
    if count > 1:
        pairs = then(tuple(part[0 : count - 1 : 2] for part in maps), tuple(part[1::2] for part in maps))
        states[0::2] = _scan(pairs, start, then, apply)
    else:
        states[0] = start
    states[1::2] = apply(tuple(part[0::2] for part in maps), states[0:count:2])
    return states


def linear_scan(slope: Tensor, shift: Tensor, start: Tensor) -> Tensor:
    """x -> slope x + shift."""

    def then(first: Maps, second: Maps) -> Maps:
        return second[0] * first[0], torch.addcmul(second[1], second[0], first[1])

    return _scan((slope, shift), start, then, lambda maps, x: torch.addcmul(maps[1], maps[0], x))


def rational_scan(a: Tensor, b: Tensor, c: Tensor, start: Tensor) -> Tensor:
    """x -> (a x + b) / (c x + 1). Nothing is negative, so nothing cancels."""

    def then(first: Maps, second: Maps) -> Maps:
        (a1, b1, c1), (a2, b2, c2) = first, second
        scale = (c2 * b1).add_(1).reciprocal_()
        return (
            (a2 * a1).addcmul_(b2, c1).mul_(scale),
            torch.addcmul(b2, a2, b1).mul_(scale),
            torch.addcmul(c1, c2, a1).mul_(scale),
        )

    return _scan((a, b, c), start, then, lambda maps, x: torch.addcmul(maps[1], maps[0], x).div_((maps[2] * x).add_(1)))
