"""The hand-derived kernels against autograd on a plain trapezoid integration of torch.distributions' densities."""

from dataclasses import replace

import pytest
import torch
from torch import distributions

from rvgal_kernels.core.batched import finish
from rvgal_kernels.families import FAMILIES
from rvgal_kernels.integrate.evaluate import rules_at, sum_gradients, sum_groups
from rvgal_kernels.integrate.sparse import sparse
from rvgal_model.families import FAMILIES as SPECS
from tests.kernels.densities import log_density
from tests.kernels.problems import CORRELATED, COUNTS, EXTRAS, INTERCEPT, LAYOUTS, make_problem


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
    own = [next(parameters) for _ in structure.family_logs[len(structure.dispersion) :]]
    if structure.dispersion:
        own[0] = own[0] + sum(next(parameters) * columns[:, index] for index in structure.dispersion)
        own[0] = own[0] + columns[:, structure.dispersion_offset]
    for factor, codes in zip(structure.crossed, structure.levels, strict=True):
        for code in codes:
            for index in factor.term_columns:
                eta = eta + next(parameters) * columns[:, index] * (rows[:, factor.code] == code)

    def density(eta):
        found = log_density(family, link, rows[:, 0], rows[:, 1], eta, own)
        if structure.censoring:  # Gaussian; test_families has the other tails
            side = rows[:, structure.censoring]
            found = torch.where(side == 0, found, torch.special.log_ndtr(side * (eta - rows[:, 0]) / own[0].exp()))
        return found * columns[:, structure.weights]

    outer, outer_weights = shifts[0]
    if structure.inner is None:
        return (density(eta + outer).sum(1) + outer_weights).logsumexp(0)
    inner, inner_weights = shifts[1]
    by_row = density(eta + outer[:, None] + inner)
    codes = rows[:, structure.inner.code]
    given_outer = sum((by_row[..., codes == code].sum(-1) + inner_weights).logsumexp(1) for code in codes.unique())
    return (given_outer + outer_weights).logsumexp(0)


CASES = [
    *((*name, layout, ()) for name in FAMILIES for layout in LAYOUTS),
    *((*name, "intercept", ("weights",) + ("dispersion",) * SPECS[name[0]].has_dispersion) for name in FAMILIES),
    *(("gaussian", "identity", layout, tuple(EXTRAS)) for layout in LAYOUTS),
]


@pytest.mark.parametrize(
    ("family", "link", "layout", "extras"),
    CASES,
    ids=lambda value: "+".join(value) if isinstance(value, tuple) else value,
)
def test_derivatives_agree_with_autograd(family, link, layout, extras):
    structure, groups, points = make_problem(family, link, layout, extras=extras)
    weights = torch.tensor([0.3, 0.7], dtype=torch.float64)
    rules = rules_at(
        structure, (4 if structure.family.is_log_concave else 6 - (layout == "correlated"),) * len(structure.integrated)
    )
    # One owner takes the pooled path, and two the path that keeps groups apart.
    pooled = finish(sum_groups(structure, groups, points[None], weights, rules))
    alone = [finish(sum_gradients(structure, groups, points[None], rules))]
    groups.owner[1] = 1
    alone.append(finish(sum_gradients(structure, groups, points.expand(2, -1, -1), rules)))
    apart = finish(sum_groups(structure, groups, points.expand(2, -1, -1), weights, rules))

    def total(theta):
        return sum(marginal(family, link, structure, rows, theta) for rows in groups.rows.split(COUNTS))

    responses = structure.responses(torch.cat([groups.rows.T, torch.ones(1, sum(COUNTS))]))
    own = points[0, structure.core_size - len(structure.family_logs) : structure.core_size, None]
    constant = structure.family_at(responses, own).log_constant().sum()
    values = torch.stack([total(theta) for theta in points])
    gradients = torch.stack([torch.autograd.functional.jacobian(total, theta) for theta in points])
    hessian = sum(w * torch.autograd.functional.hessian(total, theta) for w, theta in zip(weights, points, strict=True))
    for sums, gradient in zip((pooled, apart), alone, strict=True):
        torch.testing.assert_close(gradient, sums.gradient)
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


@pytest.mark.parametrize("inner", [None, INTERCEPT])
@pytest.mark.parametrize("at_once", [1, 10**9])
def test_groups_that_meet_few_levels_give_the_same_sums(inner, at_once, monkeypatch):
    structure, groups, _ = make_problem("negative_binomial", "log", "crossed")
    groups.rows[:, 7], groups.owner[1] = torch.tensor([30, 2, 2, 17, 50, 2, 17, 4, 17]), 1  # 50 is no level
    factors, levels = (replace(CORRELATED, code=7), INTERCEPT), (torch.arange(40.0).double(), *structure.levels)
    structure = replace(structure, inner=inner, crossed=factors, levels=levels)
    points = 0.2 * torch.randn(2, 3, structure.size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    arguments = structure, groups, points, torch.rand(3).double(), rules_at(structure, (3, 3)[: 1 + bool(inner)])
    assert sparse(structure, groups).structure.size < 20
    monkeypatch.setattr("rvgal_kernels.integrate.evaluate.SPARSE_ELEMENTS", at_once)
    found = finish(sum_groups(*arguments))
    monkeypatch.setattr("rvgal_kernels.integrate.sparse.SPARSE_RATIO", 100)
    torch.testing.assert_close(found, finish(sum_groups(*arguments)), rtol=1e-6, atol=1e-6)
