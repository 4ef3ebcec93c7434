"""Group effects against lme4, and predictions and surprise against simulated truth."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.random import RandomState

from benchmarks.accuracy.cases import BUNDLED, ROOT, Case
from benchmarks.references.scenarios import crossed, nested, slopes
from benchmarks.references.simulate import basic
from rvgal import Model
from rvgal_engine.live_model import LiveModel
from rvgal_engine.results.answers import Arrivals
from rvgal_engine.rows.coding import code_observations
from tests.engine.streams import records_of


@pytest.mark.parametrize(("folder", "tolerance"), [(BUNDLED[0], 0.03), (BUNDLED[2], 0.15)], ids=["six-city", "sleep"])
def test_modes_agree_with_ranef(folder, tolerance):
    """In lme4's conditional sds. With 18 subjects, the posterior's covariance is not quite REML's estimate."""
    case = Case.load(folder)
    lme4 = pd.read_csv(ROOT / "benchmarks/references/ranef.csv", dtype={"group": str}).query("case == @folder.name")
    found = pd.DataFrame(Model(case.spec).update(case.frame).effects())
    both = found.merge(lme4, on=["group", "term"], suffixes=("", "_lme4"))
    assert len(both) == len(found) == len(lme4)
    assert ((both["mode"] - both.mode_lme4).abs() / both.sd_lme4).max() < tolerance


MAKERS = {
    "slopes": lambda random: slopes(random, "gaussian", 1, 1200, 4),
    "counts": lambda random: basic(random, "poisson", [4] * 1200, intercept=6),
    "overdispersed": lambda random: basic(random, "negative_binomial", [4] * 1200, intercept=5, extra=3),
    "nested": lambda random: nested(random, "gaussian", (600, 3), (2, 4)),
    "crossed": lambda random: crossed(random, "gaussian", 1200, 4, 30),
}


@pytest.mark.parametrize("name", MAKERS)
def test_90_percent_intervals_cover_held_out_rows(name):
    """Counts are large here: a small count's interval must cover more than 90%, as its bounds are whole numbers."""
    random = RandomState(0)
    found = MAKERS[name](random)
    frame = found.frame
    new_group = frame.g % 2 == 1
    new_inner = (frame.b == 2) & ~new_group if "b" in frame else False & new_group
    returning = ~frame.duplicated([column for column in ("g", "b") if column in frame]) & ~new_group & ~new_inner
    model = Model(found.spec()).update(frame[~(new_group | new_inner | returning)])
    for kind, rows in {"new": new_group, "new inner": new_inner, "known": returning}.items():
        if rows.any():
            held_out = frame[rows].drop_duplicates("g" if kind != "known" else None)
            predicted = pd.DataFrame(model.predict(held_out.drop(columns="y"), level=0.9))
            assert (predicted.known_group == (kind != "new")).all()
            share = np.mean((predicted.lower <= held_out.y.to_numpy()) & (held_out.y.to_numpy() <= predicted.upper))
            assert abs(share - 0.9) < 3 * np.sqrt(0.9 * 0.1 / len(held_out)), kind


def test_intervals_allow_for_a_new_crossed_level():
    found = crossed(RandomState(0), "gaussian", 100, 10, 40)
    model = Model(found.spec()).update(found.frame)
    known, new = model.predict({"g": ["0", "0"], "item": ["0", "unseen"], "x": [0.0, 0.0]})
    added = ((new["upper"] - new["lower"]) ** 2 - (known["upper"] - known["lower"]) ** 2) / (2 * 1.645) ** 2
    assert added == pytest.approx(0.6**2, rel=0.5)


@pytest.mark.parametrize(
    ("family", "fault"),
    [("gaussian", lambda y: y + 4), ("poisson", lambda y: 3 * y), ("poisson", lambda y: 0 * y)],
    ids=["offset", "tripled", "dead"],
)
def test_a_faulty_device_is_the_most_surprising(family, fault):
    found = basic(RandomState(0), family, [15] * 200, intercept=2, sd=0.5)
    spec, late = found.spec(), found.frame.groupby("g").cumcount() >= 10
    model, fresh = LiveModel(spec, torch.device("cpu")), found.frame[late]
    fresh = fresh.assign(y=fresh.y.where(fresh.g != 17, fault(fresh.y)))
    model.apply(code_observations(spec, records_of(spec, found.frame[~late], "early"), [0] * 200)[0])
    model.settle()
    batch = code_observations(spec, records_of(spec, fresh, "late"), [0] * 200)[0]
    arrivals = Arrivals(model, batch)
    model.apply(batch)
    surprise = pd.Series({update["group"]: update["surprise"] for _, update in arrivals.updates(set(range(200)))})
    sound = surprise.drop("17")
    assert (len(surprise), surprise.idxmax()) == (200, "17")
    assert abs(sound.mean()) < 0.25
    assert 0.75 < sound.std() < 1.25
