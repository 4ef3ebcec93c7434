"""Windows, the limit on kept rows, and the other limits."""

import numpy as np
import pandas as pd
import pytest

import rvgal
from rvgal_engine.results.answers import Arrivals
from rvgal_engine.rows.coding import code_observations
from tests.engine.streams import counts, fresh_fit, live, reasons, record, records_of, send, settled, spec_of
from tests.support.cases import gap


def warnings_of(summary):
    return {found["code"] for found in summary["diagnostics"] if found["warning"]}


def test_a_window_follows_a_jump():
    model, slopes = rvgal.Model(spec_of(time="t", window=10)), []
    generator = np.random.default_rng(0)
    effects = 0.5 * generator.normal(size=40)
    for day in range(32):
        x = generator.normal(size=40)
        y = generator.poisson(np.exp(1 + (0.2 if day < 20 else 0.8) * x + effects))
        slopes.append(model.update({"g": range(40), "x": x, "y": y, "t": [day] * 40}).summary()["x"])
    assert slopes[19].lower < 0.2 < slopes[19].upper < 0.4
    assert slopes[19].upper < slopes[24].mean < slopes[31].lower
    assert slopes[31].lower < 0.8 < slopes[31].upper
    assert model.summary().observations == 400


def windowed():
    model = live(spec_of(time="t", window=10))
    send(model, [record(group, day, y=[1], x=[group], t=[day]) for day in range(20) for group in range(4)])
    assert model.kept_rows == 40
    return model


def test_two_broken_clocks_do_not_empty_the_window():
    model = windowed()
    send(model, [record(group, f"bad{n}", y=[1], x=[0], t=[1e9 + n]) for group in (0, 1) for n in range(5)])
    assert settled(model)["observations"] == 50


def test_a_far_future_first_record_does_not_make_the_rest_late():
    model = live(spec_of(time="t", window=10))
    send(model, [record("first", y=[1], x=[0], t=[1e9])])
    assert not send(model, [record(group, y=[1], x=[0], t=[5]) for group in range(5)]).rejections
    assert settled(model)["observations"] == 6


def test_late_rows_are_left_out_and_a_wholly_late_record_is_rejected():
    model = windowed()
    outcome = send(model, [record(0, "a", y=[1], x=[0], t=[9]), record(0, "b", y=[1, 1], x=[0, 0], t=[9, 10])])
    assert (reasons(outcome), outcome.late_rows, model.kept_rows) == ({0: "late"}, 2, 41)


def test_dates_in_milliseconds_are_rejected():
    outcome = send(live(spec_of(time="t", window="30d")), [record(0, y=[1], x=[0], t=[1.7e12])])
    assert reasons(outcome) == {0: "future"}


@pytest.mark.parametrize("seed", range(3))
def test_ten_times_the_limit_stays_near_the_unlimited_fit(seed):
    frame, spec = counts(3000, 5, seed), spec_of(limits={"kept_rows": 1500, "group_rows": 100})
    model, records = live(spec), records_of(spec, frame)
    for first in range(0, len(records), 100):
        send(model, records[first : first + 100])
        assert model.kept_rows <= 1500
    found, expected = settled(model), fresh_fit(spec_of(), frame)
    assert [found[key] for key in ("groups", "observations", "digest")] == [3000, 15000, expected["digest"]]
    assert found["frozen_groups"] >= 2700
    assert gap(found, expected) < 0.25
    assert not warnings_of(found)


def test_freezing_a_sorted_stream_is_warned_of():
    frame, spec = counts(1500, 5), spec_of(limits={"kept_rows": 750, "group_rows": 100})
    model, records = live(spec), sorted(records_of(spec, frame), key=lambda each: sum(each["numbers"]["y"]))
    for first in range(0, len(records), 100):
        send(model, records[first : first + 100])
    assert "frozen_drift" in warnings_of(settled(model))


def frozen():
    spec = spec_of(limits={"kept_rows": 100, "group_rows": 50})
    model, records = live(spec), records_of(spec, counts(30, 5))
    send(model, records[:15])
    send(model, records[:1])  # touched again, so it outlasts the groups after it
    outcome = send(model, records[15:])
    assert {name for _, name, _ in outcome.dropped} == {str(group) for group in range(1, 12)}
    return model, records


def test_a_frozen_record_is_never_counted_twice():
    model, records = frozen()
    assert reasons(send(model, records)) == dict.fromkeys(range(1, 12), "frozen")
    assert settled(model)["observations"] == 150


def test_a_frozen_group_that_returns_counts_as_new_and_says_so():
    model, _ = frozen()
    assert not send(model, [record(1, "later", y=[2], x=[0])]).rejections
    summary = settled(model)
    assert (summary["groups"], summary["observations"]) == (31, 151)
    assert "frozen_returned" in warnings_of(summary)
    assert reasons(send(model, [record(1, action="FORGET_GROUP")])) == {0: "frozen"}
    assert settled(model)["observations"] == 150


def test_a_full_window_drops_rows_and_says_so():
    spec = spec_of(time="t", window=100, limits={"kept_rows": 100, "group_rows": 50})
    model = live(spec)
    send(model, records_of(spec, counts(30, 5).assign(t=0)))
    summary = settled(model)
    assert (summary["observations"], summary["frozen_groups"]) == (95, 0)
    assert "window_cut" in warnings_of(summary)


def test_a_group_of_ever_new_inner_groups_is_the_only_one_too_large():
    model = live(spec_of("y ~ x + (1 | g/k)", limits={"group_rows": 4}))
    outcomes = [send(model, [record(0, n, y=[1], x=[0], labels={"k": [str(n)]})]) for n in range(12)]
    assert [reasons(outcome) for outcome in outcomes] == [{}] * 9 + [{0: "group_too_large"}] * 3
    assert settled(model)["observations"] == 9


def test_posteriors_by_site_are_independent_and_limited():
    model, frames = (
        live(spec_of(by="site", limits={"posteriors": 3})),
        [counts(20, 4, seed, seed / 3) for seed in range(4)],
    )
    records = [each | {"by": f"s{site}"} for site in range(4) for each in records_of(spec_of(), frames[site])]
    assert reasons(send(model, records)) == dict.fromkeys(range(60, 80), "too_many_posteriors")
    for site in range(3):
        assert gap(settled(model, f"s{site}"), fresh_fit(spec_of(), frames[site])) < 0.02


def test_levels_beyond_the_limit_are_refused_with_the_reason():
    spec = spec_of("y ~ x + (1 | g) + (1 | item)", limits={"levels": 3})
    outcome = send(live(spec), [record(n, y=[1], x=[0], labels={"item": [item]}) for n, item in enumerate("abcda")])
    assert reasons(outcome) == {3: "too_many_levels"}
    with pytest.raises(rvgal.RvgalError, match=r"'item' would have more than 3 effects.*`unit`"):
        rvgal.Model(spec).update(pd.DataFrame({"g": 1, "item": list("abcd"), "x": 0, "y": 1}))


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (record("new", y=[1], x=[1e6]), "numerics"),
        (record("new", y=[1], x=[1e300]), "invalid_value"),
        (record("new", y=[float("nan")], x=[0]), "invalid_value"),
        (record("new", y=[-1], x=[0]), "invalid_value"),
        (record("new", y=[1]), "malformed"),
        (record("new", y=[1, 2], x=[0]), "malformed"),
        (record("new", y=[], x=[]), "malformed"),
        (record("", y=[1], x=[0]), "malformed"),
        (record("new", by="site", y=[1], x=[0]), "malformed"),
    ],
)
def test_a_bad_record_leaves_the_posterior_as_it_was(bad, reason):
    model = live(spec_of())
    send(model, records_of(model.spec, counts(30, 5)))
    before = settled(model)
    assert reasons(send(model, [bad])) == {0: reason}
    assert settled(model) == before


def test_a_group_must_keep_to_one_partition():
    model = live(spec_of(), (0, 1))
    assert reasons(send(model, [record(7, n, y=[1], x=[0]) for n in range(3)], [0, 1, 0])) == {1: "wrong_partition"}


@pytest.mark.parametrize("settle_between", [True, False])
def test_withdrawing_a_gross_outlier_leaves_no_trace(settle_between):
    model = live(spec_of())
    send(model, records_of(model.spec, counts(30, 5)))
    before = settled(model)
    send(model, [record(3, "typo", y=[1], x=[150])])
    if settle_between:
        assert gap(settled(model), before) > 1
    send(model, [record(3, "typo", action="FORGET_RECORD")])
    assert gap(settled(model), before) < 0.02


@pytest.mark.parametrize("batch", [1, 180])
def test_a_window_never_fills_a_group_that_it_would_have_emptied(batch):
    model = live(spec_of(time="t", window=10, limits={"group_rows": 20}))
    records = [record(group, day, y=[1], x=[0], t=[day]) for day in range(60) for group in range(3)]
    assert not any(send(model, records[first : first + batch]).rejections for first in range(0, 180, batch))
    summary = settled(model)
    assert (summary["observations"], "window_cut" in warnings_of(summary)) == (30, False)


def test_an_overfull_group_in_a_window_condenses_its_oldest_records():
    model = live(spec_of(time="t", window=100, limits={"group_rows": 5}))
    outcome = send(model, [record(0, day, y=[day, day], x=[0, 0], t=[day, day]) for day in (3, 1, 2)])
    assert (len(outcome.dropped), outcome.rejections) == (1, {})
    assert sorted(model.store.read(model.groups.find(["0"])).rows[:, 0]) == [2, 2, 3, 3]
    assert (settled(model)["observations"], "window_cut" in warnings_of(settled(model))) == (6, False)


def test_freezing_under_a_poorly_informed_posterior_is_warned_of():
    spec = spec_of(family="gaussian", by="site", limits={"kept_rows": 20, "group_rows": 10})
    model, sites = live(spec), [records_of(spec_of(), counts(20, 5, seed)) for seed in range(6)]
    for turn in range(20):
        send(model, [records[turn] | {"by": str(site)} for site, records in enumerate(sites)])
    gaps = {}
    for site in range(6):
        found = settled(model, str(site))
        gaps[site] = gap(found, fresh_fit(spec_of(family="gaussian"), counts(20, 5, site)))
        assert gaps[site] < 0.25 or "frozen_drift" in warnings_of(found)
    assert max(gaps.values()) > 0.25


@pytest.mark.parametrize("value", [1e6, 1e8, 1e9, 1e12])
def test_rounding_does_not_outlive_an_outlier(value):
    model = live(spec_of(family="gaussian"))
    send(model, records_of(model.spec, counts(600, 5)))
    before = settled(model)
    send(model, [record("typo", y=[value, 1], x=[0, 1])])
    send(model, [record("typo", action="FORGET_GROUP")])
    assert gap(settled(model), before) < 0.02


def test_a_wild_row_does_not_break_its_groups_scoring():
    model, labels = live(spec_of("y ~ x + (1 + x | g) + (1 | g:i)", publish_effects=True)), {"i": ["a", "b"]}
    send(model, [record(group, labels=labels, x=[0.5, -1], y=[group % 4, group % 3]) for group in range(20)])
    model.settle()
    assert not send(model, [record("wild", labels=labels, x=[1000, 1], y=[3, 0])]).rejections
    batch, _ = code_observations(model.spec, [record("wild", "next", labels=labels, x=[0, 1], y=[1, 1])], [0])
    arrivals = Arrivals(model, batch)
    model.apply(batch)
    ((_, update),) = arrivals.updates({0})
    assert (update["rows"], np.isfinite(update["surprise"])) == (4, True)
