"""Checks of fit. `python -m benchmarks.families checks` measures their rates on many more data sets."""

import numpy as np
import pytest

import rvgal
from benchmarks.families.cases import Case
from benchmarks.families.checks import MISFITS, RIGHT, Trial
from rvgal_engine.results.quantile_residuals import quantile_residuals
from tests.engine.streams import Logged, records_of, spec_of
from tests.engine.test_sharing import settle_together


def named(trial):
    return " ".join(trial)


@pytest.mark.parametrize("trial", MISFITS, ids=named)
def test_a_clear_misfit_is_warned_of(trial):
    assert trial.code in trial.warnings(seed=0)


@pytest.mark.parametrize("trial", RIGHT, ids=named)
def test_the_right_family_is_not_and_has_normal_residuals(trial):
    model = trial.fit(seed=1)
    assert not trial.codes(model)
    residual = quantile_residuals(model._live, 0).residual
    assert (residual.mean(), residual.std()) == pytest.approx((0, 1), abs=0.12)


def test_the_remedy_that_a_warning_names_ends_it():
    frame = Trial("gaussian", "noisy kind").frame(0)
    before, after = (
        rvgal.Model.from_formula("y ~ x + kind + (1 | g)", "gaussian", frame, dispersion=each).update(frame).summary()
        for each in (None, "~ kind")
    )
    assert [each for each in before.warnings if "kind is b" in each and 'dispersion = "~ kind"' in each]
    assert not after.warnings
    assert np.exp(after["log_sigma:kind[b]"].mean) == pytest.approx(2, rel=0.15)


def test_checks_add_over_partitions_and_survive_a_restart():
    frame, spec = Trial("poisson", "negative_binomial").frame(0), spec_of()
    workers = [Logged(spec, [partition]) for partition in range(3)]
    for partition, worker in enumerate(workers):
        worker.send(records_of(spec, frame[frame.g % 3 == partition]), partition)
    settle_together([worker.model for worker in workers])
    workers[0].restart([worker.model for worker in workers])
    shared = settle_together([worker.model for worker in workers])[0]
    alone = rvgal.Model(spec).update(frame).summary().to_dict()
    messages = [
        [each["message"] for each in found["diagnostics"] if each["code"] == "overdispersion"]
        for found in (shared, alone)
    ]
    assert messages[0] == messages[1]
    assert 'family = "negative_binomial"' in messages[0][0]


@pytest.mark.parametrize("sign", [1, -1])
def test_censoring_on_the_wrong_side_is_warned_of(sign):
    case = Case("gaussian", extras=("censored",))
    frame = case.frame(20, 6)
    summary = rvgal.Model(case.spec()).update(frame.assign(side=sign * frame.side)).summary()
    assert sum("recode them" in each for each in summary.warnings) == (2 if sign < 0 else 0)


@pytest.mark.parametrize("apart", [0, 8])
def test_small_groups_with_the_heaviest_tails_are_warned_of(apart):
    random, (g, t) = np.random.default_rng(0), np.divmod(np.arange(80), 2)
    y = 3 * random.normal(size=40)[g] + 0.3 * random.normal(size=80) + apart * (t == 0) * (g % 5 == 0)
    rows = {"g": g, "y": y}
    summary = rvgal.Model.from_formula("y ~ (1 | g)", "student_t", rows, refine=False).update(rows).summary()
    assert any("each effect's tails" in each for each in summary.warnings) == bool(apart)
