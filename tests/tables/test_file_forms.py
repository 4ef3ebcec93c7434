"""Every form of one table must give the same values."""

import json
from datetime import UTC, datetime

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from rvgal_model.errors import RvgalError
from rvgal_tables import DataWarning, ReadOptions, read_rows
from tests.support.producing import model, read_all

pytestmark = pytest.mark.filterwarnings("ignore:.*count as different groups")

SPEC = model(
    "ok ~ dose + arm + (1 | patient)", "bernoulli", levels={"arm": ["placebo", "Drug"]}, time="when", window="30d"
)
HEADER = ["patient", "when", "dose", "arm", "ok"]
DAYS = [datetime(2024, 1, 15), datetime(2024, 2, 3), datetime(2024, 3, 20), datetime(2024, 4, 5)]
TYPED = {
    "patient": ["007", "7", "Zoë", "zoë"],
    "when": DAYS,
    "dose": [1.5, 2.25, 1234.5, -0.5],
    "arm": ["placebo", "placebo", "Drug", "Drug"],
    "ok": [1, 0, 1, 0],
}
EXPECTED = {**TYPED, "when": [day.replace(tzinfo=UTC).timestamp() for day in DAYS]}


def text(delimiter=",", header=HEADER, **changes):
    columns = {**TYPED, "when": [f"{day:%Y-%m-%d}" for day in DAYS], **changes}
    rows = [header, *zip(*(columns[name] for name in HEADER), strict=True)]
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def dated(pattern):
    return text(";", when=[day.strftime(pattern) for day in DAYS])


def json_rows():
    return [dict(zip(HEADER, row, strict=True)) for row in zip(*TYPED.values(), strict=True)]


CLEAN = text()
JSON_LINES = "".join(json.dumps(row, default=str) + "\n" for row in json_rows())
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-16 with tabs": text("\t").encode("utf-16"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "separate accents": CLEAN.replace("ë", "e\u0308"),
    "bars": text("|"),
    "spaces": text(" , "),
    "spaces before quotes": text(", ", arm=[f'"{arm}"' for arm in TYPED["arm"]]),
    "decimal commas": text(";", dose=["1,5", "2,25", "1234,5", "-0,5"]),
    "quoted decimal commas": text(dose=['"1,5"', '"2,25"', '"1234,5"', '"-0,5"']),
    "thousands points": text(";", dose=["1,500", "2,25", "1.234,5", "-0,5"]),
    "thousands spaces": text(";", dose=["1,5", "2,25", "1\u202f234,5", "\u22120,5"]),
    "thousands commas": text(dose=["1.5", "2.25", '"1,234.5"', "-.5"]),
    "exponents": text(dose=["15e-1", "+2.25", "1.2345E+03", "-5e-1"]),
    "title": 'Trial 12; dose, by "arm\n\n' + CLEAN,
    "excel's separator line": "sep=;\n" + text(";"),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "rows of spaces": CLEAN.replace("\n", "\n  \n"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "header spelling": text(header=[" Patient", "WHEN ", "Dose", "ARM", "Ok"]),
    "level spelling": text(arm=["Placebo", " PLACEBO ", "drug", "DRUG"]),
    "yes and no": text(ok=["Yes", "no", "YES", "N"]),
    "true and false": text(ok=["TRUE", "FALSE", "True", "false"]),
    **{
        f"dates {pattern}": dated(pattern)
        for pattern in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y"),
            *("%d-%b-%y", "%d%b%Y", "%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00:00Z", "%Y-%m-%dT02:00:00+02:00"),
            *("%m/%d/%Y 12:00 AM", "%a, %d %b %Y 02:00:00 GMT+2"),
        )
    },
    "epoch seconds": text(when=EXPECTED["when"]),
    "json lines": JSON_LINES,
    "json lines, utf-16 and blank lines": JSON_LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    "json array": json.dumps(json_rows(), default=str, indent=1),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "visits.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(save, form):
    assert read_all(save(FORMS[form]), SPEC) == EXPECTED


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (text("~"), ReadOptions(delimiter="~")),
        (CLEAN.encode("mac-roman"), ReadOptions(encoding="mac-roman")),
        (text(when=[45306, 45325, 45371, 45387]), ReadOptions(dates="spreadsheet")),
        (text(when=[int(moment * 1000) for moment in EXPECTED["when"]]), ReadOptions(dates="milliseconds")),
    ],
)
def test_forms_that_need_an_option(save, content, options):
    assert read_all(save(content), SPEC, options) == EXPECTED


def test_western_code_page_is_read_and_said(save):
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert read_all(save(CLEAN.encode("cp1252")), SPEC) == EXPECTED


def test_the_models_own_words_reveal_the_code_page(save):
    spec = model("y ~ arm + (1 | g)", levels={"arm": ["плацебо", "доза"]})
    path = save(b"arm,g,y\n" + "доза,Иван,1".encode("cp1251"))
    assert read_all(path, spec) == {"y": [1], "arm": ["доза"], "g": ["Иван"]}


def test_parquet(tmp_path):
    pyarrow.parquet.write_table(pa.table(TYPED), tmp_path / "visits")
    assert read_all(tmp_path / "visits", SPEC) == EXPECTED


def workbook(path, sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the dose"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook_with_notes_a_title_and_margins(tmp_path):
    rows = [[None, *row] for row in [HEADER, *zip(*TYPED.values(), strict=True)]]
    rows[2][1], rows[2][3], rows[2][5] = 7, "2,25", False
    path = workbook(tmp_path / "visits.xlsx", {"Data": [[], [None, "Trial"], [], *rows[:2], [], *rows[2:]]})
    assert read_all(path, SPEC) == EXPECTED
    assert next(read_rows(path, SPEC)).where(1) == f"{path}, sheet 'Data', row 7"


def test_two_sheets_of_data_need_a_choice(tmp_path):
    rows = [HEADER, *zip(*TYPED.values(), strict=True)]
    path = workbook(tmp_path / "visits.xlsx", {"2023": rows[:2], "2024": rows})
    with pytest.raises(RvgalError, match=r"'2023', '2024'. Choose one with --sheet"):
        read_all(path, SPEC)
    assert read_all(path, SPEC, ReadOptions(sheet="2024")) == EXPECTED


AMBIGUOUS_DOSE = text(";", dose=["1.500", "2.250", "1.234", "5"])
AMBIGUOUS_DATES = text(when=["01/02/2024"] * 4)


def test_options_settle_ambiguity(save):
    assert read_all(save(AMBIGUOUS_DOSE), SPEC, ReadOptions(decimal=","))["dose"] == [1500, 2250, 1234, 5]
    assert read_all(save(AMBIGUOUS_DOSE), SPEC, ReadOptions(decimal="."))["dose"] == [1.5, 2.25, 1.234, 5]
    assert read_all(save(AMBIGUOUS_DATES), SPEC, ReadOptions(dates="day-first"))["when"][0] == 1706745600
    assert read_all(save(AMBIGUOUS_DATES), SPEC, ReadOptions(dates="month-first"))["when"][0] == 1704153600


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (AMBIGUOUS_DOSE, r"line 2, column 'dose': '1.500' .* --decimal"),
        (text("\t", dose=["1,500", "2", "3", "4"]), r"line 2, column 'dose': '1,500' .* --decimal"),
        (text(";", dose=["1,5", "2.25", "3", "4"]), r"line 3, column 'dose': '2.25' .* one mark"),
        (AMBIGUOUS_DATES, r"line 2, column 'when': '01/02/2024' .* --dates day-first"),
        (text(when=["15/01/2024", "01/15/2024"] * 2), r"line 3, .* no month 15"),
        (text(when=[45306] * 4), "--dates spreadsheet"),
        (text(when=[1705276800000] * 4), "--dates milliseconds"),
        (text(when=["2024-02-30"] * 4), "is not a date"),
        (text(when=["2024/13/01"] * 4), "is not a date"),
        (text(when=["March 2024"] * 4), "is not a date"),
        (text(when=["2024-01-15 10:00 CST"] * 4), "time zone CST"),
        (text(dose=[1, "<0.5", 2, 3]), r"line 3, column 'dose': '<0.5' is not a number"),
        (text(dose=[1, "10²", 2, 3]), "'10²' is not a number"),
        (text(dose=[1, "no", 2, 3]), "line 3, column 'dose': 'no' is not a number"),
        (text(dose=[1, "2024-03-02", 2, 3]), "line 3, .* mixes dates and numbers"),
        (text(dose=[1, 2, "inf", 3]), "line 4, .* not a finite number"),
        (text(dose=[1, "2,5", 2, 3]), r"line 3 has 6 field\(s\) and the header has 5"),
        (text(ok=[1, 0, 1, '"0']), "line 5: a quoted value is never closed"),
        (text(ok=[1, 0, "maybe", 0]), "line 4, column 'ok': 'maybe' is not a binary response"),
        (text(ok=[1, 0, 2, 0]), "line 4, column 'ok'"),
        (text(arm=["placebo", "drugg", "Drug", "Drug"]), "line 3, column 'arm'.*drugg"),
        (text(patient=["1.23457E+11"] * 4), "rounded"),
        (text(patient=["x" * 300] * 4), "longer than 256"),
        (text(patient=["Иван"] * 4).encode("cp1251"), "line 2, column 'patient'.* --encoding"),
        (CLEAN.replace("dose", "doze"), "no column 'dose'. Did you mean 'doze'"),
        (CLEAN.replace("ok", "ok,ok"), "columns 5 and 6 are both named 'ok'"),
        (CLEAN + "Total,,1237.75,,\n", "line 6: .* row of totals"),
        (text("~"), "--delimiter"),
        (JSON_LINES + "{oops}\n", "line 5 is not valid JSON"),
        (JSON_LINES + "[1]\n", "line 5 is a list"),
        (",".join(HEADER), "no rows of data"),
        (b"", "is empty"),
        (b"\x1f\x8b\x08", "compressed"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
        (b"PAR1\x15\x04\x00\x00", "cannot be read as Parquet"),
    ],
    ids=lambda value: "" if len(value) > 70 else None,
)
def test_refusals_name_the_cause(save, content, message):
    with pytest.raises(RvgalError, match=message) as caught:
        read_all(save(content), SPEC)
    assert "visits.csv" in str(caught.value)
