"""What the reader did shows in every result."""

import csv
from pathlib import Path

import pandas as pd
import pytest

import rvgal
from rvgal_schemas.kafka.topics import create_topics
from tests.support.operators import command
from tests.support.studies import invoke, new_model, strict_json, study

DATA = study()
GAUSSIAN = ("--family", "gaussian", "--formula")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_dropped_rows_and_warnings_are_in_the_json_the_table_and_the_report():
    DATA.assign(x=DATA.x.mask(DATA.index < 3, -999), y=DATA.y.mask(DATA.index >= 150)).to_csv("a.csv", index=False)
    fit = ("fit", "a.csv", *GAUSSIAN, "y ~ x + (1 | g)")
    found = strict_json(invoke(*fit, "--json", "--save", "m.rvgal").stdout)
    invoke("report", "m.rvgal", "-o", "r.html")
    assert found["dropped"] == {"y": 30}
    assert {"rows_dropped", "far_value"} <= {each["code"] for each in found["diagnostics"] if each["warning"]}
    for text in (invoke(*fit).stdout, Path("r.html").read_text(encoding="utf-8")):
        assert "Dropped 30 rows" in text and "-999 in 3 rows" in text
    found = strict_json(invoke(*fit, "--json", "--missing-code", "-999").stdout)
    assert found["dropped"] == {"y": 30, "x": 3} and "far_value" not in str(found)


@pytest.mark.filterwarnings("ignore::rvgal.DataWarning")
def test_notes_add_up_over_updates_and_a_refused_update_leaves_none():
    model = new_model().update(DATA.assign(x=DATA.x.mask(DATA.index < 2)))
    earlier = model.summary()
    with pytest.raises(rvgal.RvgalError):
        model.update({"g": 1, "x": [None, 1e20], "y": 1})
    assert model.update({"g": 1, "x": [None, 1], "y": 1}).summary().to_dict()["dropped"] == {"x": 3}
    assert earlier.to_dict()["dropped"] == {"x": 2}


def test_every_output_names_the_modelled_level():
    DATA.assign(ae=(DATA.y > 1).map({True: "Checked", False: "Unchecked"})).to_csv("a.csv", index=False)
    given = ("a.csv", "--family", "bernoulli", "--formula", "ae ~ x + (1 | g)")
    outputs = [invoke("fit", *given, "--save", "m.rvgal", "--report", "r.html"), invoke("init", *given)]
    outputs += [invoke("fit", *given, "--json"), invoke("effects", "m.rvgal"), invoke("predict", "m.rvgal", "a.csv")]
    for text in (*(each.stdout for each in outputs), Path("r.html").read_text(encoding="utf-8")):
        assert "ae = Checked" in text


@pytest.mark.parametrize(("days", "unit", "seconds"), [(7, "day", 86_400), (400, "year", 31_557_600)])
def test_a_dates_effect_is_shown_per_day_or_year_and_stays_per_second_in_json(days, unit, seconds):
    data = DATA.assign(when=pd.Timestamp("2020-01-01") + pd.to_timedelta(days * DATA.visit, "D"))
    data["y"] += 2 * days * DATA.visit * 86_400 / seconds
    model = rvgal.Model.from_formula("y ~ x + when + (1 | g)", "gaussian", data).update(data)
    summary = model.summary()
    assert summary.to_dict()["parameters"][2]["mean"] == pytest.approx(2 / seconds, rel=0.05)
    (line,) = [line for line in str(summary).splitlines() if line.startswith(f"when (per {unit})")]
    assert float(line.split()[3]) == pytest.approx(2, rel=0.05)
    model.report("r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert page.index(f"A rise of 1 {unit} in when") < page.index("A rise of 1 in x"), "the clearest effect leads"


def test_several_files_fit_as_one():
    DATA.to_csv("all.csv", index=False)
    DATA[:100].to_csv("a.csv.gz", index=False)
    DATA[100:].to_parquet("b.parquet")
    whole, parts = (
        strict_json(invoke("fit", *files, *GAUSSIAN, "y ~ x + (1 | g)", "--json").stdout)["parameters"][1]
        for files in (["all.csv"], ["a.csv.gz", "b.parquet"])
    )
    assert (parts["mean"], parts["sd"]) == pytest.approx((whole["mean"], whole["sd"]), rel=1e-3)


def test_results_as_csv_and_parquet_and_labels_stay_text():
    names = {"g0": "=1+1", "g1": "@x", "g2": "-7", "g3": "Zoë"}
    model = new_model().update(DATA.replace(names))
    model.save("m.rvgal")
    invoke("effects", "m.rvgal", "-o", "e.csv")
    invoke("effects", "m.rvgal", "-o", "e.parquet")
    with Path("e.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["group"] for row in rows[:4]] == ["'=1+1", "'@x", "-7", "Zoë"]
    table = pd.read_parquet("e.parquet")
    assert table.group[:4].tolist() == list(names.values())
    assert (
        table["mean"].tolist()
        == [float(row["mean"]) for row in rows]
        == pytest.approx([e["mean"] for e in model.effects()])
    )
    printed = invoke("predict", "m.rvgal", "-", "--csv", input="g,x\n=1+1,0\n")
    assert printed.stdout.splitlines()[1].startswith("0,'=1+1,") and not printed.stderr
    assert "must end in" in invoke("effects", "m.rvgal", "-o", "e.xlsx", code=2).stderr


def test_predict_warns_when_it_knows_none_of_the_groups():
    new_model().update(DATA).save("m.rvgal")
    assert "Did you mean 'g7'" in invoke("predict", "m.rvgal", "-", input="g,x\nG7,0\nG8,0\n").stderr
    assert "none of" not in invoke("predict", "m.rvgal", "-", input="g,x\nG7,0\ng8,0\n").stderr


def test_produce_prints_each_of_the_readers_notes_once(kafka):
    create_topics(kafka, 1)
    Path("m.toml").write_text(new_model().to_toml())
    DATA.assign(x=DATA.x.mask(DATA.g.duplicated()).mask(DATA.index == 0, -999)).to_csv("a.csv", index=False)
    said = command(kafka, "produce", "a.csv", "--model", "m.toml", "--carry", "x").stderr
    assert said.count("Carried 'x' forward") == said.count("has -999") == 1
