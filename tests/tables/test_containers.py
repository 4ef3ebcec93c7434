"""Compression, archives, several files, wrapped JSON, and the formats of statistical packages."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import sqlite3
import sys
import tarfile
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

from rvgal_model.errors import RvgalError
from rvgal_tables import DataWarning, Notes, ReadOptions, model_from_data, read_rows
from rvgal_tables.formats import archives
from tests.support.producing import model, read_all

SPEC = model("y ~ x + (1 | g)")
ROWS = {"g": ["a", "a", "b"], "x": [0.5, 1.0, 2.0], "y": [1.0, 2.0, 4.0]}
FRAME = pd.DataFrame(ROWS)
CSV = FRAME.to_csv(index=False).encode()
RECORDS = FRAME.to_dict("records")


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def tarred(name, data):
    content, entry = io.BytesIO(), tarfile.TarInfo(name)
    entry.size = len(data)
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        archive.addfile(entry, io.BytesIO(data))
    return content.getvalue()


def written(write):
    write(content := io.BytesIO())
    return content.getvalue()


@pytest.fixture
def save(tmp_path):
    def save(content, name="data"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


FORMS = {
    "gzip": gzip.compress(CSV),
    "gzip in two parts": gzip.compress(CSV[:9]) + gzip.compress(CSV[9:]),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zstd": pa.compress(CSV, "zstd", asbytes=True),
    "lz4": pa.compress(CSV, "lz4", asbytes=True),
    "zip from a Mac": zipped(**{"export/a.csv": CSV, "__MACOSX/export/._a.csv": b"\0\5"}),
    "tar.gz with a name that leads out": tarred("../../a.csv", CSV),
    "zipped workbook": zipped(**{"a.xlsx": written(lambda file: FRAME.to_excel(file, index=False))}),
    "gzipped Parquet": gzip.compress(FRAME.to_parquet()),
    "Feather": written(FRAME.to_feather),
    "wrapped JSON": json.dumps({"count": 3, "links": [{"to": "x"}], "result": {"rows": RECORDS}}, indent=1),
    "wrapped JSON on one line": json.dumps({"data": RECORDS}),
    "JSON columns": json.dumps(ROWS),
    **{f"JSON {orient}": FRAME.to_json(orient=orient) for orient in ("split", "table", "columns", "index")},
}


@pytest.mark.parametrize("form", FORMS)
def test_containers_give_the_same_rows(save, form):
    assert read_all(save(FORMS[form]), SPEC) == ROWS


def test_compressed_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    assert read_all("-", SPEC) == ROWS


def test_an_archive_says_which_member_was_read_and_never_picks_between_two(save):
    with pytest.warns(DataWarning, match="read 'a.csv', and not 'README.txt', 'logo.png'"):
        path = save(zipped(**{"README.txt": "About the data", "a.csv": CSV, "logo.png": b"\x89PNG\r\n"}))
        assert read_all(path, SPEC) == ROWS
    path = save(zipped(**{"in/a.csv": CSV, "in/b.csv": b"y;x;g\n7;1,5;c\n"}))
    with pytest.raises(RvgalError, match=r"several of its members: 'in/a.csv', 'in/b.csv'. Choose with --member"):
        read_all(path, SPEC)
    assert read_all(path, SPEC, ReadOptions(member="b.csv"))["x"] == [1.5]
    assert read_all(path, SPEC, ReadOptions(member="*.csv"))["y"] == [1, 2, 4, 7]


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped(a=data)])
def test_the_unpacked_size_is_limited(save, monkeypatch, pack):
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 10_000)
    with pytest.raises(RvgalError, match="unpacks to over 10,000 bytes"):
        read_all(save(pack(CSV * 1000)), SPEC)


def test_several_files_each_have_their_own_form(save):
    paths = [save(CSV, "a.csv"), save(gzip.compress(b"Y;G;X\n7;c;1,5\n"), "b.csv.gz")]
    assert read_all(paths, SPEC) == {"g": ["a", "a", "b", "c"], "x": [0.5, 1, 2, 1.5], "y": [1, 2, 4, 7]}
    assert [chunk.positions.tolist() for chunk in read_rows(paths, SPEC)] == [[0, 1, 2], [3]]
    with pytest.raises(RvgalError, match="would count twice"):
        read_all([paths[0], save(gzip.compress(CSV), "a.csv.gz")], SPEC)
    with pytest.raises(RvgalError, match=r"c.csv, line 2, column 'x': '0.5' is also the row id on .*a.csv, line 2"):
        read_all([paths[0], save("g,x,y\na,0.5,9\n", "c.csv")], SPEC.replace(row_id="x"))


def test_json_with_two_lists_of_rows_needs_a_choice(save):
    path = save(json.dumps({"old": RECORDS[:1], "new": RECORDS}))
    with pytest.raises(RvgalError, match=r"under 'old', 'new'. Choose one with --member"):
        read_all(path, SPEC)
    assert read_all(path, SPEC, ReadOptions(member="new")) == ROWS


def test_a_sheet_that_nearly_fits_is_named(tmp_path):
    book = openpyxl.Workbook()
    for title, rows in {"2023": [["g", "y"], ["z", 9]], "2024": [list(ROWS), *FRAME.values.tolist()]}.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(DataWarning, match="read the sheet '2024'. The sheet '2023' was left out: it lacks only 'x'"):
        list(read_rows(tmp_path / "a.xlsx", SPEC, notes=(notes := Notes())))
    assert [(note["code"], note["warning"]) for note in notes.diagnostics()] == [("sheet_left_out", True)]


def database():
    connection = sqlite3.connect(":memory:")
    connection.execute("CREATE TABLE t (x)")
    return connection.serialize()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "is an R data file"),
        (pickle.dumps(ROWS), "is a Python pickle"),
        (written(lambda file: np.save(file, np.ones(3))), "is a NumPy array"),
        (database(), "is a SQLite database"),
        (b"%PDF-1.7\n", "is a PDF document"),
        (b"\x89HDF\r\n\x1a\n", "is an HDF5"),
        (b"<?xml version='1.0'?><ODM/>", "is an XML or HTML document"),
        (zipped(**{"word/document.xml": ""}), "is a Word document"),
        (bytes(range(256)) * 4, "a binary file of an unknown kind"),
        (FORMS["gzip"][:-12], "cannot be unpacked"),
        (zipped(), "no files in it"),
        (gzip.compress(gzip.compress(gzip.compress(FORMS["gzip"]))), "more than 3 times"),
        (b"<stata_dta><header>", "cannot be read as Stata"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(save, content, message):
    with pytest.raises(RvgalError, match=message):
        read_all(save(content), SPEC)


SURVEY = pd.DataFrame(
    {
        "g": [1, 1, 2, 2, 3, 3],
        "arm": [2, 1, 3, 1, 2, 3],
        "pain": [0, 4, 10, 7, 3, 2],
        "ill": [1, 2, 2, 1, 2, 2],
        "day": [date(2024, 1, day) for day in range(1, 7)],
    }
)
LABELS = {"arm": {1: "placebo", 2: "low", 3: "high"}, "pain": {0: "none", 10: "worst"}, "ill": {1: "Yes", 2: "No"}}


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_give_levels_in_their_order(tmp_path, write):
    write(SURVEY, path := str(tmp_path / "survey"), variable_value_labels=LABELS)
    spec = model_from_data(path, "ill ~ arm + pain + scale(day) + (1 | g)", "bernoulli")
    assert spec.levels == {"arm": ("placebo", "low", "high")}
    rows = read_all(path, spec)
    assert (rows["ill"], rows["arm"][:2], rows["pain"][:3]) == ([1, 0, 0, 1, 0, 0], ["low", "placebo"], [0, 4, 10])
    assert (rows["day"][0], rows["g"][0]) == (1704067200, "1")
    by_codes = model("pain ~ arm + (1 | g)", levels={"arm": [1, 2, 3]})
    assert read_all(path, by_codes)["arm"][:3] == ["2", "1", "3"]


def test_spss_user_missing_values_are_missing(tmp_path):
    pyreadstat.write_sav(FRAME.replace(0.5, 99), path := str(tmp_path / "a.sav"), missing_ranges={"x": [99]})
    assert read_all(path, SPEC)["x"] == [1, 2]


@pytest.mark.parametrize("version", [5, 8])
def test_sas_transport(tmp_path, version):
    pyreadstat.write_xport(FRAME.rename(columns=str.upper), path := str(tmp_path / "a"), file_format_version=version)
    assert read_all(path, SPEC) == ROWS


def test_old_stata_and_the_missing_extra(save, monkeypatch):
    path = save(written(lambda file: FRAME.to_stata(file, write_index=False, version=114)))
    assert read_all(path, SPEC) == ROWS
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(RvgalError, match=r"is a Stata file.*rvgal\[readstat\]"):
        read_all(path, SPEC)


@pytest.mark.parametrize(
    ("write", "display", "value"),
    [
        (pyreadstat.write_dta, "%tdDD/NN/CCYY", 23376),
        (pyreadstat.write_dta, "%tcDDmonCCYY_HH:MM", 23376 * 86_400_000),
        (pyreadstat.write_xport, "WORDDATE18.", 23376),
    ],
)
def test_dates_under_any_display_format(tmp_path, write, display, value):
    write(FRAME.assign(x=float(value)), path := str(tmp_path / "a"), variable_format={"x": display})
    assert read_all(path, SPEC)["x"] == [1704067200] * 3


@pytest.mark.parametrize("step", [1, -1])
def test_labels_in_one_file_and_codes_in_another_are_refused(tmp_path, step):
    pyreadstat.write_sav(SURVEY, labelled := str(tmp_path / "a.sav"), variable_value_labels=LABELS)
    SURVEY.to_csv(tmp_path / "b.csv")
    with pytest.raises(RvgalError, match=r"'arm' has value labels in .*a.sav, and bare codes"):
        model_from_data([labelled, tmp_path / "b.csv"][::step], "pain ~ arm + (1 | g)", "gaussian")
