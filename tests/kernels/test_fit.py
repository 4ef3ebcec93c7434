"""The estimator, the mode search, damping and settling, on a model whose log posterior is known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from rvgal_kernels.core.batched import finish
from rvgal_kernels.core.gaussians import Normal, Quadratic, maximise, root_of
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import ONE, Factor, Structure
from rvgal_kernels.families import FAMILIES
from rvgal_kernels.fit import estimator, point_choice
from rvgal_kernels.fit import settle as settling
from rvgal_kernels.fit.anchor import Anchor
from rvgal_kernels.fit.crossed import level_precision, with_effects, with_zeros
from rvgal_kernels.fit.damping import Damper
from rvgal_kernels.fit.first_guess import first_guess
from rvgal_kernels.fit.mode_search import find_mode
from rvgal_kernels.fit.problem import Problem
from rvgal_kernels.tuning import LONGEST_LOG_STEP, LONGEST_STEP, MOST_RATIO, STEPS_WITHOUT_PROGRESS
from tests.kernels.problems import CORRELATED, INTERCEPT, make_problem

# The parameters are the intercept, the log of the groups' sd, and log sigma.
STRUCTURE = Structure(FAMILIES["gaussian", "identity"], (ONE,), Factor((ONE,), ((0, 0),)), family_logs=(True,))
PRIOR_SDS = np.array([10.0, 1.0, 1.0])
YES, NO = torch.tensor([True]), torch.tensor([False])


def one(values):
    return torch.tensor(np.asarray(values, float))[None]


def normal(mean, precision):
    return Normal(one(mean), one(precision), root_of(one(precision))[0])


def peak(mean, precision):
    return Quadratic(one(mean), 0 * one(mean), one(precision))


PRIOR = peak([0, 0, 0], np.diag(PRIOR_SDS**-2))


def one_way(groups=60, rows=5):
    random = np.random.RandomState(0)
    y = 3 + 1.5 * random.normal(size=(groups, 1)) + 0.5 * random.normal(size=(groups, rows))
    count = torch.full((groups,), rows)
    members = Groups(torch.tensor(y.reshape(-1, 1)), count.cumsum(0) - count, count, 0 * count, 1.0 + 0 * one(count)[0])
    return y, Problem(STRUCTURE, members, torch.tensor([0]), PRIOR, Quadratic.zeros(1, 3), one(1))


def log_posterior(theta, y):
    """A group's mean and the spread about it are independent. `theta` is [3, ...]."""
    mean, between, within = theta[0][..., None], np.exp(2 * theta[1])[..., None], np.exp(2 * theta[2])
    groups, rows = y.shape
    means = stats.norm.logpdf(y.mean(1), mean, np.sqrt(between + within[..., None] / rows)).sum(-1)
    spread = -0.5 * (groups * (rows - 1) * np.log(within) + y.var(1).sum() * rows / within)
    return means + spread - 0.5 * ((theta.T / PRIOR_SDS) ** 2).sum(-1)


def start_at(mean):
    return Anchor.at(normal(mean, PRIOR.precision[0]), STRUCTURE)


def updated(likelihood, damped):
    prior = estimator.Prior(PRIOR, normal([], np.zeros((0, 0))))
    return estimator.update(STRUCTURE, prior, estimator.initial(STRUCTURE, prior, 1), likelihood, damped)


def test_the_update_is_the_conjugate_one():
    precision, mean = np.array([[4, 1, 0], [1, 9, 2], [0, 2, 25.0]]), np.array([2, -0.5, 0.3])
    found = updated(peak(mean, precision), YES)
    covariance = np.linalg.inv(precision + np.diag(PRIOR_SDS**-2))
    assert found.trusted
    np.testing.assert_allclose(found.covariance[0], covariance)
    np.testing.assert_allclose(found.mean[0], covariance @ precision @ mean)


def test_an_update_that_flings_a_scale_is_shortened_and_not_trusted():
    steep = Quadratic(one([0, 0, 0]), one([0, 50, 0]), one(np.eye(3)))
    assert updated(steep, NO).mean[0, 1] == pytest.approx(25)
    assert updated(steep, YES).mean[0, 1] == pytest.approx(LONGEST_LOG_STEP)
    assert not updated(steep, YES).trusted


def test_terms_that_curve_upwards_still_give_a_distribution():
    found = updated(peak([0, 0, 0], np.diag([1, -5, 1])), YES)
    assert not found.trusted
    assert torch.linalg.eigvalsh(found.covariance).min() > 0


@pytest.mark.parametrize("start", [(0, 0, 0), (-40, -5, 4), (500, 6, -6)])
def test_the_search_finds_the_mode_from_afar(start):
    y, problem = one_way()
    mode = optimize.minimize(lambda theta: -log_posterior(theta, y), np.zeros(3)).x
    found, _ = finish(find_mode(problem, start_at(start), YES, one(0.01)))
    assert found.normal.distance(one(mode)) < 0.005


def test_a_step_near_the_answer_is_taken_whole_and_one_far_from_it_is_bounded():
    here, precision = normal([0, 0, 0], np.eye(3)), np.diag([2, 1, 0.5])
    near = Damper(STRUCTURE, 1).step(here, peak([0.5, -0.2, 0.1], precision).around(here.mean), YES, YES)
    np.testing.assert_allclose(near.mean[0], [0.5, -0.2, 0.1])
    np.testing.assert_allclose(near.precision[0], precision, atol=1e-12)
    far = Damper(STRUCTURE, 1).step(here, peak([100, 0, 0], 1e4 * np.eye(3)).around(here.mean), YES, YES)
    assert float(here.distance(far.mean)) == pytest.approx(LONGEST_STEP)
    np.testing.assert_allclose(far.precision[0], MOST_RATIO * np.eye(3), atol=1e-9)


def test_damping_cures_an_iteration_that_overshoots():
    """Undamped, each step would land 1.5 times as far out on the other side."""
    damper, current = Damper(STRUCTURE, 1), normal([1, 0, 0], np.eye(3))
    for _ in range(20):
        current = damper.step(current, Quadratic(current.mean, -2.5 * current.mean, current.precision), YES, YES)
    assert current.mean.abs().max() < 1e-6
    assert damper.shortened
    assert not damper.stalled


def test_an_iteration_that_gets_nowhere_is_given_up():
    damper, current = Damper(STRUCTURE, 1), normal([0, 0, 0], np.eye(3))
    for _ in range(STEPS_WITHOUT_PROGRESS + 1):
        current = damper.step(current, Quadratic(current.mean, one([1, 0, 0]), current.precision), YES, YES)
    assert damper.stalled


@pytest.mark.parametrize("start", [(0, 0, 0), (-40, -5, 4)])
def test_settling_reaches_the_exact_moments(start):
    y, problem = one_way()
    anchor = start_at(start)
    found = finish(settling.settle(problem, anchor, anchor.normal, NO))
    posterior = maximise(found.terms, PRIOR)[0]
    mean, sds = posterior.mean[0].numpy(), posterior.covariance[0].diagonal().sqrt().numpy()
    grid = mean[:, None] + sds[:, None] * (np.indices((25, 25, 25)).reshape(3, -1) / 2 - 6)
    weights = np.exp((values := log_posterior(grid, y)) - values.max())
    assert found.converged
    np.testing.assert_allclose((np.average(grid, 1, weights) - mean) / sds, 0, atol=0.02)
    np.testing.assert_allclose(np.sqrt(np.cov(grid, aweights=weights).diagonal()), sds, rtol=0.03)


def test_held_terms_stand_in_for_their_groups():
    problem, anchor = one_way()[1], start_at((0, 0, 0))
    whole = finish(settling.settle(problem, anchor, anchor.normal, NO))
    first = torch.arange(len(problem.groups)) < 20
    held = finish(replace(problem, groups=problem.groups.take(first)).terms(whole.anchor, YES)).quadratic
    rest = replace(problem, groups=problem.groups.take(~first), held=held)
    found = finish(settling.settle(rest, anchor, anchor.normal, NO))
    assert maximise(whole.terms, PRIOR)[0].distance(maximise(found.terms + held, PRIOR)[0].mean) < 0.02


def test_every_search_is_given_a_tolerance_in_sds(monkeypatch):
    """A mask in its place would be a tolerance of zero, under which a search never arrives."""
    tolerances = []

    def watched(problem, anchor, active, close):
        tolerances.append(close)
        return find_mode(problem, anchor, active, close)

    monkeypatch.setattr(settling, "find_mode", watched)
    problem = one_way()[1]
    counts = replace(problem.groups, rows=problem.groups.rows.abs().round())
    structure = Structure(FAMILIES["poisson", "log"], (ONE,), STRUCTURE.unit)
    prior = peak([0, 0], np.eye(2))
    anchor = Anchor.at(normal([0, 0], np.eye(2)), structure)
    poisson = replace(problem, structure=structure, groups=counts, prior=prior, held=Quadratic.zeros(1, 2))
    assert finish(settling.settle(poisson, anchor, anchor.normal, NO)).converged
    assert len(tolerances) >= 2
    assert all(each.is_floating_point() and each >= 1 for each in tolerances)


def binary(groups, rows, slopes=0, sd=1.0):
    """A logistic model whose intercept and first `slopes` columns vary, and its posterior's first anchor."""
    random, size = np.random.RandomState(0), 1 + slopes
    x = random.normal(size=(groups, rows, 3))
    eta = x @ [0.8, -0.5, 0.2] - 0.7 + sd * random.normal(size=(groups, 1))
    eta += sd * (x[..., :slopes] * random.normal(size=(groups, 1, slopes))).sum(-1)
    table = np.concatenate([(random.logistic(size=eta.shape) < eta)[..., None], x], -1).reshape(-1, 4)
    unit = Factor((ONE, 1, 2, 3)[:size], tuple((each, each) for each in range(size)))
    structure, count = Structure(FAMILIES["bernoulli", "logit"], (ONE, 1, 2, 3), unit), torch.full((groups,), rows)
    members = Groups(torch.tensor(table), count.cumsum(0) - count, count, 0 * count, torch.ones(groups).double())
    start = np.zeros(structure.size), np.diag([0.1] * 4 + [1] * size)
    problem = Problem(structure, members, torch.tensor([0]), peak(*start), Quadratic.zeros(1, structure.size), one(1))
    return problem, Anchor.at(normal(*start), structure)


@pytest.mark.parametrize(
    ("way", "shape"),
    [("_from_sample", (6000, 8)), ("_from_all", (400, 8)), ("_coarsened", (70, 12, 2, 1.5))],
)
def test_each_cheaper_way_agrees_with_cubature_of_everything(way, shape, monkeypatch):
    problem, anchor = binary(*shape)
    original, taken = getattr(point_choice, way), []

    def watched(*arguments):
        taken.append(points := (yield from original(*arguments)))
        return points

    monkeypatch.setattr(point_choice, way, watched)
    cheap = finish(settling.settle(problem, anchor, anchor.normal, NO))
    assert taken[0].is_coarse or not taken[0].anchor.spread
    assert not cheap.anchor.spread
    monkeypatch.setattr(point_choice, "CHEAP_ELEMENTS", np.inf)
    whole = finish(settling.settle(problem, cheap.anchor, cheap.anchor.normal, YES))
    assert whole.anchor.spread
    found, wanted = (maximise(each.terms, problem.prior)[0] for each in (cheap, whole))
    assert wanted.distance(found.mean) < 0.025
    np.testing.assert_allclose(*(each.covariance[0].diagonal().sqrt() for each in (found, wanted)), rtol=0.015)


def test_a_skewed_posterior_gets_cubature_of_its_hessians():
    problem, anchor = binary(150, 8, sd=0.3)
    assert finish(settling.settle(problem, anchor, anchor.normal, NO)).anchor.spread


def test_the_first_guess_is_near_the_mode():
    problem, anchor = binary(400, 8)
    mode = finish(find_mode(problem, anchor, YES, one(0.01)))[0].normal
    assert mode.distance(first_guess(problem, anchor).mean) < 3 < 15 < mode.distance(anchor.mean)


def test_the_same_terms_give_the_same_crossed_posterior_again():
    structure, groups, _ = make_problem("poisson", "log", "crossed")
    core = peak(np.zeros(structure.core_size), np.eye(structure.core_size))
    prior = estimator.Prior(core, normal(np.zeros(3), np.eye(3)))
    start = estimator.initial(structure, prior, 1)
    problem = Problem(structure, groups, torch.tensor([0]), start.prior, Quadratic.zeros(1, structure.size), one(1))
    problem = replace(problem, hierarchy=estimator.Hierarchy(structure, prior, start))
    terms = finish(settling.settle(problem, Anchor.at(start.state, structure), start.state, NO)).terms
    first = estimator.update(structure, prior, start, terms, NO)
    assert first.trusted
    assert not first.prior.equals(start.prior)
    assert estimator.update(structure, prior, first, terms, NO).state.equals(first.state)


@pytest.mark.parametrize("factors", [(INTERCEPT,), (CORRELATED,), (INTERCEPT, CORRELATED, INTERCEPT)])
def test_crossed_effects_are_drawn_from_their_exact_conditional(factors):
    """Then the prior times the term, over the density of the draw, is the same for every draw."""
    levels = tuple(torch.arange(2.0 + place).double() for place in range(len(factors)))
    structure, random = replace(STRUCTURE, crossed=factors, levels=levels), np.random.RandomState(0)
    size, core, root = structure.size, structure.core_size, random.normal(size=(structure.size, structure.size))
    term = peak(random.normal(size=size), root @ root.T)
    theta = one(0.3 * random.normal(size=core + sum(len(factor.entries) for factor in factors))).expand(5, -1)
    states, log_ratio = with_effects(structure, term, theta, torch.tensor(random.normal(size=(5, size - core))))
    precision, half_log_determinant = level_precision(structure, theta[:1, core:])
    precision = with_zeros(structure, precision)[0, core:, core:] + term.precision[0, core:, core:]
    bare = term.around(torch.nn.functional.pad(theta[:1, :core], (0, size - core)))
    pull = bare.gradient[0, core:]
    gain = 0.5 * (pull @ torch.linalg.solve(precision, pull) - precision.logdet()) + half_log_determinant
    np.testing.assert_allclose(log_ratio + term.value(states), (gain + term.value(bare.centre)).expand(5))
