"""The settled posterior depends on the rows alone."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.accuracy.cases import BUNDLED, ORDERS, Case
from benchmarks.references.expected import gap, misses
from benchmarks.references.scenarios import scenario
from rvgal import Model


@cache
def whole(name):
    found = scenario(name)
    spec = found.spec()
    return found.frame, spec, Model(spec).update(found.frame).summary()


@pytest.mark.parametrize(
    "name", ["bernoulli-40-groups", "negative-binomial", "slope-counts", "slope-20-groups", "crossed-counts"]
)
@settings(derandomize=True, database=None, deadline=None, max_examples=6)
@given(
    seed=st.integers(0, 2**32 - 1),
    sort_by=st.sampled_from([None, "g", "y", "x"]),
    cuts=st.lists(st.floats(0, 1), min_size=1, max_size=5),
)
def test_order_and_batch_size_do_not_matter(name, seed, sort_by, cuts):
    """Batches cut through groups, so groups also come back with more rows."""
    frame, spec, expected = whole(name)
    frame = frame.sample(frac=1, random_state=seed)
    frame = frame.sort_values(sort_by, kind="stable") if sort_by else frame
    model = Model(spec)
    for _, rows in frame.groupby(np.searchsorted(sorted(cuts), np.linspace(0, 1, len(frame)))):
        model.update(rows)
    summary = model.summary()
    assert (summary.settled, summary.groups, summary.observations) == (True, expected.groups, expected.observations)
    assert gap(summary, expected) < 0.05


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("folder", BUNDLED, ids=lambda folder: folder.name)
def test_real_data_are_right_all_along_the_stream(folder, order):
    case = Case.load(folder)
    model, batches = Model(case.spec), list(case.batches(order, 20 if folder.name == "six-city" else 4))
    for count, batch in enumerate(batches, 1):
        summary = model.update(batch).summary()
        assert summary.settled
        if count <= 3 or count % (1 + len(batches) // 6) == 0:
            assert gap(summary, Model(case.spec).update(pd.concat(batches[:count])).summary()) < 0.25
    assert [miss for miss in misses(summary, case.reference) if not miss.within(case.bounds)] == []
    # The seizure counts vary more than Poisson's, and a few reaction times are far out.
    misfits = {"epilepsy": ["overdispersion"], "sleepstudy": ["heavy_tails"]}.get(folder.name, [])
    assert [found["code"] for found in summary.to_dict()["diagnostics"] if found["warning"]] == misfits
