"""What the server says of settled models, and how it refuses."""

import json

import pytest
from click.testing import CliRunner

import rvgal
from rvgal.cli import main
from rvgal.serve import api, bodies
from rvgal.serve.guard import MOST_BODY_BYTES
from rvgal_engine.results.answers import View
from tests.serve.serving import assert_same_predictions, predict
from tests.support import environment

ROW = {"g": "3", "x": 0.5, "arm": "drug"}


def error_of(response, status):
    assert (response.status_code, response.headers["content-type"]) == (status, "application/json"), response.text
    return bodies.Failure.model_validate(response.json()).error


def test_it_lists_the_models(clinic):
    listed = bodies.Models.model_validate(clinic.client.get("/v1/models").json()).models
    assert [(each.name, each.state, each.by, each.by_values) for each in listed] == [
        ("m", "ready", None, []),
        ("one-pass", "ready", None, []),
        ("sites", "ready", "site", [clinic.markup, "north"]),
    ]


@pytest.mark.parametrize(("name", "by"), [("m", ""), ("one-pass", ""), ("sites", ""), ("sites", "north")])
def test_a_summary_is_what_show_prints(clinic, name, by):
    shown = CliRunner().invoke(main, ["show", name, "--json", "--by", by], env=environment(clinic.kafka))
    answer = clinic.client.get(f"/v1/models/{name}", params={"by": by} if by else {})
    assert answer.text == shown.stdout
    assert 0 <= float(answer.headers[api.STALE_HEADER]) < 60
    (bodies.Posteriors if (name, by) == ("sites", "") else bodies.Posterior).model_validate(answer.json())


def test_questions_are_what_show_prints_and_their_paths_are_on_the_page(clinic):
    asked = ["`arm[drug]` + x < 0.3", "ratio = exp(x)"]
    arguments = ["show", "m", "--json", *(f"--ask={each}" for each in asked)]
    answer = clinic.client.get("/v1/models/m", params={"ask": asked})
    assert answer.text == CliRunner().invoke(main, arguments, env=environment(clinic.kafka)).stdout
    assert [each.name for each in bodies.Posterior.model_validate(answer.json()).questions] == [
        "rises",
        asked[0],
        "ratio",
    ]
    published = rvgal.read_posterior("m", kafka=clinic.kafka)
    assert clinic.client.mirror.snapshot.summary("m", "").history == published.history
    assert "rises" in clinic.client.get("/v1/models/m/report").text


@pytest.mark.parametrize(
    ("name", "by", "body"),
    [("m", "", {"vary": ["arm"]}), ("sites", "north", {"vary": ["x"], "at": {"x": [0, 1]}, "back_transform": True})],
)
def test_means_are_those_of_the_model_in_python(clinic, name, by, body):
    answer = bodies.Means.model_validate(clinic.client.post(f"/v1/models/{name}/means?by={by}", json=body).json())
    wanted = bodies.Means.model_validate(rvgal.Model.from_kafka(name, kafka=clinic.kafka).means(**body, by=by))
    assert (answer.quantity, answer.held) == (wanted.quantity, pytest.approx(wanted.held))
    assert answer.contrasts
    for ours, theirs in zip(answer.means + answer.contrasts, wanted.means + wanted.contrasts, strict=True):
        assert (ours.at, ours.mean) == (theirs.at, pytest.approx(theirs.mean, abs=0.05 * theirs.sd))


@pytest.mark.parametrize(
    ("body", "field", "said"),
    [
        ({"vary": ["arms"]}, "vary", "Did you mean 'arm'?"),
        ({"vary": ["x"]}, "vary", '"at": {"x": [0,12]}'),
        ({"vary": ["arm"], "at": {"x": "high"}}, "at.x", "takes a number"),
        ({"at": {"x": [[1]]}}, "at.x", "a number, text"),
        ({"back_transform": True}, "back_transform", "Leave out back_transform"),
    ],
)
def test_a_bad_comparison_names_its_field(clinic, body, field, said):
    error = error_of(clinic.client.post("/v1/models/m/means", json=body), 422)
    assert error.field == field
    assert said in error.message


@pytest.mark.parametrize("name", ["m", "sites", "one-pass"])
def test_a_prediction_is_that_of_the_model_in_python(clinic, name):
    rows = [
        ROW | {"site": "north"},
        ROW | {"site": clinic.markup, "g": clinic.markup, "x": "-1"},
        ROW | {"site": "north", "g": "unknown"},
        {"x": 0, "arm": "placebo", "site": "north"},
        ROW | {"site": "north", "g": 4},
    ]
    settings = {"level": 0.8, "back_transform": name == "sites"}
    answer = predict(clinic.client, rows, name, **settings).json()
    bodies.Predictions.model_validate(answer)
    model = rvgal.Model.from_kafka(name, kafka=clinic.kafka)
    assert_same_predictions(answer["predictions"], model.predict(rows, **settings))
    kept = name != "one-pass"
    assert [each["known_group"] for each in answer["predictions"]] == [kept, kept, False, False, kept]
    assert (answer["observations"], answer["settled"]) == (len(clinic.frame), kept)


@pytest.mark.parametrize(("name", "by", "groups"), [("m", "", []), ("m", "", ["3", None]), ("sites", None, ["20"])])
def test_effects_are_those_of_the_model_in_python(clinic, name, by, groups):
    by, groups = clinic.markup if by is None else by, [group or clinic.markup for group in groups]
    answer = clinic.client.get(f"/v1/models/{name}/effects", params={"by": by, "group": groups}).json()
    bodies.Effects.model_validate(answer)
    wanted = rvgal.Model.from_kafka(name, kafka=clinic.kafka).effects(*groups, by=by)
    assert len(wanted) == (len(groups) or 24)
    for ours, theirs in zip(
        *(sorted(each, key=lambda row: row["group"]) for each in (answer["effects"], wanted)), strict=True
    ):
        assert ours == pytest.approx(theirs, abs=0.02 * theirs["sd"])


@pytest.mark.parametrize(
    ("name", "body", "status", "field", "said"),
    [
        ("m", {"rows": [ROW, ROW | {"x": "high"}]}, 422, "rows[1].x", "'high'"),
        ("m", {"rows": [ROW, ROW | {"arm": "drugg"}]}, 422, "rows[1].arm", "Did you mean 'drug'?"),
        ("m", {"rows": [ROW | {"x": "2024-01-01"}]}, 422, "rows[0].x", "is a date"),
        ("m", {"rows": [ROW, ROW | {"x": "2024-01-01"}]}, 422, "rows[1].x", "date"),
        ("m", {"rows": [ROW, ROW | {"x": None}]}, 422, "rows[1].x", "missing"),
        ("m", {"rows": [ROW | {"x": float("nan")}]}, 422, "rows[0].x", "missing"),
        ("m", {"rows": [ROW | {"x": float("inf")}]}, 422, "rows[0].x", "inf"),
        ("m", {"rows": [ROW | {"x": 10**400}]}, 422, "rows[0].x", "1000"),
        ("m", {"rows": [{"xx": 1, "arm": "drug"}]}, 422, "rows[0].x", "Did you mean 'xx'?"),
        ("m", {"rows": [ROW | {"x": [1, 2]}]}, 422, "rows[0].x", "a number, text"),
        ("m", {"rows": [ROW | {"g": "\ud800"}]}, 422, "rows[0].g", "Unicode"),
        ("m", {"rows": "data.csv"}, 422, "rows", "list"),
        ("m", {"rows": []}, 422, "rows", "at least 1"),
        ("m", {"rows": [ROW] * 1001}, 422, "rows", "at most 1000"),
        ("m", {"rows": [ROW], "level": 90}, 422, "level", "less than 1"),
        ("m", {"rows": [ROW], "levl": 0.5}, 422, "levl", "not permitted"),
        ("m", [ROW], 400, "body", "JSON object"),
        ("sites", {"rows": [ROW]}, 422, "rows[0].site", "no column 'site'"),
        ("sites", {"rows": [ROW | {"site": "west"}]}, 404, "rows", "no posterior for 'west'"),
        ("site", {"rows": [ROW]}, 404, "name", "Did you mean 'sites'?"),
    ],
)
def test_a_bad_request_names_its_field(clinic, name, body, status, field, said):
    headers = {"Content-Type": "application/json"}
    error = error_of(
        clinic.client.post(f"/v1/models/{name}/predict", content=json.dumps(body), headers=headers), status
    )
    assert error.field == field
    assert said in error.message
    assert "--" not in error.message


@pytest.mark.parametrize(
    ("path", "status", "field", "said"),
    [
        ("m/effects?group=230", 404, "group", "No rows of the group '230'"),
        ("m/effects?grup=3", 422, "grup", "Did you mean 'group'?"),
        ("m?ask=xx>0", 422, "ask", "Did you mean 'x'?"),
        ("m?ask=__import__('os')", 422, "ask", "not one of the model's parameters"),
        ("m?by=north", 422, "by", "Leave out ?by="),
        ("sites?by=north&by=west", 422, "by", "one value"),
        ("sites?by=west", 404, "by", "'north'"),
        ("sites/effects", 422, "by", "Choose one with ?by="),
        ("sites/report", 422, "by", "Choose one with ?by="),
        ("one-pass/effects", 404, "group", "keeps no rows"),
        ("m/predict", 405, None, "/openapi.json"),
        ("m/nothing", 404, None, "/openapi.json"),
    ],
)
def test_a_bad_address_names_its_field(clinic, path, status, field, said):
    error = error_of(clinic.client.get(f"/v1/models/{path}"), status)
    assert error.field == field
    assert said in error.message


@pytest.mark.parametrize(
    ("content", "kind", "status"),
    [
        (b'{"rows": [', "application/json", 400),
        (b"[" * 100_000, "application/json", 400),
        (b"\xff\xfe\xfd", "application/json", 400),
        (b'{"rows": [{}]}', "application/x-www-form-urlencoded", 400),
        (b" " * (MOST_BODY_BYTES + 1), "application/json", 413),
        ([b" " * 65536] * 17, "application/json", 413),
    ],
    ids=["cut", "deep", "binary", "form", "large", "large-in-chunks"],
)
def test_a_bad_body_is_refused(clinic, content, kind, status):
    content = content if isinstance(content, bytes) else iter(content)
    answer = clinic.client.post("/v1/models/m/predict", content=content, headers={"Content-Type": kind})
    assert error_of(answer, status).field == "body"


def test_with_few_groups_it_uses_the_workers_refined_posterior(clinic):
    with clinic.client.mirror.model("sites") as model:
        assert View.of(model._live, model._index("north")).refined
    rows, spec = [{"x": 0, "site": "north"}], rvgal.read_posterior("sites", by="north", kafka=clinic.kafka).spec
    (found,), (fitted,) = (
        predict(clinic.client, rows, "sites").json()["predictions"],
        rvgal.Model(spec).update(clinic.frame[:96]).predict(rows),
    )
    assert found == pytest.approx(fitted, abs=0.05 * (fitted["mean_upper"] - fitted["mean_lower"]))


def test_a_misspelt_group_column_is_pointed_out(clinic):
    answer = predict(clinic.client, [{"gg": "3", "x": 0, "arm": "drug", "comment": "none"}]).json()
    assert [text for text in answer["warnings"] if "not use" in text] == [
        "The model does not use 'gg'. Did you mean 'g'?"
    ]


def test_too_many_groups_are_refused_and_left_off_the_page(clinic, monkeypatch):
    monkeypatch.setattr(api, "MOST_GROUPS", 11)
    assert (
        "12 groups are more than the 11"
        in error_of(clinic.client.get("/v1/models/sites/effects?by=north"), 422).message
    )
    assert clinic.client.get("/v1/models/sites/effects?by=north&group=3").is_success
    assert "too many groups" in clinic.client.get("/v1/models/sites/report?by=north").text


def test_openapi_describes_every_route_and_none_can_write(clinic):
    paths = clinic.client.get("/openapi.json").json()["paths"]
    assert {path.rpartition("/")[2]: list(methods) for path, methods in paths.items()} == {
        **{name: ["get"] for name in ("healthz", "readyz", "models", "{name}", "effects", "report")},
        "predict": ["post"],
        "means": ["post"],
    }
    assert all(operation["security"] for path in paths if "/v1/" in path for operation in paths[path].values())
    assert {clinic.client.get(path).status_code for path in ("/docs", "/redoc")} == {404}
