import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from rvgal.cli import main
from rvgal_model.spec import load_model
from rvgal_schemas.kafka.log_reader import read_to_end
from tests.support.producing import landed

EPILEPSY = Path(__file__).parents[1] / "cases" / "epilepsy"
MODEL = ("--model", EPILEPSY / "model.toml")


def run(*args, kafka=None, stdin=None):
    env = kafka and {"RVGAL_BOOTSTRAP_SERVERS": kafka.bootstrap_servers, "RVGAL_TOPIC_PREFIX": kafka.topic_prefix}
    return CliRunner().invoke(main, list(map(str, args)), input=stdin, env=env, catch_exceptions=False)


def test_produce_knows_a_file_again_in_another_form(topics):
    first = run("produce", EPILEPSY / "data.csv", *MODEL, kafka=topics)
    assert "Delivered 236 rows in 59 records" in first.stdout
    continental = (EPILEPSY / "data.csv").read_text().replace(",", ";").replace(".", ",") + "60;1;0;1;1;NA\n"
    again = run("produce", "-", *MODEL, kafka=topics, stdin=continental.encode("utf-16"))
    assert "Dropped 1 row with missing values (1 in 'seizures')." in again.stderr
    assert "All 236 rows were sent before" in again.stderr
    assert len({(record["group"], record["id"]) for record in landed(topics)}) == 59


def test_produce_with_row_ids_then_forget(topics):
    assert "236 records" in run("produce", EPILEPSY / "data.csv", *MODEL, "--row-id", "visit", kafka=topics).stdout
    assert run("forget", *MODEL, "--group", "1", "--group", "007", kafka=topics).exit_code == 0
    assert run("forget", *MODEL, "--group", "2", "--record", "0.1", kafka=topics).exit_code == 0
    assert sorted((r["group"], r["id"], r["action"]) for r in landed(topics) if r["action"] != "UPSERT") == [
        ("007", "", "FORGET_GROUP"),
        ("1", "", "FORGET_GROUP"),
        ("2", "0.1", "FORGET_RECORD"),
    ]


def test_produce_takes_the_method_from_the_workers_variable(topics, monkeypatch):
    monkeypatch.setenv("RVGAL_METHOD", "paper")
    assert run("produce", EPILEPSY / "data.csv", *MODEL, kafka=topics).exit_code == 0
    assert {message.key() for message in read_to_end(topics, topics.topics.observations)} == {b"epilepsy"}


def test_a_misspelt_reason_is_not_an_empty_list(topics):
    assert "0 rejected records" in run("rejected", "--reason", "late", kafka=topics).stderr
    assert "must be one of unreadable" in run("rejected", "--reason", "unknown", kafka=topics).stderr


def test_a_family_s_other_name_gets_the_right_hint():
    result = run("init", EPILEPSY / "data.csv", "--formula", "age ~ (1 | patient)", "--family", "normal")
    assert "Did you mean 'gaussian'?" in result.stderr


def test_produce_exits_non_zero_on_bad_data(topics):
    result = run("produce", "-", *MODEL, kafka=topics, stdin="patient,base,treatment,age,visit,seizures\n1,1,1,1,1,-2")
    assert result.exit_code == 1
    assert "standard input, line 2, column 'seizures'" in result.stderr


def init(text, formula="y ~ x + arm + (1 | g)", *options):
    return run("init", "-", "--formula", formula, "--family", "bernoulli", *options, stdin=text)


def sample(
    count=40, x=lambda index: f"{index},5", arm=lambda index: ["placebo", "Placebo", "placebo", "drug"][index % 4]
):
    rows = (
        f"{index % 5};{x(index)};{arm(index)};{['yes', 'no'][index % 2]};{index};2024-01-15" for index in range(count)
    )
    return "G;X;Arm;Y;id;day\n" + "\n".join(rows)


def test_init_prints_a_model_that_loads(tmp_path):
    result = init(
        sample(), "y ~ x + arm + (1 | g)", *["--name", "trial", "--row-id", "id", "--time", "day", "--window", "30d"]
    )
    (tmp_path / "model.toml").write_bytes(result.stdout_bytes)
    spec = load_model(tmp_path / "model.toml")
    assert (spec.name, spec.row_id, spec.time) == ("trial", "id", "day")
    assert {name: list(levels) for name, levels in spec.levels.items()} == {"arm": ["drug", "placebo"]}
    assert "read 'Placebo' as 'placebo'" in result.stderr


def test_init_counts_dropped_rows_and_takes_a_bare_window():
    result = init(sample(x=lambda index: index or "NA"), "y ~ x + (1 | g)", "--time", "id", "--window", "12")
    assert result.stderr == "Dropped 1 row with missing values (1 in 'x').\n"
    assert tomllib.loads(result.stdout)["window"] == 12


def test_init_finds_a_level_in_the_last_row_of_a_long_file(monkeypatch):
    monkeypatch.setattr("rvgal_tables.sample.SAMPLE_ROWS", 10)
    monkeypatch.setattr("rvgal_tables.formats.delimited.BLOCK_ROWS", 7)
    result = init(sample(100, arm=lambda index: "rare" if index == 99 else "ab"[index % 2]))
    assert tomllib.loads(result.stdout)["levels"] == {"arm": ["a", "b", "rare"]}


@pytest.mark.parametrize(
    ("text", "formula", "message"),
    [
        (sample(x=lambda index: "high" if index == 9 else index), "y ~ x + (1 | g)", "line 11, column 'x': 'high'"),
        (sample(), "y ~ (g | x)", "reversed"),
        (sample(), "y ~ arms + (1 | g)", "Did you mean 'Arm'"),
        (sample(x=lambda index: "NA"), "y ~ x + (1 | g)", "no complete rows"),
        (sample(3000, arm=lambda index: f"a{index}"), "y ~ arm + (1 | g)", "different values"),
    ],
    ids=["stray word", "reversed", "misspelt", "all missing", "too many levels"],
)
def test_init_refusals(text, formula, message):
    result = init(text, formula)
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr
