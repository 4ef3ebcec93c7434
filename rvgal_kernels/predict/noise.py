"""Standard normal draws for random effects. They are made on the host, so that every device gives the same."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from rvgal_kernels.core.rules import balanced_normals
from rvgal_kernels.core.structure import Structure

Source: TypeAlias = Callable[[int, tuple[int, ...], int], Tensor]
"""(a factor's place, the shape [q, 1, C, M], the first of those C points) -> draws of that shape."""


def independent(generator: torch.Generator) -> Source:
    """For the joint distribution of several groups' rows."""
    return lambda _, shape, __: torch.randn(shape, generator=generator, dtype=torch.float64)


def common(structure: Structure, draws: Tensor) -> Source:
    """The same for every level, so that a row's own distribution does not depend on the rows beside it.

    It is exactly uncorrelated with the parameters' `draws` [C, d].
    """
    sizes, size = [max(factor.size, 1) for factor in structure.factors], draws.shape[1]
    noise = balanced_normals(len(draws), size + sum(sizes))[:, size:]
    signed = torch.linalg.qr(torch.cat([torch.ones_like(draws[:, :1]), draws - draws.mean(0), noise], 1))
    tables = (signed.Q * signed.R.diagonal().sign() * len(draws) ** 0.5)[:, 1 + size :].T.split(sizes)
    return lambda place, shape, first: tables[place][:, None, first : first + shape[2], None].expand(shape)
