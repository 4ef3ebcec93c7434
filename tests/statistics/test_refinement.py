"""Refined posteriors and the log marginal likelihood, against exact integration of a balanced one-way design."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

from benchmarks.references import brute_force
from benchmarks.references.expected import ONE_FACTOR, gap, misses
from benchmarks.references.scenarios import nested
from benchmarks.references.simulate import basic
from rvgal import Model, Summary
from rvgal_engine.posterior.importance import Weights, log_prior
from rvgal_engine.results.summary import summarise
from rvgal_engine.snapshot.shares import export_shares, fold_shares
from rvgal_kernels.core.batched import finish
from rvgal_kernels.core.gaussians import Normal
from rvgal_kernels.fit.guide import with_guide
from rvgal_kernels.fit.likelihood import Rung, choose_values, log_likelihoods, value_ladder
from rvgal_kernels.integrate.evaluate import rules_at
from rvgal_model.parameters.draws import WeightedDraws
from rvgal_model.parameters.proposal import Proposal
from rvgal_model.spec import build_model
from tests.engine.streams import counts, exchange, live, records_of, send, spec_of
from tests.kernels.problems import LAYOUTS, make_problem

SD = "sd(Intercept|g)"
PRIOR = {"fixed": {"mean": 0, "sd": 10}, "log_scale": {"mean": 0, "sd": 1}, "log_sigma": {"mean": 0, "sd": 1}}
SPEC = build_model({"name": "m", "formula": "y ~ 1 + (1 | g)", "family": "gaussian", "prior": PRIOR})


def one_way(groups, rows=5):
    random = np.random.RandomState(3)
    y = 2 + random.normal(size=(groups, 1)) + random.normal(size=(groups, rows))
    return pd.DataFrame({"g": np.repeat(np.arange(groups), rows), "y": y.ravel()})


class Exact:
    """On a grid of the two scales. Given those, everything is normal."""

    def __init__(self, frame):
        y = frame.y.to_numpy().reshape(frame.g.nunique(), -1)
        (groups, rows), self.means, step = y.shape, y.mean(1), 0.02
        logs = np.mgrid[-5:4:step, -1.5:1.5:step]
        self.sd, self.sigma = np.exp(logs)
        between = self.sd**2 + self.sigma**2 / rows
        self.variance = 1 / (groups / between + 1 / 100)
        self.centre = self.variance * self.means.sum() / between
        squares = (
            y.var(1).sum() * rows / self.sigma**2 + (self.means**2).sum() / between - self.centre**2 / self.variance
        )
        volume = groups * ((rows - 1) * 2 * logs[1] + np.log(rows * between)) + np.log(100 / self.variance)
        density = stats.norm.logpdf(logs).sum(0) - (squares + volume + y.size * np.log(2 * np.pi)) / 2
        self.evidence = special.logsumexp(density) + 2 * np.log(step)
        self.weights, self.shrinkage, self.rows = special.softmax(density), self.sd**2 / between, rows

    def below(self, limit, mean, variance):
        return (self.weights * special.ndtr((limit - mean) / np.sqrt(variance))).sum()


@cache
def five_groups():
    return Model(SPEC).update(one_way(5)), Exact(one_way(5))


def published(model):
    return Summary(model.spec, summarise(model, 0))


def test_intervals_with_five_groups_hold_what_they_say():
    model, exact = five_groups()
    summary = model.summary()
    assert (summary.settled, summary.warnings) == (True, [])
    assert summary.to_dict()["refinement"]["effective_draws"] > 1000
    for end, level in (("lower", 0.025), ("upper", 0.975)):
        intercept, sd = (getattr(summary[name], end) for name in ("Intercept", SD))
        assert exact.below(intercept, exact.centre, exact.variance) == pytest.approx(level, abs=0.003)
        assert exact.weights[exact.sd < sd].sum() == pytest.approx(level, abs=0.003)
    assert summary.history[-1]["upper"] == [each.upper for each in summary.parameters]


def test_without_refining_they_do_not_and_a_warning_says_so():
    summary, exact = Model(SPEC.replace(refine=False)).update(one_way(5)).summary(), five_groups()[1]
    assert exact.below(summary["Intercept"].lower, exact.centre, exact.variance) > 0.035
    assert summary.to_dict()["refinement"] is None
    assert "few_groups" in [each["code"] for each in summary.record["diagnostics"] if each["warning"]]
    assert summary.record["fingerprint"] == SPEC.fingerprint


def test_draws_effects_and_predictions_follow_the_refined_posterior():
    model, exact = five_groups()
    draws = model.summary().sample(20_000, seed=0)
    assert len(set(draws[SD])) == 20_000
    assert (draws[SD] > 2).mean() == pytest.approx(exact.weights[exact.sd > 2].sum(), abs=0.005)
    # The intercept is less certain where the groups differ more, which no Gaussian can say.
    assert draws["Intercept"][draws[SD] > 1.5].std() > 1.5 * draws["Intercept"][draws[SD] < 0.8].std()

    mean = exact.shrinkage * (exact.means[0] - exact.centre)
    variance = exact.shrinkage * exact.sigma**2 / exact.rows + exact.shrinkage**2 * exact.variance
    average = (exact.weights * mean).sum()
    (effect,) = model.effects(0)
    assert effect["mean"] == pytest.approx(average, abs=0.05 * effect["sd"])
    assert effect["sd"] ** 2 == pytest.approx((exact.weights * (variance + (mean - average) ** 2)).sum(), rel=0.06)

    (new,) = model.predict({"g": ["new"]}, level=0.95)
    spread = exact.variance + exact.sd**2
    assert exact.below(new["mean_upper"], exact.centre, spread) == pytest.approx(0.975, abs=0.006)
    assert exact.below(new["lower"], exact.centre, spread + exact.sigma**2) == pytest.approx(0.025, abs=0.005)


@pytest.mark.parametrize(("groups", "refined"), [(5, True), (150, False)])
def test_the_log_marginal_likelihood_is_exact_however_the_rows_came(groups, refined, tmp_path):
    frame, model = one_way(groups), Model(SPEC)
    for part in np.array_split(np.random.RandomState(0).permutation(len(frame)), 3):
        model.update(frame.iloc[part])
    model.update({"g": ["stray"], "y": [2.5]}).forget("stray").summary()
    model.save(tmp_path / "saved")
    summary = Model.load(tmp_path / "saved").summary()
    assert bool(summary.to_dict()["refinement"]) == refined
    assert summary.log_marginal_likelihood == pytest.approx(Exact(frame).evidence, abs=0.02)


@pytest.mark.parametrize(
    ("groups", "rows", "limits", "count"),
    [(5, 400, {"group_rows": 100}, "condensed_rows"), (400, 3, {"kept_rows": 900}, "frozen_groups")],
)
def test_rows_that_are_no_longer_kept_still_count(groups, rows, limits, count):
    frame, model = counts(groups, rows), Model(spec_of(limits=limits))
    for part in np.array_split(np.arange(len(frame)), 4):
        model.update(frame.iloc[part])
    bounded, whole = model.summary(), Model(spec_of()).update(frame).summary()
    assert bounded.to_dict()[count]
    assert gap(bounded, whole) < 0.1
    assert bounded.log_marginal_likelihood == pytest.approx(whole.log_marginal_likelihood, abs=0.2)


def test_a_binary_response_with_six_groups_matches_brute_force():
    found = basic(np.random.RandomState(5), "bernoulli", [12] * 6, intercept=-1)
    spec, reference = found.spec(), brute_force.sample(found, found.spec())
    refined, plain = (Model(each).update(found.frame).summary() for each in (spec, spec.replace(refine=False)))
    assert all(miss.within(ONE_FACTOR) for miss in misses(refined, reference))
    assert not all(miss.within(ONE_FACTOR) for miss in misses(plain, reference))
    assert Model(spec).update(found.frame).summary().parameters == refined.parameters


def test_workers_refine_together_and_a_restart_at_any_step_loses_nothing():
    records, partitions = records_of(SPEC, one_way(5)), [2, 1, 2, 1, 3]
    workers = [live(SPEC, [partition]) for partition in range(4)]  # the first holds no rows, and only publishes

    def own(partition):
        return [record for record, place in zip(records, partitions, strict=True) if place == partition]

    for partition in (1, 2, 3):
        send(workers[partition], own(partition), partition)
    states = []
    while exchange(workers):
        assert len(states) < 40
        states.append(published(workers[0]))
        # The leader's memory of the refinement is replaced by what it last stored.
        leader = workers[1]
        stored = export_shares(leader, [share := leader.posteriors.shares.index["", 1]])
        leader.posteriors.shares.requests.pop(share, None)
        fold_shares(leader, stored)
        leader.posteriors.unsaved.clear()
        for worker in workers:
            worker.settle()
            worker.refinements.run()
    assert not any(worker.refinements.unfinished() for worker in workers)
    assert all(state.to_dict()["refinement"] for state in states if state.settled)
    whole = five_groups()[0].summary()
    for summary in map(published, workers):
        assert summary.settled
        assert gap(summary, whole) < 0.02
        assert summary.log_marginal_likelihood == pytest.approx(whole.log_marginal_likelihood, abs=0.02)


def test_on_a_stream_the_shape_is_carried_along_between_refinements():
    frame, worker = one_way(5, 12), live(SPEC)
    turn = frame.groupby("g").cumcount()
    send(worker, records_of(SPEC, frame[turn < 9]))
    worker.settle()
    assert not published(worker).settled  # it is yet to be refined
    worker.refinements.run()
    for step in (9, 10, 11):
        send(worker, records_of(SPEC, frame[turn == step], step))
        worker.settle()
        carried, exact = published(worker), Exact(frame[turn <= step])
        assert exact.below(carried["Intercept"].upper, exact.centre, exact.variance) == pytest.approx(0.975, abs=0.004)
        assert exact.weights[exact.sd < carried[SD].upper].sum() == pytest.approx(0.975, abs=0.006)
    assert worker.posteriors.refined[0].serial == 0
    assert worker.refinements.unfinished()


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_pareto_shape_is_recovered(shape):
    weights = stats.genpareto.ppf((np.arange(4000) + 0.5) / 4000, shape)
    assert Weights(np.log(weights)).pareto_shape() == pytest.approx(shape, abs=0.03)


def test_stored_draws_are_made_again_as_they_were():
    """A stored posterior holds no points. If this fails, old ones would be read with weights on the wrong points."""
    proposal = Proposal.around(np.array([1.0, -2.0]), np.array([[4, 1], [1, 2.0]]), np.array([0, 1]))
    proposal.centres[1, [1, 3]], proposal.spreads[1, [1, 3]], proposal.quantiles[0, 0] = (0.2, 0.3), (0.4, -0.1), -4
    draws = WeightedDraws.from_bytes(*WeightedDraws(proposal, np.zeros(512, np.float16)).to_bytes())
    pinned = [[5.31340438, -1.70471103], [0.3784153, -0.9705641], [-7.30457839, -1.25774447]]
    np.testing.assert_allclose(draws.points[[0, 100, 511]], pinned, atol=1e-7)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_cheap_rules_for_a_gaussian_response_are_exact(layout):
    structure, groups, points = make_problem("gaussian", "identity", layout)
    fineness = (0,) * len(structure.integrated)
    cheap, full = (
        finish(log_likelihoods(rung, groups, points, 1))
        for rung in (value_ladder(structure, fineness)[0], Rung(structure, rules_at(structure, fineness)))
    )
    np.testing.assert_allclose(cheap, full, rtol=1e-10)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("family", "link"), [("bernoulli", "logit"), ("zero_inflated_poisson", "log")])
def test_guided_rules_give_the_likelihood_without_a_search(family, link, layout):
    structure, groups, points = make_problem(family, link, layout)
    rules = rules_at(structure, (2,) * len(structure.integrated))
    guided = with_guide(structure, groups, Normal(points[:1], *[torch.eye(structure.size).double()[None]] * 2))
    found = finish(log_likelihoods(Rung(replace(structure, guided=True), rules), guided, points, 1))
    np.testing.assert_allclose(found, finish(log_likelihoods(Rung(structure, rules), groups, points, 1)), atol=1e-3)


@pytest.mark.parametrize("count", [1024, 2048, 3072, 4096])
def test_a_cheap_rule_is_well_corrected_at_every_draw_count(count):
    """Probes at an even stride through the draws can line up, and then seem to fit when they do not."""
    found = basic(np.random.RandomState(2), "poisson", [3] * 25, sd=0.8)
    model = Model(found.spec()).update(found.frame)
    model.summary()
    posteriors, groups = model._live.posteriors, model._live.snapshot(np.array([0]))[1]
    draws, ladder = posteriors.refined[0].draws, value_ladder(posteriors.structure, (2,))
    points, features = torch.tensor(draws.proposal.draws(count)[0]), torch.tensor(draws.proposal.features(count)[0].T)
    groups = with_guide(posteriors.structure, groups, posteriors.estimates.state)
    rung, correction = finish(choose_values(ladder, groups, points, features, 1, final=True))
    cheap, exact = (finish(log_likelihoods(each, groups, points, 1)) for each in (rung, ladder[-1]))
    assert rung is not ladder[-1]
    log_ratios = log_prior(posteriors.spec, points.numpy()) - draws.proposal.draws(count)[1]
    weights = (exact[0] + torch.tensor(log_ratios)).softmax(0)
    assert weights @ (cheap + correction - exact)[0].square() < 0.05**2


def test_few_outer_groups_are_refined():
    found = nested(np.random.RandomState(1), "gaussian", (6, 20), (2, 2))
    summary = Model(found.spec()).update(found.frame).summary()
    plain = Model(found.spec().replace(refine=False)).update(found.frame).summary()
    assert summary.to_dict()["refinement"]
    assert summary["Intercept"].sd > 1.08 * plain["Intercept"].sd
