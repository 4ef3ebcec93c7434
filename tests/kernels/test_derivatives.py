"""The hand-derived kernels against autograd on a plain trapezoid integration of torch.distributions' densities."""

import pytest
import torch
from torch import distributions

from rvgal_kernels.core.batched import finish
from rvgal_kernels.families import FAMILIES, Responses
from rvgal_kernels.integrate.evaluate import rules_at, sum_groups
from tests.kernels.problems import COUNTS, LAYOUTS, make_problem


def log_density(family, link, rows, eta, dispersion):
    y, trials = rows[:, 0], rows[:, 1]
    if family == "gaussian":
        return distributions.Normal(eta, dispersion).log_prob(y)
    if family == "poisson":
        return distributions.Poisson(eta.exp()).log_prob(y)
    if family == "negative_binomial":
        return distributions.NegativeBinomial(dispersion, logits=eta - dispersion.log()).log_prob(y)
    inverse = {"logit": torch.sigmoid, "probit": torch.special.ndtr, "cloglog": lambda x: -torch.expm1(-x.exp())}
    return distributions.Binomial(trials, inverse[link](eta)).log_prob(y)


def grid(size):
    step = 0.2
    line = torch.arange(-7, 7, step, dtype=torch.float64)
    points = torch.cartesian_prod(*[line] * size).reshape(-1, size)
    return points, (distributions.Normal(0, 1).log_prob(points) + torch.tensor(step, dtype=torch.float64).log()).sum(1)


def marginal(family, link, structure, rows, theta):
    columns = torch.cat([rows, torch.ones(len(rows), 1)], 1)
    parameters = iter(theta)
    eta = sum(next(parameters) * columns[:, index] for index in structure.fixed) + columns[:, structure.offset]
    shifts = []
    for factor in structure.integrated:
        lower = torch.zeros(factor.size, factor.size, dtype=torch.float64)
        for i, j in factor.entries:
            lower[i, j] = next(parameters).exp() if i == j else next(parameters)
        points, log_weights = grid(factor.size)
        shifts.append((points @ lower.T @ columns[:, factor.term_columns].T, log_weights))
    dispersion = next(parameters).exp() if structure.family_logs else None
    for factor, codes in zip(structure.crossed, structure.levels, strict=True):
        for code in codes:
            for index in factor.term_columns:
                eta = eta + next(parameters) * columns[:, index] * (rows[:, factor.code] == code)

    outer, outer_weights = shifts[0]
    if structure.inner is None:
        return (log_density(family, link, rows, eta + outer, dispersion).sum(1) + outer_weights).logsumexp(0)
    inner, inner_weights = shifts[1]
    by_row = log_density(family, link, rows, eta + outer[:, None] + inner, dispersion)
    codes = rows[:, structure.inner.code]
    given_outer = sum((by_row[..., codes == code].sum(-1) + inner_weights).logsumexp(1) for code in codes.unique())
    return (given_outer + outer_weights).logsumexp(0)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("family", "link"), FAMILIES)
def test_derivatives_agree_with_autograd(family, link, layout):
    structure, groups, points = make_problem(family, link, layout)
    weights = torch.tensor([0.3, 0.7], dtype=torch.float64)
    rules = rules_at(structure, (4,) * len(structure.integrated))
    # One owner takes the pooled path, and two the path that keeps groups apart.
    pooled = finish(sum_groups(structure, groups, points[None], weights, rules))
    groups.owner[1] = 1
    apart = finish(sum_groups(structure, groups, points.expand(2, -1, -1), weights, rules))

    def total(theta):
        return sum(marginal(family, link, structure, rows, theta) for rows in groups.rows.split(COUNTS))

    constant = (
        structure.family(Responses(*groups.rows.T[:2], torch.ones(sum(COUNTS)).double()), points[0, -1:])
        .log_constant()
        .sum()
    )
    values = torch.stack([total(theta) for theta in points])
    gradients = torch.stack([torch.autograd.functional.jacobian(total, theta) for theta in points])
    hessian = sum(w * torch.autograd.functional.hessian(total, theta) for w, theta in zip(weights, points, strict=True))
    for sums in (pooled, apart):
        torch.testing.assert_close(sums.value.sum(0) + constant, values, rtol=0, atol=1e-5)
        torch.testing.assert_close(sums.gradient.sum(0), gradients, rtol=1e-5, atol=1e-5)
        torch.testing.assert_close(sums.hessian.sum(0), hessian, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_how_groups_are_cut_into_blocks_changes_nothing(layout, monkeypatch):
    structure, groups, points = make_problem("poisson", "log", layout)
    arguments = (
        structure,
        groups,
        points[None],
        torch.ones(2).double(),
        rules_at(structure, (3, 3)[: 1 + bool(structure.inner)]),
    )
    whole = finish(sum_groups(*arguments))
    monkeypatch.setattr("rvgal_kernels.core.groups.BLOCK_ELEMENTS", {"cpu": 1})
    torch.testing.assert_close(finish(sum_groups(*arguments)), whole, rtol=1e-6, atol=1e-6)
