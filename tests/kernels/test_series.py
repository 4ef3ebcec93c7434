"""The series kernels against a dense covariance matrix and autograd."""

from dataclasses import replace

import pytest
import torch

from rvgal_kernels.condense import Situation, condenser_for
from rvgal_kernels.core.batched import finish
from rvgal_kernels.core.gaussians import Normal
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import cubature
from rvgal_kernels.core.structure import ONE, Factor, Structure
from rvgal_kernels.families import FAMILIES
from rvgal_kernels.fit.likelihood import log_constants, log_likelihoods, value_ladder
from rvgal_kernels.integrate.evaluate import rules_at, sum_groups
from rvgal_kernels.predict import effects
from rvgal_kernels.series.forecast import forecast
from rvgal_kernels.series.past import Past
from tests.kernels.test_devices import OneDevice

COUNTS = [1, 23, 8]
UNITS = {
    "alone": Factor((), ()),
    "intercept": Factor((ONE,), ((0, 0),)),
    "slopes": Factor((ONE, 2), ((0, 0), (1, 1), (1, 0))),
}
ONE_POINT = torch.ones(1, dtype=torch.float64)


def problem(unit, family="gaussian", link="identity", device="cpu"):
    """Columns: response, offset, a covariate, time. Gaps are uneven, and some times equal."""
    generator = torch.Generator().manual_seed(2)
    rows = torch.randn(sum(COUNTS), 4, dtype=torch.float64, generator=generator)
    rows[:, 3] = (rows[:, 3].square() * (torch.arange(len(rows)) % 5 > 0)).cumsum(0)
    if family != "gaussian":
        rows[:, 0] = (rows[:, 0] > 0).double()
    own = (True,) * (family == "gaussian")
    structure = Structure(
        FAMILIES[family, link], (ONE, 2), UNITS[unit], family_logs=own, offset=1, series=3, device=torch.device(device)
    )
    count = torch.tensor(COUNTS)
    groups = Groups(rows, count.cumsum(0) - count, count, 0 * count, torch.ones(3).double())
    return structure, groups, 0.3 * torch.randn(structure.size, dtype=torch.float64, generator=generator)


def dense(structure, rows, theta):
    """The mean and covariance of the linear predictor."""
    columns, unit = torch.cat([rows, torch.ones(len(rows), 1)], 1), structure.unit
    lower = torch.zeros(unit.size, unit.size, dtype=torch.float64)
    for (i, j), value in zip(unit.entries, theta[2:], strict=False):
        lower[i, j] = value.exp() if i == j else value
    loading, (sd, timescale) = columns[:, list(unit.term_columns)] @ lower, theta[2 + len(unit.entries) :][:2].exp()
    process = sd**2 * torch.exp(-(rows[:, 3, None] - rows[:, 3]).abs() / timescale)
    return columns[:, [ONE, 2]] @ theta[:2] + rows[:, 1], loading @ loading.T + process


def log_likelihood(structure, groups, theta):
    total = 0
    for rows in groups.rows.split(COUNTS):
        mean, covariance = dense(structure, rows, theta)
        noisy = covariance + (2 * theta[-1]).exp() * torch.eye(len(rows)).double()
        total += torch.distributions.MultivariateNormal(mean, noisy).log_prob(rows[:, 0])
    return total


def evaluate(structure, groups, points, weights=ONE_POINT):
    return finish(sum_groups(structure, groups, points[None], weights, rules_at(structure, (2,))))


def folded(structure, groups, theta, first):
    """The groups with their `first` rows folded at `theta`, in two goes."""
    condenser, place = condenser_for(structure, 4), torch.arange(len(groups))
    posterior = Normal(theta[None], *[torch.eye(len(theta)).double()[None]] * 2)
    situation = Situation(structure, groups, posterior, torch.tensor([32.0]), 2)
    stand_ins, done = replace(groups, rows=torch.zeros(0, condenser.width).double(), count=0 * place), 0 * place
    for stop in ((first + 1) // 2, first):
        rows, rest = (
            replace(groups, start=groups.start + a, count=b - a, owner=place)
            for a, b in ((done, stop), (stop, groups.count))
        )
        stand_ins, done = condenser.condense(stand_ins, rows, rest, situation), stop
    return condenser.combine(stand_ins, replace(rest, owner=groups.owner))


@pytest.mark.parametrize("unit", UNITS)
def test_the_gaussian_likelihood_and_its_derivatives_match_a_dense_matrix(unit):
    structure, groups, theta = problem(unit)
    found, constant = (
        evaluate(structure, groups, theta[None]),
        -0.5 * sum(COUNTS) * torch.tensor(2 * torch.pi).double().log(),
    )

    def total(at):
        return log_likelihood(structure, groups, at)

    torch.testing.assert_close(found.value[0, 0] + constant, total(theta))
    torch.testing.assert_close(found.gradient[0, 0], torch.autograd.functional.jacobian(total, theta))
    hessian, rule = torch.autograd.functional.hessian(total, theta), cubature(len(theta))
    torch.testing.assert_close(found.hessian[0], hessian, rtol=1e-4, atol=1e-3)
    spread = evaluate(structure, groups, theta + 1e-3 * rule.nodes.T, rule.weights)
    torch.testing.assert_close(spread.hessian[0], hessian, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(
    ("family", "link", "tolerance"), [("gaussian", "identity", 2e-3), ("bernoulli", "logit", 2e-2)]
)
def test_folded_rows_stand_in_for_the_rows_nearby(unit, family, link, tolerance):
    structure, groups, theta = problem(unit, family, link)
    short, moved = folded(structure, groups, theta, torch.tensor([1, 19, 4])), theta[None] + 0.02
    assert short.count.tolist() == [0, 4, 4]
    found, wanted = evaluate(structure, short, moved), evaluate(structure, groups, moved)
    torch.testing.assert_close(found.gradient, wanted.gradient, rtol=tolerance, atol=tolerance)
    torch.testing.assert_close(found.hessian, wanted.hessian, rtol=10 * tolerance, atol=10 * tolerance)
    posterior = Normal(moved, *[torch.eye(len(theta)).double()[None] * scale for scale in (1e4, 1e-2)])
    levels = [effects.summarise(structure, each, posterior, rules_at(structure, (2,)))[0] for each in (short, groups)]
    torch.testing.assert_close(*levels, rtol=0, atol=tolerance)


@pytest.mark.parametrize("unit", UNITS)
def test_the_recursion_at_many_points_gives_the_likelihood_with_or_without_folded_rows(unit):
    structure, groups, theta = problem(unit)
    (rung,), points = value_ladder(structure, (0,)), theta + torch.tensor([[0.0], [0.1], [-0.3]])
    wanted = torch.stack([log_likelihood(structure, groups, point) for point in points])
    torch.testing.assert_close(finish(log_likelihoods(rung, groups, points, 1))[0], wanted)
    short = folded(structure, groups, theta, torch.tensor([1, 19, 4]))
    scanned = evaluate(structure, short, points, torch.ones(3).double()).value + log_constants(structure, short, 1)
    torch.testing.assert_close(finish(log_likelihoods(rung, short, points, 1)), scanned)


def errors_after(thetas, now, sd=0.1):
    """Of a series whose rows are folded in even parts, each at the next of `thetas`."""
    structure, groups, _ = problem("alone")
    groups, condenser, step = groups.take(torch.tensor([1])), condenser_for(structure, 4), 20 // len(thetas)

    def at(theta):
        posterior = Normal(theta[None], *[torch.eye(len(theta)).double()[None] * scale for scale in (sd**-2, sd)])
        return Situation(structure, groups, posterior, torch.tensor([1e5]), 2)

    stand_ins = replace(groups, rows=torch.zeros(0, condenser.width).double(), count=0 * groups.count)
    for place, theta in enumerate(thetas):
        rows = replace(groups, start=groups.start + place * step, count=0 * groups.count + step)
        stand_ins = condenser.condense(stand_ins, rows, replace(rows, count=0 * rows.count), at(theta))
    return float(condenser.errors(stand_ins, at(now))), Past.of(structure, stand_ins.rows)


def test_a_fold_remembers_the_error_of_the_one_that_it_was_made_from():
    here, far = torch.zeros(5).double(), torch.tensor([0, 0, 0, 0, 1.5]).double()
    inherited = errors_after([here, far, here, here], here)[1].inherited
    assert errors_after([here] * 4, here)[1].inherited == 0
    assert errors_after([here, far, here, here], here)[0] >= inherited > 1


def test_a_timescale_that_is_too_short_to_show_cannot_be_lengthened_for_nothing():
    short, long = (torch.tensor([0, 0, 0, log_timescale, 0]).double() for log_timescale in (-6, 3))
    assert errors_after([short], long, sd=0.7)[0] > 1


@pytest.mark.parametrize("observed", [False, True])
def test_forecasts_are_the_dense_conditionals(observed):
    structure, groups, theta = problem("slopes")
    known = groups.rows[1:24]
    new = known[[-1, 5, -1]] + torch.tensor([[0.3, 0, 1, 0.5], [0, 0, 1, 0.01], [-1, 0, 0, 2]])
    found = forecast(structure, groups, new, torch.ones(3).long(), theta[None], rules_at(structure, (0,)), observed)
    both = torch.cat([known, new])
    mean, covariance = dense(structure, both, theta)
    for row in range(23, 26):
        given = both[:, 3] < both[row, 3] if observed else torch.arange(26) < 23
        noisy = covariance[given][:, given] + (2 * theta[-1]).exp() * torch.eye(int(given.sum())).double()
        gain = torch.linalg.solve(noisy, covariance[given, row])
        wanted = mean[row] + gain @ (both[:, 0] - mean)[given], covariance[row, row] - gain @ covariance[given, row]
        torch.testing.assert_close(found[:, 0, row - 23], torch.stack(wanted))


def test_expectation_propagation_is_near_a_binary_series_true_likelihood():
    structure, groups, theta = problem("slopes", "bernoulli", "logit")
    theta.requires_grad_()
    noise = torch.randn(23, 100_000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    total = 0
    for rows in groups.rows.split(COUNTS):
        mean, covariance = dense(structure, rows, theta)
        steps = torch.linalg.cholesky(covariance + 1e-9 * torch.eye(len(rows)).double()) @ noise[: len(rows)]
        eta = mean[:, None] + torch.cat([steps, -steps], 1)
        total += torch.nn.functional.logsigmoid((2 * rows[:, :1] - 1) * eta).sum(0).exp().mean().log()
    found = evaluate(structure, groups, theta.detach()[None])
    torch.testing.assert_close(found.value[0, 0], total.detach(), rtol=0, atol=0.05)
    torch.testing.assert_close(found.gradient[0, 0], torch.autograd.grad(total, theta)[0], rtol=0.02, atol=0.06)


@pytest.mark.parametrize(("family", "link"), [("gaussian", "identity"), ("poisson", "log")])
def test_series_stay_on_their_device(family, link):
    structure, groups, theta = problem("slopes", family, link)
    short, rule = folded(structure, groups, theta, torch.tensor([1, 19, 4])), cubature(len(theta))
    for points, weights in ((theta[None], ONE_POINT), (theta + 0.01 * rule.nodes.T, rule.weights)):
        with OneDevice():
            found = evaluate(replace(structure, device=torch.device("meta")), short, points, weights)
        assert found.hessian.is_meta
