"""Cells to float64, with NaN for a missing value."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date, time, timedelta
from decimal import Decimal
from functools import cached_property
from itertools import chain
from numbers import Real
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rvgal_model.columns import Floats
from rvgal_model.design.dates import LEAST_SECONDS
from rvgal_model.outcomes import answer
from rvgal_tables.options import ReadOptions
from rvgal_tables.table import (
    BadCell,
    Block,
    Cells,
    Table,
    convert_each,
    distinct,
    is_absent,
    is_text,
    to_numpy,
)
from rvgal_tables.values import spellings
from rvgal_tables.values.dates import SECONDS_A_DAY, could_be_year_first, digit_layouts, from_digits, looks_year_first
from rvgal_tables.values.labels import as_text

Kind = Literal["missing", "number", "date", "truth"]
DATES_TO_TELL_ORDER, DOUBTFUL_DATES = 60, 12
SPREADSHEET_1970 = 25_569
MOST_SECONDS = 1e11  # the year 5138, or 1973 in milliseconds
TICKS_A_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


class NumberReader:
    """Reads one table's numeric columns, which share one decimal mark and one order of day and month."""

    def __init__(
        self,
        table: Table,
        columns: Sequence[str],
        options: ReadOptions,
        *,
        binary: Sequence[str],
        time: str | None,
        dates: Sequence[str] = (),
    ) -> None:
        """Numbers in the `time` column, and in the model's `dates`, may be dates in disguise."""
        self._table, self._columns, self._options, self._binary, self._time = table, columns, options, binary, time
        self._dates = dates
        self._block: Block
        self._holds_dates: dict[str, bool] = {}
        self._to_seconds: dict[str, Callable[[Floats], Floats]] = {}
        self._year_first: dict[str, bool] = {}

    def holds_dates(self, column: str) -> bool:
        return self._holds_dates.get(column, False) or column in self._dates

    def read(self, block: Block, column: str) -> Floats:
        self._block = block
        codes = self._options.codes_of(column)
        cells = _without(block.cells[column], codes) if codes else block.cells[column]
        if column in self._binary and (labels := self._table.value_labels.get(column)):
            cells = _answers(cells, labels)
        values, are_dates = self._read_bulk(cells) or self._read_each(Block({column: cells}, block.places), column)
        if codes:
            numbers = _as_numbers(codes, are_dates)
            with np.errstate(over="ignore"):  # -99.9 is another number once it has been stored in single precision
                values[
                    np.isin(values, numbers if are_dates else [*numbers, *np.array(numbers, np.float32).tolist()])
                ] = np.nan
        if not np.isfinite(values).all():
            self._refuse(column, np.isinf(values), "is not a finite number. Correct it, or leave it empty.")
            if np.isnan(values).all():
                return values
        if self._holds_dates.setdefault(column, are_dates) != are_dates:
            self._refuse(column, ~np.isnan(values), "is in a column that mixes dates and numbers. Use one kind.")
        if (column == self._time or column in self._dates) and not are_dates and len(values):
            if column not in self._to_seconds:
                self._to_seconds[column] = self._time_scale(column, values)
            return self._to_seconds[column](values)
        return values

    def _refuse(self, column: str, bad: np.ndarray, complaint: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise self._table.error(self._block.places[row], column, self._block.cells[column][row], complaint)

    def _read_bulk(self, cells: Cells) -> tuple[Floats, bool] | None:
        if isinstance(cells, np.ndarray):
            return cells.astype(np.float64), False
        if isinstance(cells, list):
            with suppress(OverflowError):
                if set(map(type, cells)) <= {float, int, np.float64, type(None)}:
                    return np.array(cells, dtype=np.float64), False
            return None
        if is_text(cells):
            return self._read_plain_text(cells)
        if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
            return _floats(cells.cast(pa.int64())) / TICKS_A_SECOND[cells.type.unit], pa.types.is_timestamp(cells.type)
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return _floats(cells), False
        return None

    def _read_plain_text(self, cells: Cells) -> tuple[Floats, bool] | None:
        text = pc.utf8_trim_whitespace(cells)
        text = pc.if_else(pc.match_substring_regex(text, r"^(NA|\.|null)?$"), pa.nulls(len(text), text.type), text)
        first = text.slice(0, 64)  # a cast that fails is slow, as it goes on to the last value: try these first
        with suppress(pa.ArrowInvalid):
            _floats(pc.replace_substring(first, ",", "."))
            has_point, has_comma = (bool(pc.any(pc.match_substring(text, mark)).as_py()) for mark in ".,")
            values = _floats(pc.replace_substring(text, ",", ".") if has_comma else text)
            if not (has_point and self._decimal != ".") and not (has_comma and self._decimal != ","):
                return values, False
        for zone in (None, "UTC"):
            with suppress(pa.ArrowInvalid):
                first.cast(pa.timestamp("us", zone))
                return _floats(text.cast(pa.timestamp("us", zone)).cast(pa.int64())) / 1e6, True
        return None

    def _read_each(self, block: Block, column: str) -> tuple[Floats, bool]:
        parsed, codes = convert_each(self._table, block, column, lambda value: self._parse(value, column))
        values = np.array([value for value, _ in parsed])[codes]
        kinds = np.array([kind for _, kind in parsed])[codes]
        dates, numbers, truths = kinds == "date", kinds == "number", kinds == "truth"
        if dates.any() and (numbers | truths).any():
            odd = dates if dates.sum() <= (numbers | truths).sum() else numbers | truths
            self._refuse(column, odd, "is in a column that mixes dates and numbers. Use one kind.")
        if column not in self._binary and not np.isin(values[numbers], (0, 1)).all():
            self._refuse(column, truths, "is not a number, as the rest of the column is. Correct it.")
        return values, bool(dates.any())

    def _parse(self, value: object, column: str) -> tuple[float, Kind]:
        if isinstance(value, str):
            return self._parse_text(spellings.tidy(value), column)
        if is_absent(value):
            return math.nan, "missing"
        if isinstance(value, bool | np.bool_):
            return float(value), "truth"
        if isinstance(value, np.datetime64):
            return float((value - np.datetime64(0, "s")) / np.timedelta64(1, "s")), "date"
        if isinstance(value, date):
            return spellings.seconds(value), "date"
        if isinstance(value, timedelta | np.timedelta64):
            return float(value / np.timedelta64(1, "s")), "number"
        if isinstance(value, Real | Decimal):
            with suppress(OverflowError):
                return float(value), "number"
        if isinstance(value, time):
            raise BadCell("is a time of day with no date. Give it as a number of hours.")
        raise BadCell(f"is a {type(value).__name__} that cannot be read as a number or a date. Correct it.")

    def _parse_text(self, text: str, column: str) -> tuple[float, Kind]:
        word = text.casefold()
        if word in spellings.MISSING_NUMBERS:
            return math.nan, "missing"
        if word in spellings.TRUTH_WORDS:
            return spellings.TRUTH_WORDS[word], "truth"
        if word in spellings.TRUTH_LETTERS and column in self._binary:
            return spellings.TRUTH_LETTERS[word], "truth"
        if (number := spellings.parse_number(text, lambda: self._decimal)) is not None:
            return number, "number"
        moment = spellings.parse_date(text, lambda: self._day_first, lambda: self._is_year_first(column, text))
        if moment is not None:
            return moment, "date"
        if column in self._binary and (meaning := answer(text)) is not None:
            return meaning, "truth"
        if column in self._binary:
            raise BadCell("is not a binary response. Write 0 or 1, yes or no, or TRUE or FALSE.")
        if column == self._time or self.holds_dates(column):
            raise BadCell("is not a date. Write it like 2024-01-31 or 2024-01-31T14:30:00Z.")
        if text[:1] in "<>≤≥":
            raise BadCell(
                "is not a number, but a limit. If this is the response, name its column in --censored, or in "
                "censored in the model file."
            )
        if unit := spellings.unit_of(text):
            raise BadCell(f"is not a number, since it has the unit {unit!r}. Remove the unit.")
        raise BadCell(
            "is not a number. Write one like -1234.5, or declare it with --missing-code. If the row is not data, give "
            "--skip-after-header or --skip-footer. A column of categories needs [levels] in the model file, or "
            "factor() in --formula."
        )

    def _texts(self) -> Iterator[str]:
        """The text in the numeric columns: this block's, then the whole table's."""
        for block in chain([self._block], self._table.blocks()):
            for column in self._columns:
                cells = block.cells.get(column, [])
                if is_text(cells):
                    for start in range(0, len(cells), 4096):
                        some = cells.slice(start, 4096)
                        marked = some.filter(pc.match_substring_regex(some, r"\d[-/]|[.,]"))
                        yield from map(spellings.tidy, distinct(marked)[0])
                elif isinstance(cells, list):
                    yield from (spellings.tidy(cell) for cell in cells if isinstance(cell, str))

    @cached_property
    def _decimal(self) -> str | None:
        if self._options.decimal:
            return self._options.decimal
        doubtful = self._table.semicolons  # 1.234 is taken at face value unless the file has a continental look
        for text in self._texts():
            marks = spellings.decimal_marks(text)
            if len(marks) == 1:
                return marks[0]
            doubtful = doubtful or (bool(marks) and "," in text)
        return None if doubtful else "."

    @cached_property
    def _day_first(self) -> bool | None:
        if self._options.dates in ("day-first", "month-first"):
            return self._options.dates == "day-first"
        return next((order for order in map(spellings.day_first_evidence, self._texts()) if order is not None), None)

    def _is_year_first(self, column: str, text: str) -> bool:
        if self._options.dates in ("day-first", "month-first", "year-first"):
            return self._options.dates == "year-first"
        if column not in self._year_first:
            self._year_first[column] = looks_year_first(dates := self._short_dates(column))
            if could_be_year_first(dates) and not self._year_first[column]:
                self._note_year_last(column, text, len(dates))
        if self._year_first[column]:
            raise BadCell(
                "could have the year first, as the column's other dates suggest, or last. "
                "Give --dates year-first, --dates day-first or --dates month-first."
            )
        return False

    def _note_year_last(self, column: str, example: str, dates: int) -> None:
        """A few dates show no pattern: three days with the year first are also one day in each of three years."""
        notes, names_month = self._table.notes, any(map(str.isalpha, example[:6]))  # 15-Apr-24 is a convention
        (notes.warn if dates <= DOUBTFUL_DATES and not names_month else notes.record)(
            "year_last",
            column,
            f"Column {column!r} has dates like {example}, which were read with the year last. If it is first, give "
            "--dates year-first; --dates day-first or --dates month-first confirms that it is last.",
        )

    def _short_dates(self, column: str) -> list[tuple[int, int, int]]:
        found: dict[tuple[int, int, int] | None, None] = {}
        for block in chain([self._block], self._table.blocks()):
            cells = block.cells.get(column, [])
            days = pc.utf8_slice_codeunits(pc.utf8_ltrim_whitespace(cells), 0, 10) if is_text(cells) else cells
            found |= {spellings.short_date(day.strip()): None for day in distinct(days)[0] if isinstance(day, str)}
            if len(found) > DATES_TO_TELL_ORDER:
                break
        return [numbers for numbers in found if numbers]

    def _time_scale(self, column: str, values: Floats) -> Callable[[Floats], Floats]:
        """Numbers in a column of times are seconds, but a file's may be dates in disguise."""
        known = ~np.isnan(values)
        low, high = values[known].min(), values[known].max()
        layouts = digit_layouts(values) if column in self._dates and self._options.dates != "seconds" else []
        if layouts:
            layout = (
                "year-first" if "year-first" in layouts else layouts[0] if len(layouts) == 1 else self._options.dates
            )
            if layout not in layouts:
                complaint = "could be day first or month first. Give --dates day-first or --dates month-first"
                self._refuse(column, known, f"{complaint}, or to keep the numbers --dates seconds.")
            return lambda digits: self._compact_dates(column, digits, str(layout))
        if self._options.dates == "spreadsheet":
            return lambda days: np.round((days - SPREADSHEET_1970) * SECONDS_A_DAY, 3)
        if self._options.dates == "milliseconds":
            return lambda ticks: ticks / 1000
        if self._table.is_file and self._options.dates != "seconds":
            if low >= 19_000_101 and high <= 21_001_231:
                return lambda digits: self._compact_dates(column, digits, "year-first")
            if low >= 30_000 and high <= 60_000:
                self._refuse(column, known, "may be a spreadsheet's date. Give --dates spreadsheet or --dates seconds.")
            if low >= 5e11 and high <= 5e12:
                self._refuse(column, known, "may be in milliseconds. Give --dates milliseconds or --dates seconds.")
        if column in self._dates and self._options.dates != "seconds":
            return lambda moments: self._seconds_since_1970(column, moments)
        return lambda moments: moments

    def _seconds_since_1970(self, column: str, moments: Floats) -> Floats:
        complaint = "is too small for seconds since 1970. Write a date like 2024-01-31, or give --dates seconds."
        self._refuse(column, np.abs(moments) < LEAST_SECONDS, complaint)
        complaint = "is too large for seconds since 1970. Write a date like 2024-01-31, or give --dates milliseconds."
        self._refuse(column, np.abs(moments) >= MOST_SECONDS, complaint)
        return moments

    def _compact_dates(self, column: str, digits: Floats, layout: str) -> Floats:
        moments = from_digits(digits, layout)
        complaint = "is not a date, as the column's other numbers are. Correct it, or give --dates seconds."
        self._refuse(column, np.isnan(moments) & ~np.isnan(digits), complaint)
        return moments


def _without(cells: Cells, codes: Collection[str]) -> Cells:
    """Text that is a missing code becomes a missing value."""
    if is_text(cells):
        coded = pc.is_in(pc.utf8_trim_whitespace(cells), pa.array(list(codes), cells.type))
        return pc.if_else(coded, pa.nulls(len(cells), cells.type), cells)
    if isinstance(cells, list):
        return [None if isinstance(cell, str) and cell.strip() in codes else cell for cell in cells]
    return cells


def _as_numbers(codes: Collection[str], are_dates: bool) -> list[float]:
    """So that the code -999 covers -999.0 too, and 1900-01-01 that date in any spelling."""
    numbers = []
    for code in codes:
        with suppress(BadCell):
            if are_dates:
                numbers.append(spellings.parse_date(code, lambda: None))
            else:
                numbers.append(spellings.parse_number(code.replace(",", "."), lambda: "."))
    return [number for number in numbers if number is not None]


def _answers(cells: Cells, labels: Mapping[str, str]) -> Cells:
    """Under value labels such as 1 for yes and 2 for no, the labels count and not the codes."""
    meanings = {code: answer(label) for code, label in labels.items() if answer(label) is not None}
    if set(meanings.values()) != {0.0, 1.0}:
        return cells
    return [meanings.get(as_text(cell), cell) for cell in cells]


def _floats(cells: Cells) -> Floats:
    return to_numpy(cells, np.float64)
