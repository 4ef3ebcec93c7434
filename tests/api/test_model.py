import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import rvgal
from rvgal import DataWarning, RvgalError
from tests.support.cases import gap
from tests.support.studies import everything, new_model, study

DATA = study()
NESTED, CROSSED = "y ~ x + (1 | g/part)", "y ~ x + (1 | g) + (1 | item)"
FORMS = {
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "arrow": pa.Table.from_pandas,
    "columns": lambda frame: frame.to_dict("list"),
    "rows": lambda frame: frame.to_dict("records"),
    "categories and an index": lambda frame: frame.astype({"g": "category"}).set_index(frame.index[::-1]),
}


def assert_like_fit(model, rows, **settings):
    found, wanted = model.summary().to_dict(), new_model(**settings).update(rows).summary().to_dict()
    assert (found["groups"], found["observations"]) == (wanted["groups"], wanted["observations"])
    assert gap(found, wanted) < 0.05


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_table_gives_the_same_posterior(form):
    data = FORMS[form](DATA)
    models = [
        rvgal.Model.from_formula("y ~ x + item + (1 | g)", "gaussian", each).update(each) for each in (data, DATA)
    ]
    assert everything(models[0]) == everything(models[1])


def test_from_formula_adds_no_rows_and_its_model_file_loads(tmp_path):
    model = rvgal.Model.from_formula("y ~ scale(x) + item + (1 | g)", "gaussian", DATA, name="mine")
    assert model.summary().observations == 0
    (tmp_path / "other.toml").write_text(model.to_toml())
    assert everything(rvgal.Model(tmp_path / "other.toml").update(DATA)) == everything(model.update(DATA))
    assert repr(model) == "<rvgal.Model mine: y ~ scale(x) + item + (1 | g), gaussian>"


def test_rows_join_their_group_and_an_empty_update_is_harmless():
    model = new_model().update(DATA[:-2]).update([]).update(DATA[:0])
    for row in DATA[-2:].to_dict("records"):
        model.update(row)
    assert_like_fit(model, DATA)


def test_an_id_corrects_and_no_id_adds():
    model = new_model().update(DATA.assign(y=-DATA.y), id=1).update(DATA, id="1")
    assert_like_fit(model, DATA)
    assert model.update(DATA[:3]).update(DATA[:3]).summary().observations == len(DATA) + 6


def test_row_ids_correct_and_withdraw_single_rows():
    model = new_model(row_id="visit").update(DATA.assign(y=DATA.y + 50 * (DATA.index == 8))).update(DATA[8:9])
    assert_like_fit(model.forget("g0", record=2.0), DATA.drop(2))
    with pytest.raises(RvgalError, match="takes its id from the column 'visit'"):
        model.update(DATA, id="batch")


def test_forget_withdraws_a_group_or_a_record_and_says_when_there_is_none():
    model = new_model().update(DATA[DATA.visit < 5]).update(DATA[DATA.visit == 5], id="last")
    model.forget("g0").forget("g1", record="last")
    assert_like_fit(model, DATA[6:].drop(11))
    with pytest.warns(DataWarning, match="nothing was withdrawn"):
        model.forget("g0")
    with pytest.raises(RvgalError, match="text or a number, not a list"):
        model.forget(["g2", "g3"])


def test_forgetting_every_group_leaves_the_prior():
    model = new_model().update(DATA[:12]).forget("g0").forget("g1")
    assert gap(model.summary().to_dict(), new_model().summary().to_dict()) < 0.01
    assert model.effects() == []


def test_by_keeps_independent_posteriors():
    model = new_model(by="site")
    with pytest.raises(RvgalError, match="no posterior yet"):
        model.summary()
    model.update(DATA).forget("g1", by=2)
    assert model.by_values == ["1", "2"]
    alone = new_model().update(DATA[(DATA.site == 2) & (DATA.g != "g1")])
    assert gap(model.summary(by=2.0).to_dict(), alone.summary().to_dict()) < 0.05
    assert {effect["group"] for effect in model.effects(by=1)} == set(DATA.g[DATA.site == 1])
    assert [row["known_group"] for row in model.predict({"g": "g0", "site": [2, 1], "x": 0})] == [False, True]
    with pytest.raises(RvgalError, match="each of: '1', '2'"):
        model.summary()
    with pytest.raises(RvgalError, match="no posterior for '3'"):
        model.predict({"g": "g0", "site": 3, "x": 0})
    with pytest.raises(RvgalError, match="single posterior"):
        alone.summary(by=1)


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({}, {"y": "many"}, "row 1"),
        ({}, {"x": np.inf}, "'x'"),
        ({"method": "paper"}, {"g": "g0"}, "row 13: Method paper takes each group once"),
        ({"by": "site", "limits": {"posteriors": 2}}, {"site": 3}, "more than 2 values"),
        ({"formula": CROSSED, "limits": {"levels": 5}}, {"item": "new"}, "more than 5 effects"),
    ],
)
def test_a_refused_update_changes_nothing(settings, change, message):
    model, good = new_model(**settings).update(DATA[:60]), DATA[60:72].to_dict("records")
    before = everything(model)
    with pytest.raises(RvgalError, match=message):
        model.update([*good, DATA.iloc[72].to_dict() | change])
    assert everything(model) == before
    assert sum(each["observations"] for each in everything(model.update(good))) == 72


def test_an_update_that_partly_fails_says_what_it_changed():
    model = new_model("y ~ x + (1 | g)", "poisson", method="paper", prior={"fixed": {"sd": 1}})
    with pytest.raises(RvgalError, match=r"Left out: the new rows of 'b'\. All other groups' rows were added"):
        model.update({"g": ["a", "b", "c"], "x": [0, 1e6, 0], "y": 1})
    assert model.summary().groups == 2


def test_dropped_and_late_rows_are_counted_at_the_callers_line():
    model, gappy = new_model(time="visit", window=3), DATA.assign(x=DATA.x.where(DATA.index != 5))
    with pytest.raises(RvgalError, match="row 6"):
        model.update(gappy, options=rvgal.ReadOptions(missing="refuse"))
    with pytest.warns(DataWarning, match="Dropped 1 row") as dropped:
        model.update(gappy)
    with pytest.warns(DataWarning, match="Left out 2 rows") as late:
        model.update(DATA[:2])
    assert dropped[0].filename == late[0].filename == __file__
    assert model.summary().observations == 89


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g)", NESTED, CROSSED])
def test_a_known_group_is_predicted_more_sharply_than_a_new_one(formula):
    model = new_model(formula).update(DATA)
    known, new = model.predict({"g": ["g3", "stranger"], "part": 0, "item": "i2", "x": 1})
    (unnamed,) = model.predict({"x": 1})
    assert [row["known_group"] for row in (known, new, unnamed)] == [True, False, False]
    assert known["upper"] - known["lower"] < 0.7 * (new["upper"] - new["lower"])
    summary = model.summary()
    average = summary["Intercept"].mean + summary["x"].mean
    own = sum(effect["mean"] for effect in model.effects() if effect["group"] in ("g3", "g3:0", "i2"))
    assert (known["mean"], unnamed["mean"]) == pytest.approx((average + own, average), abs=0.2)
    for row in (known, new):
        assert row["lower"] < row["mean_lower"] < row["mean"] < row["mean_upper"] < row["upper"]


def test_predictions_keep_their_row_numbers_and_repeat():
    model, rows = new_model().update(DATA), pd.DataFrame({"g": ["g1", "g2", None], "x": [0, None, 1]})
    with pytest.warns(DataWarning, match="Dropped 1 row"):
        found = model.predict(rows)
    assert [(row["row"], row["group"]) for row in found] == [(0, "g1"), (2, "")]
    assert model.predict(DATA[:2]) == model.predict(DATA[:2])
    with pytest.raises(RvgalError, match="between 0 and 1"):
        model.predict(rows, level=90)


def test_effects_of_named_groups():
    nested, crossed = new_model(NESTED).update(DATA), new_model(CROSSED).update(DATA)
    assert [effect["group"] for effect in nested.effects("g3", "g3")] in (
        ["g3", "g3:0", "g3:1"],
        ["g3", "g3:1", "g3:0"],
    )
    assert [(each["factor"], each["group"]) for each in crossed.effects("g3", "i1")] == [("g", "g3"), ("item", "i1")]
    assert len(crossed.effects()) == 35
    with pytest.raises(RvgalError, match="Did you mean 'g13'"):
        nested.effects("G13")
    with pytest.raises(RvgalError, match="Method paper keeps no rows"):
        new_model(method="paper").effects()


def test_the_public_names():
    assert all(getattr(rvgal, name).__name__ == name for name in rvgal.__all__)
    assert {name for name in dir(new_model()) if name[0] != "_"} == {
        *("from_formula", "from_data", "from_kafka", "load", "save", "to_toml", "update", "forget"),
        *("by_values", "summary", "means", "effects", "predict", "report"),
    }
