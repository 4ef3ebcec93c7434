"""Ordinary tables that could be read as something that they are not."""

import warnings
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from rvgal_model.derive import commented_toml
from rvgal_model.errors import RvgalError
from rvgal_model.spec import parse_model
from rvgal_tables import DataWarning, ReadOptions, model_from_data, read_rows
from rvgal_tables.formats import delimited
from rvgal_tables.table import Block, Table
from rvgal_tables.values.numbers import NumberReader
from tests.support.producing import model, read_all

pytestmark = pytest.mark.filterwarnings("error::rvgal.DataWarning")

FORMULA = "y ~ x + (1 | g)"
SPEC = model(FORMULA)
RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"g": [f"P{row // 4:02}" for row in range(60)], "x": RANDOM.uniform(1, 9, 60), "y": RANDOM.normal(50, 5, 60)}
).round(2)
ROWS, CSV = FRAME.to_dict("list"), FRAME.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)
DAYS = [datetime(2024, 1, 4) + timedelta(row // 4 + 28 * (row % 4)) for row in range(60)]


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "a.csv").write_text(content if isinstance(content, str) else content.to_csv(index=False))
        return tmp_path / "a.csv"

    return save


def derived(data, formula=FORMULA, family="gaussian", **options):
    """The model that `init` would print, and the rows under it."""
    spec = parse_model(commented_toml(model_from_data(data, formula, family, ReadOptions(**options))))
    return spec, read_all(data, spec)


ARMS, ORDER = ["low", "high", "placebo"] * 20, ["placebo", "low", "unused", "high"]
DECLARED = {
    "pandas": FRAME.assign(x=pd.Categorical(ARMS, ORDER)),
    "polars": pl.DataFrame({**ROWS, "x": pl.Series(ARMS, dtype=pl.Enum(ORDER))}),
    "lazy polars": pl.LazyFrame({**ROWS, "x": pl.Series(ARMS, dtype=pl.Enum(ORDER))}),
    "arrow": pa.table({**ROWS, "x": pa.DictionaryArray.from_arrays([1, 3, 0] * 20, ORDER)}),
    "a dict of columns": {**ROWS, "x": pd.Categorical(ARMS, ORDER)},
}


@pytest.mark.parametrize("formula", [FORMULA, "y ~ factor(x) + (1 | g)"])
@pytest.mark.parametrize("form", DECLARED)
def test_a_frames_order_of_levels_counts(form, formula):
    spec, rows = derived(DECLARED[form], formula)
    assert (spec.levels["x"], rows["x"]) == (("placebo", "low", "high"), ARMS)


@pytest.mark.parametrize(
    "write",
    [
        DECLARED["pandas"].to_parquet,
        DECLARED["polars"].write_parquet,
        DECLARED["pandas"].to_feather,
        DECLARED["polars"].write_ipc,
        lambda path: DECLARED["pandas"].to_json(path, orient="table"),
    ],
)
def test_a_files_order_of_levels_counts(tmp_path, write):
    write(tmp_path / "a")
    assert derived(tmp_path / "a")[0].levels["x"] == ("placebo", "low", "high")


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (pd.Categorical([10, 40, 20] * 20, [40, 20, 10]), ("40", "20", "10")),
        (pd.Categorical(["10", "40", "20"] * 20), ("10", "20", "40")),
        (pl.Series(["100", "40", "20"] * 20, dtype=pl.Categorical), ("20", "40", "100")),
        (pd.cut([1, 7, 15] * 20, [0, 5, 10, 20]), ("(0, 5]", "(5, 10]", "(10, 20]")),
        (["3+", "0", "2", "1"] * 15, ("0", "1", "2", "3+")),
        (["10 or more", "0", "2", "1"] * 15, ("0", "1", "2", "10 or more")),
        (["10 mg", "20 mg", "40 mg"] * 20, ("10 mg", "20 mg", "40 mg")),
    ],
)
def test_categories_that_look_like_numbers(column, levels):
    assert derived({**ROWS, "x": column})[0].levels["x"] == levels


@pytest.mark.parametrize(
    "pair",
    [
        "Unchecked/Checked",
        "nein/ja",
        "Non/Oui",
        "No/Sí",
        "Não/Sim",
        "nee/ja",
        "Nie/Tak",
        "нет/да",
        "否/是",
        "いいえ/はい",
        "N/J",
        "control/case",
        "Negative/Positive",
        "normal/abnormal",
        "survived/died",
        "Non-responder/Responder",
        "none/event",
        "F/M",
    ],
)
def test_a_binary_response_goes_the_natural_way(pair):
    failure, event = pair.split("/")
    spec, _ = derived(data := {**ROWS, "y": [event, failure, failure] * 20}, family="bernoulli")
    assert spec.modelled == f"y = {event}"
    assert next(read_rows(data, spec)).coded.matrix[:3, 0].tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("order", "event"),
    [
        (["control", "case"], "case"),
        (["case", "control"], "control"),
        (["Checked", "Unchecked"], "Checked"),
        ([2, 1], "1"),
    ],
)
def test_a_declared_order_decides_the_event_unless_it_is_yes_and_no(order, event):
    with warnings.catch_warnings(record=True, action="always") as said:
        spec, _ = derived(FRAME.assign(y=pd.Categorical(order * 30, order)), family="bernoulli")
    assert spec.modelled == f"y = {event}"
    assert ["and not 'case'" in str(each.message) for each in said] == [True] * (event == "control")


def test_a_model_file_keeps_its_own_event():
    spec = model(FORMULA, "bernoulli", levels={"y": ["Checked", "Unchecked"]})
    (chunk,) = read_rows({"g": 1, "x": 0, "y": ["Checked", "Unchecked"]}, spec)
    assert (spec.modelled, chunk.coded.matrix[:, 0].tolist()) == ("y = Unchecked", [0, 1])


SUMS = f"{FRAME.x.sum():.1f},{FRAME.y.sum():.1f}"


@pytest.mark.parametrize(
    "foot",
    [
        f"Total,{SUMS}\nExported today,,\n",
        f"\nGrand Total:,{SUMS}\nExported today\nby the data office\n",
        "Mean (n = 60),5.1,50.2\nSD,2.1,4.9\n",
        "Min,1.1,40.2\nMax,8.9,61\n",
        "Mittelwert,5.1,50.2\n",
        f"Kokku,{SUMS}\n",
    ],
)
def test_summaries_at_the_foot_are_refused_or_skipped(save, foot):
    with pytest.raises(RvgalError, match=r"line 6[23].* row of totals"):
        read_all(save(CSV + foot), SPEC)
    with pytest.warns(DataWarning, match="left out the last"):
        assert read_all(save(CSV + foot), SPEC, ReadOptions(skip_footer=len(foot.strip().splitlines()))) == ROWS


@pytest.mark.parametrize("label", ["Mean", "Kokku"])
def test_a_frames_summary_row_is_refused_too(label):
    with pytest.raises(RvgalError, match=r"row 61.* row of totals"):
        read_all(pd.concat([FRAME, pd.DataFrame([[label, FRAME.x.sum(), 1]], columns=list(ROWS))]), SPEC)


def test_subtotals_among_the_rows_get_a_warning():
    with pytest.warns(DataWarning, match="'Total' counts as a group"):
        read_all(FRAME.assign(g=FRAME.g.mask(FRAME.index % 10 == 4, "Total")), SPEC)


def test_names_like_summaries_can_be_data(save):
    assert read_all(save(FRAME.assign(statistic=["mean", "sum"] * 30)[["statistic", *ROWS]]), SPEC) == ROWS


@pytest.mark.parametrize("block_rows", [7, 1000])
@pytest.mark.parametrize(
    ("content", "said"),
    [
        (f"{HEADER}\n,mg,points\n{BODY}", "1 row under the header"),
        (f"{HEADER}\n\nid,[1/min],(10^9/L)\n{BODY}", "1 row under the header"),
        (f'"TOA5","st","CR300","1","x","y","z","t"\n{HEADER}\n"","mV","Deg C"\n"","Smp","Avg"\n{BODY}', "2 rows under"),
        (HEADER.replace(",", "\t") + "\n" + FRAME.to_csv(header=False, sep="\t"), "row name"),
        ('"g" "x" "y"\n' + FRAME.rename(str).to_csv(header=False, sep=" ", quoting=2), "row name"),
        ('"g","x","y"\n' + FRAME.rename(str).to_csv(header=False, quoting=2), "row name"),
    ],
    ids=["units", "bracketed units", "logger", "R with tabs", "R with spaces", "R with commas"],
)
def test_what_stands_beside_the_data_is_left_out_and_said(save, monkeypatch, content, said, block_rows):
    monkeypatch.setattr(delimited, "BLOCK_ROWS", block_rows)
    with pytest.warns(DataWarning, match=said):
        assert read_all(save(content), SPEC) == ROWS


@pytest.mark.parametrize("content", [FRAME.to_string(index=False), f"# Logger 7\n# {CSV}"], ids=["aligned", "comments"])
def test_other_layouts(save, content):
    assert read_all(save(content), SPEC) == ROWS


@pytest.mark.parametrize("first", ["P00,pending,pending", "Q,<0.5,", "Q,n.d.,3"])
def test_a_bad_first_row_is_not_taken_for_units(save, first):
    with pytest.raises(RvgalError, match="line 2, column"):
        read_all(save(f"{HEADER}\n{first}\n{BODY}"), SPEC)


def test_a_decimal_comma_is_not_taken_for_a_row_name(save):
    with pytest.raises(RvgalError, match="has 4 field"):
        read_all(save("g,x,y\n" + "".join(f"{row},{row},5,1.5\n" for row in range(9))), SPEC)


def test_skipping_can_stand_in_the_model_file(save):
    spec = SPEC.replace(read={"skip_rows": 1, "skip_after_header": 1})
    with pytest.warns(DataWarning, match="line 3: left out 1 row"):
        assert read_all(save(f"y,x,g,made,today\n{HEADER}\n1,1,1\n{BODY}"), spec) == ROWS
    assert spec.fingerprint == SPEC.fingerprint
    assert read_all(save(CSV), spec, response=False)["x"] == ROWS["x"]


@pytest.mark.parametrize(
    "codes", [[-999] * 3, [9999], [-99.9] * 2, [998, 999, 999], [-999, 9999], [-250, -250], [-9, -9], [-1, -1]]
)
def test_far_off_values_are_named_and_can_be_declared(save, monkeypatch, codes):
    monkeypatch.setattr(delimited, "BLOCK_ROWS", 50)
    path = save(FRAME.assign(x=[*FRAME.x[: -len(codes)], *codes]))
    with pytest.warns(DataWarning, match=f"column 'x' has .*{codes[0]} in .* --missing-code x={codes[0]}"):
        read_all(path, SPEC)
    spec, rows = derived(path, missing_codes=codes)
    assert rows["x"] == ROWS["x"][: -len(codes)] and spec.settings.read.missing_codes


@pytest.mark.parametrize(
    "values",
    [
        [0, 1, 10, 100],
        [0, 1, 2, 52],
        [*range(40, 97), 99, 99, 99],
        [0] * 57 + [1, 2, 30],
        np.exp(RANDOM.normal(0, 2, 60)),
    ],
)
def test_ordinary_spreads_raise_no_warning(values):
    assert len(read_all(FRAME.assign(x=np.resize(values, 60)), SPEC)["x"]) == 60


def test_missing_codes_of_every_kind():
    data = {"g": [9, 9, 9, 9, 1], "x": ["ND", 1, 2, 3, 4], "y": [1, 9, 2, 3, 4], "arm": ["a", "a", "Refused", "b", "b"]}
    spec = model("y ~ x + arm + (1 | g)", levels={"arm": ["a", "b"]}, read={"missing_codes": [9, "refused"]})
    assert read_all(data, spec, ReadOptions(missing_codes={"x": "ND"}))["x"] == [3, 4]
    with pytest.raises(RvgalError, match=r"names 'arms', which the model does not use. Did you mean 'arm'"):
        read_all(data, spec, ReadOptions(missing_codes=["arms=9"]))


def dated(pattern, days=DAYS):
    return FRAME.assign(x=[day.strftime(pattern) for day in days])


def seconds(days=DAYS):
    return [day.replace(tzinfo=UTC).timestamp() for day in days]


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y%m%d", "%d%m%Y", "%m%d%Y", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S", "%d%b%Y:%H:%M:%S", "%d%b%y:%H:%M:%S"),
        *("%d%b%Y:%H:%M:%S.000", "%d%b%y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%Y-%b-%d", "%Y年%m月%d日"),
    ],
)
def test_dates_in_a_predictor(save, pattern):
    spec, rows = derived(save(dated(pattern).rename(columns={"x": "date"})), "y ~ date + (1 | g)")
    assert (rows["date"], spec.settings.read.date_columns) == (seconds(), {"date": "day"})


@pytest.mark.parametrize("pattern", ["%y-%m-%d", "%y/%m/%d %H:%M", "%y.%m.%d", "%y-%b-%d"])
@pytest.mark.parametrize(
    "days",
    [
        DAYS,
        [datetime(2024, 3, 4 + row % 3) for row in range(60)],
        [datetime(2020 + row // 12, 1 + row % 12, 1) for row in range(60)],
        [datetime(2023, 11, 20) + timedelta(91 * (row % 4)) for row in range(60)],
        [datetime(1998, 1, 1) + timedelta(11 * row) for row in range(60)],
    ],
    ids=["visits", "three days", "monthly", "quarterly", "last century"],
)
def test_a_column_that_looks_year_first_needs_the_option(save, pattern, days):
    with pytest.raises(RvgalError, match="--dates year-first"):
        derived(save(dated(pattern, days)))
    assert derived(save(dated(pattern, days)), dates="year-first")[1]["x"] == seconds(days)


@pytest.mark.parametrize(
    "days",
    [
        [datetime(2021 + row // 12 % 3, 1 + row % 12, 15) for row in range(60)],
        [datetime(2015, 1, 1) + timedelta(53 * row) for row in range(60)],
        [datetime(2024, 3, 22 + row % 3) for row in range(60)],
        [datetime(2024, 3, 22)] * 60,
        [datetime(2019 + row % 4, 6, 15) for row in range(60)],
    ],
    ids=["monthly", "nine years", "three days", "one day", "yearly"],
)
def test_day_first_dates_with_short_years_need_none(save, days):
    with pytest.warns(DataWarning, match="year last") if len(set(days)) <= 12 else nullcontext():
        assert read_all(save(dated("%d-%m-%y", days)), SPEC)["x"] == seconds(days)


@pytest.mark.parametrize(
    "days",
    [
        [datetime(2024, 4, 15)] * 60,
        [datetime(2013, 9, 14 + row % 7) for row in range(60)],
        [datetime(2024, 4 + row % 6, 15) for row in range(60)],
    ],
    ids=["one day", "a week", "six months"],
)
def test_dates_too_few_to_show_that_the_year_is_first_get_a_warning(save, days):
    with pytest.warns(DataWarning, match=rf"like {days[0]:%y-%m-%d}, .* year last.*--dates year-first"):
        read_all(save(dated("%y-%m-%d", days)), SPEC)


def test_a_worker_warns_of_no_value():
    table = Table("", "", lambda: iter(()))
    reader = NumberReader(table, ["x"], ReadOptions(), binary=(), time=None)
    assert reader.read(Block({"x": ["24-04-15"]}, np.arange(1)), "x") == seconds([datetime(2015, 4, 24)])


def test_a_spreadsheets_day_numbers_get_a_warning_and_an_option(save):
    path = save(FRAME.assign(visit_date=[(day - datetime(1899, 12, 30)).days for day in DAYS]))
    with pytest.warns(DataWarning, match=r"may hold dates, such as 45295.* --dates spreadsheet"):
        derived(path, "y ~ visit_date + (1 | g)")
    assert derived(path, "y ~ visit_date + (1 | g)", dates="spreadsheet")[1]["visit_date"] == seconds()


def test_a_model_file_that_took_eight_digits_as_numbers_still_does_and_warns(save):
    with pytest.warns(DataWarning, match="looks like dates, such as 20240104"):
        assert read_all(save(dated("%Y%m%d")), SPEC)["x"][0] == 20240104


@pytest.mark.parametrize(("one", "other"), [("7", "7.0"), ("007", "7"), ("p7", "P7"), ("S-07", "S-7")])
def test_ids_that_differ_only_in_spelling_stay_apart_with_a_warning(one, other):
    with pytest.warns(DataWarning, match=f"'{one}' and '{other}' count as different groups"):
        assert set(read_all(FRAME.assign(g=[one, other] * 30), SPEC)["g"]) == {one, other}
    assert len(set(read_all(FRAME.assign(g=["1.01", "1.1", "1.10", "10", "100", "101"] * 10), SPEC)["g"])) == 6


@pytest.mark.parametrize(
    ("pattern", "unit"), [("{} mg", "mg"), ("{}%", "%"), ("${}", "$"), ("{}°C", "°C"), ("{} µg/L", "µg/L")]
)
def test_measurements_with_units_are_refused(pattern, unit):
    data = FRAME.assign(x=FRAME.x.map(pattern.format))
    for attempt in (lambda: derived(data), lambda: read_all(data, SPEC)):
        with pytest.raises(RvgalError) as caught:
            attempt()
        assert f"the unit {unit!r}" in str(caught.value)


def test_dates_that_cannot_be_read_do_not_become_categories():
    with pytest.raises(RvgalError, match="seems to hold dates"):
        derived(dated("%d mois%m %Y"))


def test_a_baseline_value_is_carried_within_its_group(save, monkeypatch):
    arms = ["a", "", "", "", "b", "", "", "", "", "", "a", ""]
    path = save(FRAME[:12].assign(arm=arms, x=[None if row % 4 else row for row in range(12)], y=[None, *range(11)]))
    with pytest.warns(DataWarning, match="give --carry x"):
        read_all(path, SPEC)
    monkeypatch.setattr(delimited, "BLOCK_ROWS", 3)
    _, rows = derived(path, "y ~ x + arm + (1 | g)", carry=["arm", "x"])
    merged_cells = pd.read_csv(path).assign(g=lambda frame: frame.g.where(frame.index % 4 == 0))
    assert derived(merged_cells, "y ~ x + arm + (1 | g)", carry=["arm", "x", "g"])[1] == rows
    assert (rows["arm"], rows["x"]) == (list("aaabbbbaa"), [0, 0, 0, 4, 4, 4, 4, 8, 8])
    with pytest.raises(RvgalError, match="would invent observations"):
        read_all(path, SPEC, ReadOptions(carry="y"))


@pytest.mark.parametrize("pattern", ["{}℃", "{} [mg]", "pH {}", "{}*", "{} ± 0.1", '="{}"'])
def test_other_text_round_a_measurement_is_refused(pattern):
    with pytest.raises(RvgalError, match="measurements"):
        derived(FRAME.assign(x=FRAME.x.map(pattern.format)))


@pytest.mark.parametrize("pattern", ["%y%m%d", "%Y%m%d%H", "%d%m%Y"])
def test_numbers_that_may_be_dates_stay_numbers_with_a_warning(save, pattern):
    with pytest.warns(DataWarning, match="looks like dates"):
        assert derived(save(dated(pattern)))[1]["x"][0] == int(DAYS[0].strftime(pattern))


def test_a_small_number_is_no_date():
    with pytest.raises(RvgalError, match=r"'240101' is too small .* --dates"):
        read_all({"g": 1, "x": 240101}, SPEC.replace(read={"date_columns": {"x": "day"}}), response=False)


@pytest.mark.parametrize("ticks_a_second", [10**3, 10**6, 10**9])
@pytest.mark.parametrize("first_is_right", [False, True])
def test_finer_ticks_are_not_taken_for_seconds(save, ticks_a_second, first_is_right):
    spec, moment = SPEC.replace(read={"date_columns": {"x": "day"}}), 1_772_427_600
    frame = pd.DataFrame({"g": 1, "x": [moment * (1 if first_is_right else ticks_a_second), moment * ticks_a_second]})
    for data in (frame, frame.to_dict("records"), save(frame)):
        with pytest.raises(RvgalError, match="--dates milliseconds"):
            read_all(data, spec, response=False)


@pytest.mark.parametrize("label", ["All patients", "Max", "Keskiarvo"])
def test_a_last_group_of_one_with_an_odd_name_gets_a_warning(save, label):
    with pytest.warns(DataWarning, match=f"line 62, column 'g': '{label}' counts as a group of one row"):
        assert read_all(save(f"{CSV}{label},5,50\n"), SPEC)["g"][-1] == label


def test_an_unnamed_last_column_is_not_taken_for_row_names(save):
    with pytest.raises(RvgalError, match="has 5 field"):
        read_all(save("t;g;x;y\n" + "".join(f"{1000 + row};a;0;5.3;1\n" for row in range(9))), SPEC)


def test_codes_in_single_precision_and_with_an_equals_sign():
    data = {"g": 1, "x": np.array([-99.9, 1, 2], np.float32), "y": [1, "<=LOD", 3]}
    assert read_all(data, SPEC, ReadOptions(missing_codes=[-99.9, "y=<=LOD"]))["x"] == [2]
    assert read_all(data, SPEC, ReadOptions(missing_codes=["<=LOD"]))["y"] == [1, 3]


def test_rarer_types_of_frames():
    assert read_all({"g": pl.Series([7], dtype=pl.Int128), "x": 1, "y": 1}, SPEC)["g"] == ["7"]
    assert read_all({"g": 1, "x": pd.Series([pd.Period("2024-01")]), "y": 1}, SPEC)["x"] == [1704067200]
