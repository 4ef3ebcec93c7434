"""Method paper: one noisy pass, which a seed repeats."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.random import RandomState

from benchmarks.accuracy.cases import BUNDLED, Case, feed
from benchmarks.accuracy.designs import DESIGNS, SLOPES
from benchmarks.references.expected import gap, misses
from rvgal import Model

LINEAR, _, POISSON = DESIGNS


def simulated(design, groups=200):
    frame = design.simulate(RandomState(0))
    return Case(design.spec, frame[frame.g < groups], {})


def test_shuffled_six_city_is_within_one_sd():
    case = Case.load(BUNDLED[0])
    assert (case.paper().paper.S, case.paper().paper.S_alpha) == (200, 200)
    fits = [feed(case.paper(seed=seed), case.batches("shuffled", 1000, seed)) for seed in range(5)]
    assert np.median([max(miss.error for miss in misses(fit, case.reference)) for fit in fits]) < 1
    assert not any(fit.settled for fit in fits)


def test_the_poisson_design_is_within_one_sd_of_the_settled_posterior():
    case = simulated(POISSON)
    settled = Model(case.spec).update(case.frame).summary()
    fits = [feed(case.paper(seed=seed), case.batches("shuffled", 1000, seed)) for seed in range(5)]
    assert np.median([gap(fit, settled) for fit in fits]) < 1


def test_a_seed_repeats_exactly_whatever_the_batching():
    case = simulated(POISSON, 30)
    first, *others = (feed(case.paper(seed=3), case.batches("file", size)).parameters for size in (30, 7, 1))
    assert others == [first, first]
    assert feed(case.paper(seed=4), case.batches("file")).parameters != first


def test_exact_derivatives_need_no_importance_sample():
    """From a prior near the answer, one pass with exact derivatives is nearly the settled posterior."""
    case = simulated(LINEAR, 100)
    names = [parameter.unconstrained for parameter in case.spec.parameters]
    truth = [*SLOPES.values(), np.log(0.9), np.log(0.7)]
    case = replace(case, spec=case.spec.with_prior(names, truth, 0.1**2 * np.eye(6)))
    few, many = (feed(case.paper(exact=True, S_alpha=size), case.batches("file", 100)) for size in (2, 100))
    assert few.parameters == many.parameters
    assert gap(many, Model(case.spec).update(case.frame).summary()) < 0.25


@pytest.mark.parametrize(("prior_sd", "shortened"), [(0.02, False), (1.0, True)])
def test_steps_that_would_break_positive_definiteness_are_shortened_and_counted(prior_sd, shortened):
    """The log-likelihood curves upwards in a log scale that is far too small, by more than a wide prior can bear."""
    case = simulated(LINEAR, 30)
    prior = {
        "log_scale": {"mean": -3.0, "sd": prior_sd},
        "log_sigma": {"mean": -1.0, "sd": 0.01},
        "parameters": {name: {"mean": slope, "sd": 0.01} for name, slope in SLOPES.items()},
    }
    model = Model(case.paper(n_damp=0, exact=True).replace(prior=prior)).update(case.frame)
    summary = model.summary()
    assert summary.groups == 30
    assert all(np.isfinite(parameter.mean) and parameter.sd > 0 for parameter in summary.parameters)
    assert (model._live.posteriors.damped_steps > 0) == shortened


def test_a_poor_importance_sample_is_a_warning():
    case = simulated(LINEAR, 10)
    assert "effective sample size" in " ".join(feed(case.paper(S_alpha=5), case.batches("file")).warnings)
