import pytest
import torch

from rvgal_kernels.core.rules import cubature, gauss_hermite, quadrature, rule_count
from rvgal_kernels.core.small_matrices import covariance_root, invert_lower
from rvgal_kernels.tuning import NODES_PER_DIMENSION


@pytest.mark.parametrize("count", NODES_PER_DIMENSION)
def test_gauss_hermite_matches_scipy_into_the_tails(count):
    from scipy.special import roots_hermitenorm

    nodes, weights = roots_hermitenorm(count)
    found = gauss_hermite(count)
    assert found[0].numpy() == pytest.approx(nodes, abs=1e-9)
    assert found[1].numpy() == pytest.approx(weights / weights.sum(), rel=1e-7, abs=0)


@pytest.mark.parametrize("gaussian", [True, False])
@pytest.mark.parametrize("size", range(1, 9))
def test_every_quadrature_rule_has_a_standard_normals_moments(size, gaussian):
    for level in range(rule_count(size, gaussian)):
        nodes, weights = quadrature(size, level, gaussian)
        assert float(weights.sum()) == pytest.approx(1)
        torch.testing.assert_close((nodes * weights) @ nodes.T, torch.eye(size).double())
        if gaussian:
            torch.testing.assert_close((nodes**2 * weights) @ (nodes**2).T, 1 + 2 * torch.eye(size).double())


@pytest.mark.parametrize("size", [1, 5, 13, 128])
def test_cubature_is_exact_to_degree_three(size):
    nodes, weights = cubature(size)
    torch.testing.assert_close((nodes * weights) @ nodes.T, torch.eye(size).double())
    torch.testing.assert_close((nodes**2 * weights) @ nodes.T, torch.zeros(size, size).double())


@pytest.mark.parametrize("size", [1, 2, 5])
def test_small_matrices_match_lapack(size):
    noise = torch.randn(7, size, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    information, identity = noise @ noise.mT, torch.eye(size)
    root = covariance_root(information.permute(1, 2, 0)).permute(2, 0, 1)
    torch.testing.assert_close(root @ root.mT, torch.linalg.inv(information + identity))
    lower = torch.linalg.cholesky(information + identity)
    torch.testing.assert_close(invert_lower(lower.permute(1, 2, 0)).permute(2, 0, 1), torch.linalg.inv(lower))
