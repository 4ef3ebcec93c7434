"""State from before a level was added carries on, although its rows are gone."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rvgal.operations.backup_file import Stored
from rvgal_consumer.storage.stored_rows import RowLoader
from rvgal_engine.snapshot.shares import export_shares, fold_shares
from rvgal_engine.snapshot.widening import widen_share, widening
from rvgal_schemas.records.keys import RowsKey
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import counts, fresh_fit, live, records_of, send, settled, spec_of
from tests.support.cases import gap

KINDS = {
    "gaussian": ("y ~ mode * x + (1 + x | g)", "gaussian", {"group_rows": 10}, "condensed_rows"),
    "poisson": ("y ~ mode + x + (1 | g)", "poisson", {"group_rows": 10}, "condensed_rows"),
    "crossed": ("y ~ mode + x + (1 | g) + (1 | k)", "poisson", {"group_rows": 34}, "condensed_rows"),
    "series": ("y ~ mode + x + (1 | g) + ou(t | g)", "gaussian", {"group_rows": 10}, "condensed_rows"),
    "frozen": ("y ~ mode + x + (1 | g)", "gaussian", {"kept_rows": 500}, "frozen_groups"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior_is_that_of_a_fit_with_the_level_from_the_start(kind):
    formula, family, limits, gone = KINDS[kind]
    frame = counts(160, 5) if kind == "frozen" else counts(20, 40)
    frame = frame.assign(mode=np.resize(["a", "b", "b"], 800), k=np.arange(800) % 2, t=np.arange(800) % 40)
    if kind == "series":
        steps = np.random.default_rng(1).normal(size=(2, 800))
        frame["y"] = frame.x + lfilter([1], [1, -0.7], steps[0]) + 0.7 * steps[1]
    is_late = (frame.g >= 140) if kind == "frozen" else (frame.t >= 35)
    frame.loc[is_late & (frame.index % 2 == 0), "mode"] = "c"
    before, after = (
        spec_of(formula, family, levels={"mode": list(each)}, limits=limits, refine=kind == "poisson")
        for each in ("ab", "abcd")
    )

    old, records = live(before), records_of(before, frame[~is_late])
    outcome = send(old, records)
    assert settled(old)[gone]
    assert kind != "poisson" or old.posteriors.refined
    stored = {RowsKey("m", id_hash, name): OBSERVATION.encode(records[at]) for at, name, id_hash in outcome.kept}
    stored |= {RowsKey("m", id_hash, name): None for _, name, id_hash in outcome.dropped}
    stored |= {key: value for _, key, value in outcome.writes}

    new = live(after, ())
    fold_shares(new, [widen_share(after, share) for share in export_shares(old, [0])])
    loader = RowLoader({"m": new})
    loader.load(Stored(0, key.encode(), value) for key, value in stored.items() if value)
    loader.finish({0}, widened={"m"})
    assert not send(new, records_of(after, frame[is_late], "late")).rejections
    found, wanted = settled(new), fresh_fit(after.replace(limits={"group_rows": 1000, "kept_rows": 1000}), frame)
    assert (found["groups"], found["observations"]) == (wanted["groups"], 800)
    assert gap(found, wanted) < (0.25 if kind == "frozen" else 0.1)


def test_only_levels_added_at_the_end_are_taken_up():
    def spec(levels, formula="y ~ mode + site + (1 | g)", **prior):
        return spec_of(formula, levels={"mode": list(levels), "site": ["x", "y", "z"]}, prior=prior)

    old = spec("ab").fingerprint
    assert widening(spec("abc", parameters={"mode[c]": {"sd": 3}}, center={"mode[c]": 0.1}), old)
    for changed in (spec("acb"), spec("bac"), spec("abc", fixed={"sd": 1}), spec("abc", "y ~ mode * site + (1 | g)")):
        assert widening(changed, old) is None
    sloped = "y ~ mode + site + (1 + mode | g)"
    assert widening(spec("abc", sloped), spec("ab", sloped).fingerprint) is None
