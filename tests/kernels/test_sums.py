"""Each shape takes its own way to the same sums."""

import pytest
import torch

from rvgal_kernels.integrate.identities import column_sums, symmetric_sums


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.mark.parametrize(
    ("columns", "rows", "groups"),
    [(0, 4, 9), (3, 4, 9), (3, 1, 4000), (3, 7, 900), (3, 40, 200), (3, 4000, 2), (20, 7, 200)],
)
def test_column_sums(columns, rows, groups):
    x, values = noise(columns, rows, groups), noise(rows, 5, 3, groups)
    found = torch.full((columns, 5, 3, groups), torch.nan, dtype=torch.float64)
    column_sums(x, values, out=found)
    torch.testing.assert_close(found, torch.einsum("png,nkcg->pkcg", x, values))


@pytest.mark.parametrize("pooled", [True, False])
@pytest.mark.parametrize(("size", "groups"), [(0, 9), (1, 9000), (4, 9), (4, 2000), (12, 2000)])
def test_symmetric_sums(size, groups, pooled):
    right = noise(size, 20, groups)
    left = right * noise(20, groups)
    expected = torch.einsum("amg,bmg->gab", left, right)
    torch.testing.assert_close(symmetric_sums(left, right, pooled), expected.sum(0, True) if pooled else expected)
