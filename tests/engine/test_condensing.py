"""Long groups: stand-ins while their rows are kept, and condensing at a limit."""

from functools import cache

import numpy as np
import pytest
import torch

import rvgal
from benchmarks.references.fleets import FORMULAS, fleet
from rvgal_engine.rows import stand_ins
from rvgal_kernels.condense.recombination import recombine
from tests.engine.streams import (
    Logged,
    counts,
    exchange,
    fresh_fit,
    live,
    reasons,
    record,
    records_of,
    send,
    settled,
    spec_of,
)
from tests.engine.test_bounds import warnings_of
from tests.engine.test_sharing import settle_together
from tests.support.cases import gap

LEVELS = {"mode": ["a", "b", "c"]}


def fit_of_every_row(spec, rows):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stand_ins, "LARGEST_CACHED_STAND_IN", 0)
        return fresh_fit(spec.replace(limits={"kept_rows": None, "group_rows": None}), rows)


def fleet_spec(family, kind, **settings):
    return spec_of(FORMULAS[kind], family, levels=LEVELS if kind == "late-level" else {}, **settings)


@pytest.mark.parametrize("rows", [5, 30, 1000])
def test_recombination_keeps_every_sum_with_few_positive_weights(rows):
    features = torch.randn(7, rows, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    features[:, :, 0], features[:, :, 1], features[0, 4:] = 1, 3 * features[:, :, 2], 0  # dependent, and padding
    kept, scale = recombine(features)
    assert kept.shape[1] <= 9
    assert (scale >= 0).all()
    torch.testing.assert_close((features[torch.arange(7)[:, None], kept] * scale[..., None]).sum(1), features.sum(1))


@pytest.mark.parametrize(
    ("family", "kind", "bound"),
    [
        *[(family, "plain", 0.1) for family in ("binomial", "negative_binomial")],
        *[("gaussian", kind, 0.1) for kind in ("slopes", "crossed", "series")],
        *[("poisson", kind, 0.1) for kind in ("slopes", "nested", "uneven")],
        *[("bernoulli", kind, 0.1) for kind in ("drifting", "rare", "late-level")],
        ("poisson", "series", 0.25),
    ],
)
def test_a_fleet_at_twenty_times_the_limit_over_three_partitions_and_restarts(family, kind, bound):
    frame = fleet(family, kind, 30, 1600 if kind == "uneven" else 400)
    spec = fleet_spec(family, kind, limits={"kept_rows": len(frame) // 60})
    workers = [Logged(spec, [partition]) for partition in range(3)]
    for step, part in enumerate(np.array_split(np.arange(len(frame)), 8)):
        rows = frame.iloc[part]
        for partition, worker in enumerate(workers):
            assert not worker.send(records_of(spec, rows[rows.g % 3 == partition], step), partition).rejections
            assert worker.model.kept_rows <= spec.limits.kept_rows
            worker.model.settle()
        exchange([worker.model for worker in workers])
        if step % 3 == 2:
            workers[step % 2].restart([worker.model for worker in workers])
    found, wanted = settle_together([worker.model for worker in workers])[0], fit_of_every_row(spec, frame)
    assert [found[key] for key in ("groups", "observations", "digest")] == [30, len(frame), wanted["digest"]]
    assert (found["settled"], found["frozen_groups"]) == (True, 0)
    assert found["condensed_rows"] >= 0.95 * len(frame)
    assert gap(found, wanted) < bound


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("family", "kind", "window"),
    [
        ("gaussian", "slopes", 150),
        ("poisson", "plain", 150),
        ("bernoulli", "plain", None),
        ("gaussian", "series", None),
    ],
)
def test_long_groups_end_as_a_fit_to_the_rows_that_survive(family, kind, window, seed, monkeypatch):
    """Appends, late rows, corrections, resends, withdrawals and restarts, with every tier of stand-ins in use."""
    monkeypatch.setattr(stand_ins, "TIER_RATIO", 1 if window else 2)
    random, frame = np.random.default_rng(seed), fleet(family, kind, 12, 400, seed)
    spec = fleet_spec(family, kind, time="t", window=window)
    worker, rows, sent = Logged(spec), {}, []
    arrival = frame.t + random.exponential(1, len(frame)) * np.where(random.random(len(frame)) < 0.01, 40, 1)
    for step, part in frame.groupby(arrival // 16):
        records = records_of(spec, part[part.t % 2 == 0], step) + records_of(spec, part[part.t % 2 == 1], f"{step}b")
        for earlier in random.choice(sent, 3) if sent else ():
            changed = earlier | {"numbers": earlier["numbers"] | {"x": [-x for x in earlier["numbers"]["x"]]}}
            records.append(
                [earlier, changed, record(earlier["group"], earlier["id"], action="FORGET_RECORD")][random.integers(3)]
            )
        assert set(reasons(worker.send(records)).values()) <= {"late"}
        sent += [each for each in records if each["numbers"]]
        rows |= {(each["group"], each["id"]): each["numbers"] for each in records}
        worker.model.settle()
        if step % 9 == 8:
            worker.restart()
    cutoff = worker.model.posteriors.clocks()[0] - (window or 0)
    alive = [
        {"g": key[0]} | dict(zip(own, row, strict=True))
        for key, own in rows.items()
        for row in zip(*own.values(), strict=True)
    ]
    found = settled(worker.model)
    wanted = fit_of_every_row(spec.replace(window=window and 1e9), [row for row in alive if row["t"] > cutoff])
    assert (found["digest"], found["settled"]) == (wanted["digest"], True)
    assert gap(found, wanted) < 0.05
    assert worker.model.stand_ins.cached(worker.model.live()).any()


@pytest.mark.parametrize("window", [None, 0.9])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_the_rows_that_a_tick_reads_do_not_grow_with_history(family, window):
    def rows_read(readings):
        frame = fleet(family, "plain", 12, readings + 60)
        spec = fleet_spec(family, "plain", time="t", window=window and window * readings)
        model, counts = live(spec), []
        for step, rows in frame.groupby((frame.t - readings).clip(-1) // 2):
            if step == 5:
                read = model.store._runs.read
                model.store._runs.read = lambda start, count, *rest, read=read: (
                    counts.append(count.sum()) or read(start, count, *rest)
                )
            send(model, records_of(spec, rows, step))
            model.settle()
        return sum(counts)

    assert rows_read(8000) < 1.5 * rows_read(1000)


@cache
def devices():
    return fleet("poisson", "plain", 12, 120)


def condensed(**limits):
    spec = fleet_spec("poisson", "plain", limits={"kept_rows": 300, **limits})
    worker, batches = (
        Logged(spec),
        [records_of(spec, rows, step) for step, rows in devices().groupby(devices().t // 10)],
    )
    for records in batches:
        worker.send(records)
    worker.restart()
    return worker, batches


def test_new_rows_can_be_corrected_and_condensed_ones_say_why_not():
    worker, batches = condensed()
    before = settled(worker.model)
    old, new = batches[0][0], batches[-1][0]
    outcome = worker.send(
        [old, record(0, old["id"], action="FORGET_RECORD"), record(0, new["id"], action="FORGET_RECORD")]
    )
    assert reasons(outcome) == {0: "condensed", 1: "condensed"}
    assert settled(worker.model)["observations"] == before["observations"] - 10
    assert "condensed" in {found["code"] for found in before["diagnostics"] if not found["warning"]}


@pytest.mark.parametrize("together", [True, False])
def test_a_condensed_group_can_be_forgotten_whole_and_sent_again(together):
    worker, batches = condensed(group_rows=50)
    before, forget, again = settled(worker.model), [record(0, action="FORGET_GROUP")], [each[0] for each in batches]
    if not together:
        assert not worker.send(forget).rejections
        assert not [key for key in worker.topic if getattr(key[1], "group", "") == "0"]
        worker.restart()
        assert gap(settled(worker.model), fit_of_every_row(worker.model.spec, devices().query("g > 0"))) < 0.05
    assert not worker.send(forget * together + again).rejections
    worker.restart()
    assert (settled(worker.model)["digest"], gap(settled(worker.model), before) < 0.05) == (before["digest"], True)
    assert "condensed" in reasons(worker.send(again)).values()
    assert settled(worker.model)["digest"] == before["digest"]


def test_a_resend_beyond_the_remembered_ids_counts_again_and_a_note_says_so():
    worker, batches = condensed(remembered_ids=30)
    assert 30 <= len(worker.model.remembered) < 60
    assert reasons(worker.send([batches[0][0], batches[-4][0]])) == {1: "condensed"}
    summary = settled(worker.model)
    assert summary["observations"] == len(devices()) + 10
    assert "ids_forgotten" in {found["code"] for found in summary["diagnostics"]}


def test_condensed_groups_freeze_once_they_themselves_do_not_fit():
    frame, spec = fleet("gaussian", "plain", 60, 20), fleet_spec("gaussian", "plain", limits={"kept_rows": 160})
    worker, records = Logged(spec), records_of(spec, frame)
    for first in range(0, 60, 10):
        worker.send(records[first : first + 10])
    worker.restart()
    found = settled(worker.model)
    assert (found["groups"], found["digest"]) == (60, fit_of_every_row(spec, frame)["digest"])
    assert 0 < found["frozen_groups"] < 20
    assert len(worker.send(records[:45]).rejections) == 45


def test_condensed_rows_leave_a_window_by_slices():
    frame = fleet("poisson", "plain", 12, 1200)
    frame.loc[frame.t < 500, "y"] = 0
    spec = fleet_spec("poisson", "plain", time="t", window=600, limits={"kept_rows": 600})
    worker = Logged(spec)
    for step, rows in frame.groupby(frame.t // 100):
        worker.send(records_of(spec, rows, step))
        worker.model.settle()
    worker.restart()
    found, wanted = settled(worker.model), fit_of_every_row(spec, frame)
    assert wanted["observations"] <= found["observations"] < 1.01 * wanted["observations"]
    assert gap(found, wanted) < 0.25
    assert not warnings_of(found)


@pytest.mark.parametrize("jump", [0, 1.5, 3, 6])
def test_an_error_from_condensing_that_matters_is_warned_of(jump):
    """The slope changes, far from where the first rows were condensed."""
    frame = fleet("bernoulli", "plain", 20, 600)
    later = np.random.default_rng(1).random(len(frame)) < 1 / (1 + np.exp(-(0.4 + jump) * frame.x))
    frame["y"] = np.where(frame.t < 30, frame.y, later)
    model = rvgal.Model(spec := fleet_spec("bernoulli", "plain", limits={"kept_rows": 400}))
    for _, rows in frame.groupby(frame.t >= 30):
        model.update(rows)
    found = model.summary().to_dict()
    error, warned = gap(found, fit_of_every_row(spec, frame)), "condensed_drift" in warnings_of(found)
    assert error < 0.1 or warned
    assert jump or not warned


def test_a_restore_refuses_rows_that_are_not_those_counted():
    worker = Logged(spec_of("y ~ log(x) + (1 | g)"))
    worker.send([record(group, y=[1], x=[2]) for group in range(3)])
    older = dict(worker.topic)
    worker.send([record(0, y=[5], x=[2])])
    worker.topic = older
    with pytest.raises(rvgal.RvgalError, match="their digest differs"):
        worker.restart()


def test_forgetting_a_group_that_once_froze_does_not_free_its_frozen_records():
    frame, spec = fleet("gaussian", "plain", 12, 20), fleet_spec("gaussian", "plain", limits={"kept_rows": 16})
    model, records = live(spec), records_of(spec, frame)
    for each in (*records, records[0] | {"id": "again"}, record(0, action="FORGET_GROUP")):
        send(model, [each])
    assert reasons(send(model, records[:1])) == {0: "condensed"}
    assert settled(model)["observations"] == len(frame)


def test_the_names_of_inner_groups_leave_the_window_with_their_rows():
    model = live(spec_of("y ~ x + (1 | g/day)", time="t", window=3))
    for day in range(10):
        send(model, [record(group, day, y=[1], x=[0], t=[day], labels={"day": [str(day)]}) for group in range(3)])
    assert sorted(model.groups.inner_names[0].values()) == ["7", "8", "9"]


@pytest.mark.parametrize(
    ("family", "rows", "awaits"), [("poisson", 400, True), ("poisson", 5, False), ("gaussian", 400, False)]
)
def test_a_model_says_when_its_rows_wait_for_an_estimate(family, rows, awaits):
    spec = spec_of(family=family)
    model = live(spec)
    send(model, records_of(spec, counts(8, rows)))
    assert model.awaits_estimate() == awaits
    model.settle()
    assert not model.awaits_estimate()
