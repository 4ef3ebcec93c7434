"""Every family's rows against SciPy, and integrals over effects that have two modes against a fine grid."""

import itertools

import numpy as np
import pytest
import torch

from rvgal_kernels.core.batched import finish
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import ONE, Factor, Structure
from rvgal_kernels.families import FAMILIES, Responses, censored
from rvgal_kernels.integrate.evaluate import rules_at, sum_groups
from rvgal_model.families import CONTINUOUS
from rvgal_model.families import FAMILIES as SPECS
from tests.kernels.densities import log_density, scipy_distribution
from tests.kernels.problems import make_problem

MEASUREMENTS = [name for name, spec in SPECS.items() if spec.support in CONTINUOUS]


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_the_table_and_the_classes_name_the_same_families():
    assert {(name, link) for name, spec in SPECS.items() for link in spec.links} == set(FAMILIES)


@pytest.mark.parametrize(("name", "link"), FAMILIES)
def test_density_distribution_mean_and_draws_are_scipys(name, link):
    structure, groups, points = make_problem(name, link, "intercept")
    y, trials, eta = groups.rows.T[:3]
    own = points[0, 4:] + 1.5 * (name != "ordinal") * torch.eye(1, structure.size - 4).flatten()
    own[1:2] += 2 * (name == "student_t")
    family = structure.family(Responses(y, trials, torch.ones_like(y)), own[:, None])
    rows = [
        scipy_distribution(name, link, *row, own.numpy()) for row in zip(trials.tolist(), eta.tolist(), strict=True)
    ]

    def expected(method, shift=0):
        return [getattr(row, method)(value + shift) for row, value in zip(rows, y.tolist(), strict=True)]

    density = family.log_density(family.prepare(eta)) + family.log_constant()
    assert density.tolist() == pytest.approx(expected("logpmf" if family.is_discrete else "logpdf"), abs=1e-9)
    lower, upper = family.rank_range(eta)
    assert upper.tolist() == pytest.approx(expected("cdf"), abs=1e-5)
    assert lower.tolist() == pytest.approx(expected("cdf", -family.is_discrete), abs=1e-5)
    assert family.mean(eta).tolist() == pytest.approx([row.mean() for row in rows])
    draws = family.sample(eta.expand(20_000, -1), torch.Generator().manual_seed(0))
    assert (draws <= y).double().mean(0).tolist() == pytest.approx(expected("cdf"), abs=0.015)


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_censored_rows_have_their_tails_probability_and_its_derivatives(name):
    link = SPECS[name].links[0]
    others = [(0.0,), (1.2,), (5.0,)] if name == "student_t" else [()]
    cases = itertools.product((-0.7, 1.5, 5.0), others, (1e-9, 0.02, 0.4, 0.7, 0.999), (-1, 1))
    for first, rest, rank, side in cases:
        at = np.array([0.3, first, *rest])
        y = tensor(scipy_distribution(name, link, 1, at[0], at[1:]).ppf(rank))
        responses = Responses(y, y**0, y**0, side=tensor(side), limit=y)

        def jet(point, responses=responses):
            family = censored(FAMILIES[name, link])(responses, tensor(*point[1:])[:, None])
            prepared = family.prepare(tensor(point[0]))
            (score, information), own = family.slopes(prepared), family.parameter_slopes(prepared)
            border = torch.cat([-information[None], own.mixed])[:, 0]
            hessian = torch.cat([border[None], torch.cat([own.mixed, own.second[..., 0]], 1)])
            value = family.log_density(prepared) + family.log_constant()
            return value.item(), torch.cat([score[None], own.first])[:, 0].numpy(), hessian.numpy()

        def exact(point, y=y, side=side):
            row = scipy_distribution(name, link, 1, point[0], point[1:])
            return (row.logcdf if side < 0 else row.logsf)(y.item())

        (value, gradient, hessian), steps = jet(at), 1e-5 * np.eye(len(at))
        assert value == pytest.approx(exact(at), abs=1e-4)
        assert gradient == pytest.approx([(exact(at + h) - exact(at - h)) / 2e-5 for h in steps], rel=1e-3, abs=1e-3)
        differences = np.array([(jet(at + h)[1] - jet(at - h)[1]) / 2e-5 for h in steps])
        assert hessian == pytest.approx(differences, rel=5e-3, abs=5e-3)


@pytest.mark.parametrize(
    ("name", "y", "point"),
    [
        ("student_t", [-4.0, 5.0], [0.0, 1.5, -1.5, 1.5]),  # either row may be the outlier
        ("student_t", [-6.0, -6.1, 0.2, 7.0, 7.2], [0.0, 2.0, -1.5, 1.0]),
        ("student_t", [4.5], [0.0, 0.0, -1.5, 1.2]),  # an outlier, or an unusual group
        ("student_t", [3.0, 3.1, 2.9, 1e7], [0.0, 0.5, -1.5, 1.0]),
        pytest.param(
            "student_t",
            [0.0, 0.2],
            [0.0, 1.1, -3.0, -0.5],
            marks=pytest.mark.xfail(strict=True, reason="under one df, the rules do not reach a small group's tails"),
        ),
        ("zero_inflated_poisson", [0.0] * 5, [4.0, 0.3, -1.0]),  # extra zeros, or a low rate
        ("zero_inflated_poisson", [0.0] * 9 + [9.0], [1.0, 0.5, -2.0]),
        ("zero_inflated_negative_binomial", [0.0] * 6, [4.0, 0.3, 2.0, -1.0]),
    ],
)
def test_effects_with_several_modes_are_integrated_whole(name, y, point):
    link, y, point = SPECS[name].links[0], tensor(*y), tensor(*point)
    structure = Structure(
        FAMILIES[name, link], (ONE,), Factor((ONE,), ((0, 0),)), family_logs=(True,) * (len(point) - 2)
    )
    groups = Groups(y[:, None], *torch.tensor([[0], [len(y)], [0]]), tensor(1))
    found = finish(sum_groups(structure, groups, point[None, None], tensor(1), rules_at(structure, (5,))))
    constant = structure.family(Responses(y, y**0, y**0), point[2:, None]).log_constant().sum()
    u = torch.arange(-8, 8, 0.002, dtype=torch.float64)

    def marginal(theta):
        rows = log_density(name, link, y, 1, theta[0] + theta[1].exp() * u[:, None], list(theta[2:]))
        return (rows.sum(1) + (-(u**2) - np.log(2 * np.pi)) / 2).logsumexp(0) + np.log(0.002)

    torch.testing.assert_close(found.value[0, 0] + constant, marginal(point), rtol=0, atol=0.01)
    torch.testing.assert_close(found.gradient[0, 0], torch.func.grad(marginal)(point), rtol=0.01, atol=0.02)
    torch.testing.assert_close(
        found.hessian[0], torch.autograd.functional.hessian(marginal, point), rtol=0.03, atol=0.1
    )
