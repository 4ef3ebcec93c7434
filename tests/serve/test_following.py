"""A follower of a model's stored records holds what the model holds. No broker: this tests the arithmetic."""

from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest

from rvgal.serve.replica import RowFollower
from rvgal_engine.results import answers
from rvgal_engine.rows import placing
from rvgal_engine.snapshot.shares import export_shares
from rvgal_schemas.records.checkpoints import SHARE
from rvgal_schemas.records.keys import RowsKey
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import live, record, send, spec_of


class Pair:
    """A model that works, and a copy that hears of its rows and its shares, not always at once."""

    def __init__(self, spec):
        self.worker, self.copy = live(spec, (0, 1)), live(spec, ())
        self.rows, self.unread = RowFollower(self.copy), []

    def work(self, records):
        partitions = [int(each["group"]) % 2 for each in records]
        outcome = send(self.worker, records, partitions)
        writes = [
            (partitions[at], RowsKey("m", id, name), OBSERVATION.encode(records[at])) for at, name, id in outcome.kept
        ]
        writes += [(partition, RowsKey("m", id, name), None) for partition, name, id in outcome.dropped]
        self.unread += [message(*write) for write in writes + outcome.writes]

    def hear(self, rows=None, shares=True):
        self.rows.load(self.unread[:rows])
        del self.unread[:rows]
        exported = export_shares(self.worker, list(range(len(self.worker.posteriors.shares)))) if shares else []
        self.rows.follower.advance([SHARE.decode(SHARE.encode(share)) for share in exported])


def message(partition, key, value):
    return SimpleNamespace(key=key.encode, value=lambda: value, partition=lambda: partition)


def held(model):
    groups = model.live()
    counts = model.counts(groups)
    columns = (counts[name].tolist() for name in ("rows", "condensed_rows", "checksum"))
    return dict(zip((model.groups.names[group] for group in groups), zip(*columns, strict=True), strict=True))


def reading(spec, generator, group, record_id, moment, size, span=4):
    x, k = generator.normal(size=size), generator.integers(5, size=size)
    y = generator.poisson(np.exp(0.4 * x + 0.5 * np.sin(group) + 0.3 * np.cos(k)))
    numbers = {"y": y, "x": x, "t": moment - generator.integers(span, size=size)}
    if spec.design.process:
        numbers["y"] = 0.4 * x + np.sin(numbers["t"] / 2 + group) + 0.5 * generator.normal(size=size)
    return record(
        group,
        record_id,
        by="ab"[group % 3 > 0] if spec.by else "",
        labels={"k": list(map(str, k))} if "k" in spec.design.label_columns else {},
        **{name: numbers[name] for name in spec.design.numeric_columns},
    )


KINDS = {
    "long": {},
    "slopes": {"formula": "y ~ x + (x | g)", "family": "gaussian"},
    "by": {"by": "site"},
    "nested": {"formula": "y ~ x + (1 | g/k)"},
    "crossed": {"formula": "y ~ x + (1 | g) + (1 | k)"},
    "window": {"time": "t", "window": 9},
    "condensed": {"limits": {"group_rows": 60}},
    "condensed-window": {"time": "t", "window": 9, "limits": {"group_rows": 50}},
    "series": {"formula": "y ~ x + (1 | g) + ou(t | g)", "family": "gaussian"},
    "condensed-series": {"formula": "y ~ x + ou(t | g)", "family": "gaussian", "limits": {"group_rows": 60}},
    "window-series": {"formula": "y ~ x + (1 | g) + ou(t | g)", "family": "gaussian", "time": "t", "window": 9},
    "frozen": {"limits": {"kept_rows": 60}},
}


@pytest.mark.parametrize("kind", KINDS)
def test_through_appends_corrections_and_withdrawals(kind):
    spec, generator = spec_of(**KINDS[kind]), np.random.default_rng(1)
    pair = Pair(spec)
    for step in range(12):
        groups = np.arange(8) + 8 * step * (kind == "frozen")
        size = 2 if kind == "frozen" else 10
        records = [reading(spec, generator, group, step, step, size) for group in groups.tolist()]
        records.append(reading(spec, generator, int(generator.choice(groups)), max(step - 1, 0), step, 3))
        if step % 4 == 3:
            records.append(
                records[step % 7] | {"action": "FORGET_RECORD", "id": str(step - 2), "numbers": {}, "labels": {}}
            )
        if step in (6, 11):
            records.append(records[7] | {"action": "FORGET_GROUP", "numbers": {}, "labels": {}})
        pair.work(records)
        if step in (1, 5, 11):
            pair.worker.settle()
        if step % 3 != 1:  # the two topics are read apart, so either can be ahead
            pair.hear(rows=int(generator.integers(len(pair.unread) + 1)), shares=bool(step % 3))
        if step % 2:
            pair.hear()
            assert held(pair.copy) == held(pair.worker)
            assert pair.copy.groups.index_of.keys() == pair.worker.groups.index_of.keys()
    shares = pair.worker.posteriors.shares
    assert shares["condensed_rows"].any() == kind.startswith("condensed")
    assert shares["frozen_groups"].any() == (kind == "frozen")
    assert pair.copy.revisits.completed == 0
    for by in pair.worker.posteriors.index:
        (mean, covariance), (found, found_covariance) = (
            model.posteriors.marginal(model.posteriors.index[by]) for model in (pair.worker, pair.copy)
        )
        sds = np.sqrt(covariance.diagonal())
        assert np.abs((found - mean) / sds).max() < 0.01
        assert np.sqrt(found_covariance.diagonal()) == pytest.approx(sds, rel=0.01)
        wanted, given = (effects_of(model, by) for model in (pair.worker, pair.copy))
        assert given.keys() == wanted.keys()
        assert max(abs(given[key]["mean"] - each["mean"]) / each["sd"] for key, each in wanted.items()) < 0.05


def effects_of(model, by):
    index = model.posteriors.index[by]
    found = answers.group_effects(model, index, np.array(list(answers.held_groups(model, index).values())))
    return {(each["factor"], each["group"], each["term"]): each for each in found}


@pytest.mark.parametrize(("first", "span"), [({}, 4), ({"rows": 0}, 4), ({"shares": False}, 1)])
def test_a_long_group_is_neither_evaluated_nor_searched_whole(first, span):
    spec, generator = spec_of(time="t", window=150), np.random.default_rng(2)
    pair = Pair(spec)
    pair.work([reading(spec, generator, group, step, step, 5, span) for step in range(160) for group in range(4)])
    pair.worker.settle()
    pair.hear()
    for step in range(160, 163):
        pair.work([reading(spec, generator, group, step, step, 5, span) for group in range(4)])
        assert any(each.value() is None for each in pair.unread)
        with patch.object(placing, "merge", wraps=placing.merge) as merge:
            pair.hear(**first)
            pair.hear()
        assert max(len(call.args[0].rows) for call in merge.call_args_list) < 200
    assert held(pair.copy) == held(pair.worker)
    groups = pair.copy.live()
    assert pair.copy.store.count[groups].min() > 700
    assert pair.copy.working(groups).count.max() < 120
