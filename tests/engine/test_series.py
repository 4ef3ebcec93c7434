"""ou() and ar1(), from a formula to forecasts."""

import json
import math
from functools import cache

import numpy as np
import pandas as pd
import pytest

import rvgal
from benchmarks.accuracy.series import BINARY_REFERENCE, SLOPE, binary_series, readings, warns
from rvgal_engine.results.answers import Arrivals
from rvgal_engine.rows.coding import code_observations
from tests.engine.streams import Logged, exchange, fresh_fit, live, reasons, record, records_of, send, settled, spec_of
from tests.engine.test_sharing import settle_together
from tests.support.cases import gap

FORMULA = "y ~ x + (1 | g) + ou(t | g)"
FRAME = readings(0, 0.9, 16, 100)
SPEC = spec_of(FORMULA, "gaussian")


@cache
def fitted(formula=FORMULA):
    return rvgal.Model.from_formula(formula, "gaussian", FRAME).update(FRAME)


def test_a_binary_series_matches_nuts():
    frame, spec = binary_series()
    summary = rvgal.Model(spec).update(frame).summary()
    for wanted in json.loads(BINARY_REFERENCE.read_text())["parameters"]:
        found = summary[wanted["name"]]
        assert abs(found.mean - wanted["mean"]) / wanted["sd"] < 0.25 + 2 / math.sqrt(wanted["ess"])
        assert abs(found.sd / wanted["sd"] - 1) < 0.2


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + ou(t | g)", "y ~ x + (1 + x | g) + ou(t | g)"])
def test_the_truth_is_found_alone_or_beside_random_effects(formula):
    summary = fitted(formula).summary()
    assert summary.settled
    assert abs(summary["x"].mean - SLOPE) < 3 * summary["x"].sd
    timescale = summary["timescale(ou|g)"]
    assert timescale.lower < -1 / math.log(0.9) < timescale.upper or "(1" not in formula


@pytest.mark.parametrize("term", ["ar1(t | g)", "ar1(factor(t) + 0 | g)"])
def test_ar1_is_the_same_process_and_reports_rho(term):
    rho, timescale = fitted(f"y ~ x + (1 | g) + {term}").summary()["rho(ar1|g)"], fitted().summary()["timescale(ou|g)"]
    assert (rho.lower, rho.upper) == pytest.approx(
        (math.exp(-1 / timescale.lower), math.exp(-1 / timescale.upper)), abs=2e-3
    )
    with pytest.raises(rvgal.RvgalError, match="whole number for ar1"):
        fitted(f"y ~ x + (1 | g) + {term}").update({"g": 0, "t": 100.5, "x": 0, "y": 0})


def test_dates_give_the_same_answer_with_the_timescale_in_hours(tmp_path):
    dated = FRAME.assign(t=pd.Timestamp("2026-03-01") + pd.to_timedelta(FRAME.t, unit="h"))
    model = rvgal.Model.from_formula(FORMULA, "gaussian", dated).update(dated)
    assert model.summary()["timescale(ou|g)"].mean / 3600 == pytest.approx(
        fitted().summary()["timescale(ou|g)"].mean, rel=0.02
    )
    assert "timescale(ou|g) (hours)" in str(model.summary())
    model.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (page.count('class="series"'), "Mar" in page) == (4, True)


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ (1 | g/k) + ou(t | g)", {}, "one grouping factor"),
        ("y ~ (1 | k) + ou(t | g)", {}, "one grouping factor"),
        ("y ~ ou(t | g) + ou(s | g)", {}, "one ou"),
        ("y ~ x:ou(t | g)", {}, "can only be added"),
        ("y ~ (1 | g) + ou(t)", {}, r"ou\(time \| group\)"),
        ("y ~ ou(t | g)", {"method": "paper"}, "does not support"),
        ("y ~ ou(t | g)", {"time": "s", "window": 3}, "must take the column"),
    ],
)
def test_what_does_not_work_is_refused_when_the_model_loads(formula, settings, message):
    with pytest.raises(rvgal.RvgalError, match=message):
        spec_of(formula, **settings)


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_shuffled_rows_on_three_partitions_settle_to_the_same_answer(family):
    spec, frame = spec_of(FORMULA, family), FRAME.assign(t=FRAME.t // 2 * 0.7)  # equal times too
    if family != "gaussian":
        frame = frame[frame.t < 14].assign(y=lambda rows: np.random.default_rng(0).poisson(np.exp(rows.y / 2)))
    models, shuffled = [live(spec, [partition]) for partition in range(3)], frame.sample(frac=1, random_state=0)
    for step, rows in shuffled.groupby(np.arange(len(frame)) % 2):
        for partition, model in enumerate(models):
            send(model, records_of(spec, rows[rows.g % 3 == partition], step), partition)
            model.settle()
        exchange(models)
    found, wanted = settle_together(models)[0], fresh_fit(spec, frame)
    assert (found["settled"], found["digest"], gap(found, wanted) < 0.05) == (True, wanted["digest"], True)


def test_a_window_holds_the_rows_within_it():
    model = rvgal.Model(spec_of(FORMULA, "gaussian", time="t", window=60))
    for _, rows in FRAME.groupby(FRAME.t // 25):
        model.update(rows)
    assert gap(model.summary().to_dict(), fresh_fit(SPEC, FRAME[FRAME.t >= 40])) < 0.05


def test_a_row_older_than_the_condensed_ones_is_rejected_and_a_later_one_is_not():
    worker = Logged(spec_of(FORMULA, "gaussian", limits={"kept_rows": 500}))
    for step, rows in FRAME.groupby(FRAME.t // 25):
        worker.send(records_of(SPEC, rows, step))
    worker.restart()
    outcome = worker.send([record(0, "old", t=[3.5], x=[0], y=[1]), record(0, "late", t=[90.5], x=[0], y=[1])])
    assert (reasons(outcome), settled(worker.model)["observations"]) == ({0: "condensed"}, len(FRAME) + 1)


@pytest.mark.parametrize("kept_rows", [10_000, 100])
def test_forecasts_start_from_the_present_level_and_widen(kept_rows):
    model = rvgal.Model(spec_of(FORMULA, "gaussian", limits={"kept_rows": kept_rows}))
    for _, rows in FRAME.groupby(FRAME.t >= 80):
        model.update(rows)
    summary, last = model.summary(), FRAME.query("g == 3").iloc[-1]
    effects = {each["term"]: each for each in model.effects(3)}
    fixed, level = summary["Intercept"].mean, effects["level"]
    assert fixed + level["mean"] == pytest.approx(last.y - summary["x"].mean * last.x, abs=0.2)
    assert level["mean"] == pytest.approx(effects["Intercept"]["mean"] + effects["ou"]["mean"])
    assert level["sd"] < effects["ou"]["sd"]
    ahead = pd.DataFrame(model.predict({"g": 3, "x": 0, "t": [99, 100, 104, 120, 1000]}))
    assert ahead["mean"].iloc[[0, -1]].tolist() == pytest.approx(
        [fixed + level["mean"], fixed + effects["Intercept"]["mean"]], abs=0.05
    )
    assert (ahead.upper - ahead.lower).is_monotonic_increasing


def test_one_step_forecasts_cover_and_surprise_is_judged_against_them():
    frame, spec = readings(1, 0.9, 200, 31), spec_of(FORMULA, "gaussian", publish_effects=True)
    past, new = frame[frame.t < 30], frame[frame.t == 30].reset_index(drop=True)
    forecast = pd.DataFrame(rvgal.Model(spec).update(past).predict(new, level=0.9))
    assert 0.84 < new.y.between(forecast.lower, forecast.upper).mean() < 0.96
    send(model := live(spec), records_of(spec, past))
    model.settle()
    # Back at its device's own mean: ordinary but for where the device just was.
    strayed = int((forecast["mean"] - past.groupby("g").y.mean()).abs().idxmax())
    new.loc[strayed, "y"] = past[past.g == strayed].y.mean()
    batch, _ = code_observations(spec, records_of(spec, new, "next"), [0] * 200)
    arrivals = Arrivals(model, batch)
    model.apply(batch)
    scores = pd.Series({int(update["group"]): update["surprise"] for _, update in arrivals.updates(set(range(200)))})
    assert scores.pop(strayed) > 5
    assert abs(scores.mean()) < 0.25
    assert 0.7 < scores.std() < 1.4


@pytest.mark.parametrize(
    ("rho", "formula", "time"),
    [(0.5, "y ~ x + (1 | g)", "t"), (0.5, "y ~ x + t + (1 | g)", None), (0, "y ~ x + (1 | g)", "t")],
)
def test_correlated_residuals_are_warned_of_on_a_shuffled_stream(rho, formula, time):
    spec, frame = spec_of(formula, "gaussian", time=time), readings(2, rho, 12, 100).sample(frac=1, random_state=0)
    model = rvgal.Model(spec)
    for _, rows in frame.groupby(np.arange(len(frame)) % 5):
        summary = model.update(rows).summary()
    assert warns(summary) == bool(rho)
    assert any(f"'{formula} + ou(t | g)'" in message for message in summary.warnings) == bool(rho)


def fed(frame, step, formula=FORMULA, **settings):
    model = rvgal.Model.from_formula(formula, "gaussian", frame, **settings)
    for _, rows in frame.groupby(np.arange(len(frame)) // step):
        model.update(rows)
    return model


@pytest.mark.parametrize("seed", range(2))
def test_rows_with_no_correlation_keep_their_slope_when_condensed_and_warn_of_the_rest(seed):
    """The process and the noise cannot be told apart, so their estimates wander far from where rows were folded."""
    frame = readings(seed, 0, 10, 160)
    found, wanted = fed(frame, 400, limits={"kept_rows": 200}).summary(), fed(frame, 1600).summary()
    assert abs(found["x"].mean - wanted["x"].mean) < 0.25 * wanted["x"].sd
    assert found["x"].sd == pytest.approx(wanted["x"].sd, rel=0.1)
    assert any("Rows were condensed" in message for message in found.warnings)


def noisy(seed, rho, length):
    """With a sigma of 0.51."""
    frame = readings(seed, rho, 20, length)
    return frame.assign(y=frame.y + 0.5 * np.random.default_rng(seed + 100).normal(size=len(frame)))


@pytest.mark.parametrize("seed", range(2))
def test_a_slow_process_folds_without_a_false_peak(seed):
    """Each group keeps only two timescales of rows, so they are folded while the sd and the timescale are vague."""
    frame = noisy(seed, 0.98, 600)
    found, wanted = fed(frame, 1000, limits={"kept_rows": 2000}).summary(), fed(frame, len(frame)).summary()
    assert found.settled
    assert gap(found.to_dict(), wanted.to_dict()) < (0.6 if found.warnings else 0.15)


def test_more_rows_do_not_settle_what_folding_has_put_far_out():
    frame = noisy(4, 0.3, 400)
    model = fed(frame[:2400], 300, limits={"kept_rows": 600})
    assert (error := model.summary().record["details"]["condensing_error"]) > 1
    for _, rows in frame[2400:].groupby(frame.t // 20):
        model.update(rows)
    assert not model.summary().settled
    assert model.summary().record["details"]["condensing_error"] > 0.8 * error


@pytest.mark.parametrize(("rho", "warned"), [(0.3, True), (0.9, False)])
def test_a_process_that_passes_for_noise_is_warned_of(rho, warned):
    summary = fed(noisy(0, rho, 200), 1000).summary()
    assert any("too far apart to tell" in message for message in summary.warnings) == warned


@pytest.mark.xfail(strict=True, reason="the Gaussian and its refinement stay at the end of the ridge where sigma is 0")
def test_the_noise_beside_a_fast_process_is_within_its_interval():
    sigma = fed(noisy(0, 0.3, 200), 1000).summary()["sigma"]
    assert sigma.lower < 0.51 < sigma.upper


def test_a_date_can_be_a_predictor_beside_the_process():
    frame, formula = FRAME.assign(t=1.7e9 + 60 * FRAME.t), "y ~ x + t + (1 | g) + ou(t | g)"
    found, wanted = (
        fed(frame, step, formula, limits={"kept_rows": kept}).summary() for step, kept in ((800, 400), (1600, 1600))
    )
    assert (found.settled, gap(found.to_dict(), wanted.to_dict()) < 0.1) == (True, True)


def test_an_overfull_series_in_a_window_keeps_its_newest_rows_and_says_so():
    summary = fed(FRAME, 1600, time="t", window=1000, limits={"group_rows": 80}).summary()
    assert (summary.groups, summary.observations) == (16, 16 * 68)
    assert any("left the window early" in message for message in summary.warnings)


def test_records_that_overlap_and_a_broken_clock_leave_room_for_late_rows():
    worker = Logged(spec_of(FORMULA, "gaussian", limits={"kept_rows": 600}))
    frame = FRAME.assign(t=FRAME.t.where(FRAME.index != 100, 1e6))
    for step, rows in frame.groupby((FRAME.t + 3 * (FRAME.t % 20 == 18)) // 20):
        assert not worker.send(records_of(SPEC, rows, step)).rejections
        worker.restart()
    assert settled(worker.model)["digest"] == fresh_fit(SPEC, frame)["digest"]


def test_a_file_in_any_order_can_pass_the_limit_on_a_group(monkeypatch):
    monkeypatch.setattr("rvgal_tables.formats.memory.BLOCK_ROWS", 400)
    found = rvgal.Model.from_data(SPEC.replace(limits={"group_rows": 40}), FRAME[::-1]).summary().to_dict()
    assert gap(found, fresh_fit(SPEC, FRAME)) < 0.1


def test_the_warning_comes_even_if_every_row_is_condensed_at_once():
    model = rvgal.Model.from_formula("y ~ x + (1 | g)", "gaussian", FRAME, time="t", limits={"group_rows": 50})
    assert warns(model.update(FRAME, id="all").summary())
