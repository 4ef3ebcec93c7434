"""Several models, each with its own partition's rows, must settle to the answer of one."""

import numpy as np
import pandas as pd
import pytest

from rvgal import RvgalError
from rvgal_consumer.storage.stored_rows import RowLoader
from rvgal_engine.snapshot.shares import export_shares, fold_shares
from rvgal_model.spec import load_model
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import (
    exchange,
    fresh_fit,
    live,
    record,
    records_of,
    send,
    settled,
    spec_of,
    stored,
    summary_of,
)
from tests.support.cases import CASES, SIX_CITY, gap

SPLITS = {
    "evenly": lambda ranks: ranks % 3,
    "by response": lambda ranks: ranks * 3 // len(ranks),
    "two extreme groups alone": lambda ranks: (ranks > 1) * 1 + (ranks >= len(ranks) - 2),
}


def settle_together(models):
    """All revisit at once, each against the others' last terms: the schedule most likely to oscillate."""
    for _ in range(60):
        for model in models:
            model.settle()
            model.refinements.complete(0)
        if not exchange(models):
            return [summary_of(model) for model in models]
    raise AssertionError("the models never agreed")


def shared_fit(spec, frame, split, steps=1):
    records = records_of(spec, frame)
    means = [np.mean(each["numbers"][spec.design.response_columns[0]]) for each in records]
    partitions = SPLITS[split](np.argsort(np.argsort(means, kind="stable")))
    models = [live(spec, [partition]) for partition in range(3)]
    for part in np.array_split(np.arange(len(records)), steps):
        for partition, model in enumerate(models):
            send(model, [records[index] for index in part if partitions[index] == partition], partition)
            model.settle()
        exchange(models)
    return settle_together(models)


@pytest.mark.parametrize("steps", [1, 5])
@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_partitions_settle_to_the_single_answer(case, split, steps):
    spec = load_model(case.model)
    expected = fresh_fit(spec, case.data)
    for summary in shared_fit(spec, case.frame(), split, steps):
        assert summary["settled"]
        assert (summary["groups"], summary["digest"]) == (expected["groups"], expected["digest"])
        assert gap(summary, expected) < 0.05


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g/k)", "y ~ x + (1 | g) + (1 | k)"])
def test_nested_and_crossed_models_are_shared_too(formula):
    generator = np.random.default_rng(3)
    group = np.repeat(np.arange(45), 6)
    level = generator.integers(0, 4, len(group)) + group // 8  # later groups bring new levels
    x = generator.normal(size=len(group))
    eta = 0.4 * x + 0.5 * generator.normal(size=45)[group] + 0.6 * generator.normal(size=10)[level]
    spec, frame = spec_of(formula), pd.DataFrame({"g": group, "k": level, "x": x, "y": generator.poisson(np.exp(eta))})
    expected = fresh_fit(spec, frame)
    for summary in shared_fit(spec, frame, "by response", steps=3):
        assert summary["settled"]
        assert gap(summary, expected) < 0.05


def test_settled_speaks_for_every_partition():
    spec = load_model(SIX_CITY.model)
    records, models = records_of(spec, SIX_CITY.frame()), [live(spec, [0]), live(spec, [1])]
    send(models[0], records[:200], 0)
    send(models[1], records[200:], 1)
    models[0].settle()
    for _ in range(3):  # the first never revisits again, so its terms stay those of children who never wheeze
        exchange(models)
        models[1].settle()
    assert not summary_of(models[1])["settled"]
    assert all(summary["settled"] for summary in settle_together(models))


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("withdrawn", [True, False])
def test_a_group_that_two_partitions_accepted_can_be_restored(order, withdrawn):
    spec, logs, shares = spec_of(), {}, []
    for partition in (0, 1):
        model, records = live(spec, [partition]), [record("g", y=[partition], x=[0])]
        ((_, name, record_hash),) = send(model, records, partition).kept
        logs[partition] = [stored(partition, name, record_hash, OBSERVATION.encode(records[0]))]
        if withdrawn and partition:
            send(model, [record("g", action="FORGET_GROUP")], partition)
            logs[partition].append(stored(partition, name, record_hash, None))
        shares += export_shares(model, [0])
    model = live(spec, ())
    fold_shares(model, shares)
    loader = RowLoader({"m": model})
    for partition in order:
        loader.load(logs[partition])
    loader.finish({0, 1})
    assert settled(model)["groups"] == 2 - withdrawn
    send(model, [record("g", action="FORGET_GROUP")], 0)
    assert settled(model)["groups"] == 1 - withdrawn
    assert (len(model.groups.index_of), model.groups.namesakes) == (1 - withdrawn, {})


def test_levels_far_beyond_the_limit_together_are_refused_with_the_remedy():
    spec = spec_of("y ~ x + (1 | g) + (1 | k)")
    models = [live(spec, [partition]) for partition in (0, 1)]
    for partition, model in enumerate(models):
        levels = {"k": [f"{partition}-{number}" for number in range(300)]}
        send(model, [record(partition, y=[1] * 300, x=[0] * 300, labels=levels)], partition)
    with pytest.raises(RvgalError, match=r"600 crossed effects.*`unit`"):
        exchange(models)


def test_a_group_with_one_more_row_of_zeros_is_not_taken_for_another_partitions():
    model = live(spec_of(), (0, 1))
    send(model, [record(group, y=[0, 1], x=[0, 1]) for group in range(5)], 0)
    send(model, [record(group, y=[1], x=[1]) for group in range(5, 10)], 1)
    distinct = model.snapshot(np.array([0]))[1]
    assert (distinct.count.tolist(), distinct.weight.tolist()) in (([1, 2], [5, 5]), ([2, 1], [5, 5]))
