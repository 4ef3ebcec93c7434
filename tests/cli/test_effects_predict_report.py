from pathlib import Path

import pytest

from tests.support.studies import invoke, new_model, strict_json, study


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = study().replace({"g0": "[bold]日本", "g2": "a\x1b[2Jb"})
    data.to_csv("study.csv", index=False)
    model = new_model(by="site").update(data)
    model.save("fit.rvgal")
    Path("study.toml").write_text(model.to_toml())
    return model


def test_effects_as_json_and_as_a_table(model):
    (found,) = strict_json(invoke("effects", "fit.rvgal", "--by", 2, "--group", "g1", "--json").stdout)
    assert found == pytest.approx(model.effects("g1", by=2)[0])
    header, *lines = invoke("effects", "fit.rvgal", "--by", 1).stdout.splitlines()
    assert header.split() == ["factor", "group", "term", "mean", "sd", "mode"] and len(lines) == 15
    assert [line.split()[1] for line in lines[:2]] == ["[bold]日本", r"a\x1b[2Jb"]


def test_predict_reads_standard_input(model):
    result = invoke("predict", "fit.rvgal", "-", "--level", 0.5, "--json", input="site,g,x\n2,g1,0.5\n1,,0.5\n")
    wanted = model.predict({"site": [2, 1], "g": ["g1", None], "x": 0.5}, level=0.5)
    assert strict_json(result.stdout) == [pytest.approx(row) for row in wanted]
    assert len(invoke("predict", "fit.rvgal", "study.csv").stdout.splitlines()) == 181


def test_report_from_a_saved_fit_and_from_data():
    invoke("report", "fit.rvgal", "--by", 2)
    assert "site = 2" in Path("rvgal-report.html").read_text(encoding="utf-8")
    invoke("report", "study.csv", "--model", "study.toml", "--by", 1, "-o", "data.html")
    assert "against the number of observations" in Path("data.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (("effects", "fit.rvgal"), "each of: '1', '2'"),
        (("effects", "fit.rvgal", "--by", 1, "--group", "g1"), "No rows of the group 'g1'"),
        (("effects", "./absent"), "Cannot read ./absent"),
        (("predict", "study.csv", "fit.rvgal"), "study.csv is not a saved rvgal model"),
        (("predict", "fit.rvgal", "study.csv", "--level", 95), "between 0 and 1"),
        (("report", "study.csv"), "study.csv is not a saved rvgal model"),
        (("report", "fit.rvgal", "-o", "fit.rvgal"), "would overwrite"),
        (("report", "fit.rvgal", "-o", "."), "it is a folder"),
    ],
)
def test_mistakes_get_a_message(args, message):
    assert message in invoke(*args, code=1).stderr
