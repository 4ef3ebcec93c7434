import io
import subprocess
import sys
from collections import Counter
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from rvgal_model.errors import RvgalError
from rvgal_tables import ReadOptions, describe_dropped, read_rows, scratch
from rvgal_tables.formats import delimited
from tests.support.producing import model, read_all

PLAIN = model("y ~ x + (1 | g)")
WITH_ARM = model("y ~ x + arm + (1 | g)", levels={"arm": ["a", "b"]})
COLUMNS = {"g": [7.0, None, 8.0, 7.0], "x": [0.5, 1.0, None, 2.0], "arm": ["a", "a", "a", "B"], "y": [1, 2, 3, 4]}


@pytest.mark.parametrize(
    "data",
    [
        COLUMNS,
        {name: np.array(values, dtype=None if name == "arm" else float) for name, values in COLUMNS.items()},
        [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)],
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).astype("category"),
        pd.DataFrame(COLUMNS, index=[9, 3, 5, 1]).astype(object),
        pd.DataFrame({**COLUMNS, "x": ["0.5", 1, pd.NA, Decimal(2)]}).set_index("g"),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).with_columns(pl.col("arm").cast(pl.Categorical)),
        pa.table(COLUMNS),
    ],
)
def test_forms_in_memory(data):
    assert read_all(data, WITH_ARM) == {"g": ["7", "7"], "x": [0.5, 2], "arm": ["a", "b"], "y": [1, 4]}
    (chunk,) = read_rows(data, WITH_ARM)
    assert chunk.positions.tolist() == [0, 3]
    assert chunk.dropped == {"x": 1, "g": 1}
    assert chunk.where(1) == "The data, row 4"


def test_one_row_and_a_value_shared_by_all_rows():
    assert read_all({"g": 7, "X": np.float32(0.5), "y": True}, PLAIN) == {"g": ["7"], "x": [0.5], "y": [1]}
    assert read_all({"g": "a", "x": [1, 2], "y": (3, 4)}, PLAIN) == {"g": ["a", "a"], "x": [1, 2], "y": [3, 4]}


@pytest.mark.parametrize(
    "moments",
    [
        [date(2024, 1, 15)],
        [datetime(2024, 1, 15, tzinfo=UTC)],
        [np.datetime64("2024-01-15")],
        np.array(["2024-01-15"], dtype="datetime64[D]"),
        pd.Series(pd.to_datetime(["2024-01-15"])),
        pd.Series(pd.to_datetime(["2024-01-15 01:00"])).dt.tz_localize("Europe/Paris"),
        pl.Series([date(2024, 1, 15)]),
    ],
)
def test_typed_dates(moments):
    assert read_all({"g": ["a"], "x": moments, "y": [1]}, PLAIN)["x"] == [1705276800]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"g": [1, 2], "x": [1], "y": [1, 2]}, "differ in length"),
        ({"g": 1, "xx": 1, "y": 1}, "no column 'x'. Did you mean 'xx'"),
        ([{"g": 1, "y": 1}], "no column 'x'"),
        ([{"g": [1], "x": 1, "y": 1}], "row 1, column 'g'.* cannot be a label"),
        ({"g": 1, "x": np.ones((2, 2)), "y": 1}, "2 dimensions"),
        ({"g": 1, "x": 10**400, "y": 1}, "column 'x'"),
        ({"g": np.array([2.0**60]), "x": 1, "y": 1}, "rounded"),
        (np.ones(3), "Cannot read rows from a ndarray"),
        ("absent.csv", "Cannot read absent.csv: No such file"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(RvgalError, match=message):
        read_all(data, PLAIN)


def test_a_reversed_random_term():
    with pytest.raises(RvgalError, match=r"row 2, column 'x': '0.25' .* reversed"):
        read_all({"x": np.array([1, 0.25]), "g": ["a", "b"], "y": 1}, model("y ~ x + (g | x)"))
    for spec in (PLAIN, model("y ~ (x | factor(g))")):
        assert read_all({"g": ["1.1", "1.10"], "x": 1, "y": 1}, spec)["g"] == ["1.1", "1.10"]


def test_missing_values_are_counted_or_refused(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("g,x,y\na,1,1\na,,1\na,NA,\na,.,1\n\na,1,null\nNA,1,1\nb,2,2\n")
    (chunk,) = read_rows(path, PLAIN)
    assert chunk.positions.tolist() == [0, 6]
    assert sum(chunk.dropped.values()) == 5
    assert describe_dropped({"y": 1, "x": 3}) == "Dropped 4 rows with missing values (3 in 'x', 1 in 'y')."
    assert describe_dropped({}) == ""
    with pytest.raises(RvgalError, match="line 3, column 'x': the value is missing"):
        read_all(path, PLAIN, ReadOptions(missing="refuse"))


def test_a_declared_level_is_never_missing():
    spec = model("y ~ region + (1 | g)", levels={"region": ["EU", "NA"]})
    assert read_all({"g": 1, "y": 1, "region": ["NA", None, "eu"]}, spec)["region"] == ["NA", "EU"]


def test_prediction_needs_no_response_or_group():
    spec = model("y ~ x + (1 | g)", row_id="id", time="t")
    assert read_all({"x": [1, 2]}, spec, response=False) == {"x": [1, 2], "g": ["", ""]}
    assert read_all([{"x": 1, "g": 4}, {"x": 2}], spec, response=False) == {"x": [1, 2], "g": ["4", ""]}


def test_prediction_takes_trials_and_crossed_groups_when_they_are_there():
    spec = model("cbind(y, n - y) ~ 1 + (1 | g) + (1 | item)", "binomial")
    assert read_all({"item": ["a", None]}, spec, response=False) == {"g": ["", ""], "item": ["a", ""]}
    (chunk,) = read_rows([{"n": 7}], spec, response=False)
    assert chunk.coded.matrix[0, spec.design.trials] == 7


@pytest.mark.parametrize("block_rows", [1, 2, 3, 100])
def test_blocks_change_neither_values_nor_line_numbers(tmp_path, monkeypatch, block_rows):
    monkeypatch.setattr(delimited, "BLOCK_ROWS", block_rows)
    path = tmp_path / "a.csv"
    path.write_text('g;x;y;note\na;1.200;1;"two\nc;5;5;""lines"""\n\nb;;2;5" nail\nb;3;3;\nc;0,5;4;"x\n\n"\n')
    chunks = list(read_rows(path, PLAIN))
    assert read_all(path, PLAIN) == {"g": ["a", "b", "c"], "x": [1200, 3, 0.5], "y": [1, 3, 4]}
    assert np.concatenate([chunk.places for chunk in chunks]).tolist() == [2, 6, 7]
    assert np.concatenate([chunk.positions for chunk in chunks]).tolist() == [0, 2, 3]
    assert sum((Counter(chunk.dropped) for chunk in chunks), Counter()) == {"x": 1}


@pytest.mark.parametrize("in_memory", [1, 100])
def test_a_repeated_row_id_names_both_lines(tmp_path, monkeypatch, in_memory):
    monkeypatch.setattr(delimited, "BLOCK_ROWS", 1)
    monkeypatch.setattr(scratch, "_IN_MEMORY", in_memory)
    path = tmp_path / "a.csv"
    path.write_text("g,id,x,y\na,1,0,0\nb,1,0,0\na,01,0,0\na,1,5,5\n")
    with pytest.raises(RvgalError, match="line 5, column 'id': '1' is also the row id on line 2"):
        read_all(path, model("y ~ x + (1 | g)", row_id="id"))


def test_a_predictor_can_be_the_row_id():
    (chunk,) = read_rows({"g": "a", "x": ["1", "2"], "y": 0}, model("y ~ x + (1 | g)", row_id="x"))
    assert (chunk.columns.numbers["x"].tolist(), chunk.columns.labels["x"]) == ([1, 2], ["1", "2"])


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("g\tx\ty\na\t1,5\t2\n".encode("utf-16"))))
    (chunk,) = read_rows("-", PLAIN)
    assert (chunk.columns.numbers["x"][0], chunk.where(0)) == (1.5, "standard input, line 2")


def test_reading_loads_no_heavy_library():
    code = """if True:
        import sys, numpy, rvgal_producer.producer as producer, rvgal_model.spec as model
        spec = model.build_model({"formula": "y ~ x + (1 | g)", "family": "gaussian"})
        for data in ("-", {"g": numpy.arange(3), "x": 1, "y": 1}):
            list(producer.read_rows(data, spec))
        print({"torch", "pandas", "polars"} & set(sys.modules))
    """
    assert subprocess.check_output([sys.executable, "-c", code], input=b"g,x,y\na,1.5,2\nb,,1") == b"set()\n"
