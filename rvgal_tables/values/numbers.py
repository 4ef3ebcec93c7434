"""Cells to float64, with NaN for a missing value."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cached_property
from itertools import chain
from numbers import Real
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rvgal_model.columns import Floats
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

Kind = Literal["missing", "number", "date", "truth"]
SECONDS_A_DAY = 86_400
SPREADSHEET_1970 = 25_569
TICKS_A_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


class NumberReader:
    """Reads one table's numeric columns, which share one decimal mark and one order of day and month."""

    def __init__(
        self, table: Table, columns: Sequence[str], options: ReadOptions, *, binary: Sequence[str], time: str | None
    ) -> None:
        self._table, self._columns, self._options, self._binary, self._time = table, columns, options, binary, time
        self._block: Block
        self._holds_dates: dict[str, bool] = {}
        self._time_to_seconds: Callable[[Floats], Floats] | None = None

    def read(self, block: Block, column: str) -> Floats:
        self._block = block
        values, are_dates = self._read_bulk(block.cells[column]) or self._read_each(block, column)
        if not np.isfinite(values).all():
            self._refuse(column, np.isinf(values), "is not a finite number. Correct it, or leave it empty.")
            if np.isnan(values).all():
                return values
        if self._holds_dates.setdefault(column, are_dates) != are_dates:
            self._refuse(column, ~np.isnan(values), "is in a column that mixes dates and numbers. Use one kind.")
        if column == self._time and not are_dates:
            self._time_to_seconds = self._time_to_seconds or self._time_scale(column, values)
            return self._time_to_seconds(values)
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
        has_point, has_comma = (bool(pc.any(pc.match_substring(text, mark)).as_py()) for mark in ".,")
        with suppress(pa.ArrowInvalid):
            values = _floats(pc.replace_substring(text, ",", ".") if has_comma else text)
            if not (has_point and self._decimal != ".") and not (has_comma and self._decimal != ","):
                return values, False
        for zone in (None, "UTC"):
            with suppress(pa.ArrowInvalid):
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
        if (moment := spellings.parse_date(text, lambda: self._day_first)) is not None:
            return moment, "date"
        if column in self._binary:
            raise BadCell("is not a binary response. Write 0 or 1, yes or no, or TRUE or FALSE.")
        if column == self._time or self._holds_dates.get(column):
            raise BadCell("is not a date. Write it like 2024-01-31 or 2024-01-31T14:30:00Z.")
        raise BadCell(
            "is not a number. Write one like -1234.5, leave it empty if it is missing, or delete the row if it is "
            "not data. A column of categories needs [levels] in the model file, or factor() in --formula."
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

    def _time_scale(self, column: str, values: Floats) -> Callable[[Floats], Floats]:
        """Numbers in the time column are seconds, but a file's may be dates in disguise."""
        known = ~np.isnan(values)
        low, high = values[known].min(), values[known].max()
        if self._options.dates == "spreadsheet":
            return lambda days: np.round((days - SPREADSHEET_1970) * SECONDS_A_DAY, 3)
        if self._options.dates == "milliseconds":
            return lambda ticks: ticks / 1000
        if self._table.is_file and self._options.dates != "seconds":
            if low >= 19_000_101 and high <= 21_001_231:
                return lambda digits: self._compact_dates(column, digits)
            if low >= 30_000 and high <= 60_000:
                self._refuse(column, known, "may be a spreadsheet's date. Give --dates spreadsheet or --dates seconds.")
            if low >= 5e11 and high <= 5e12:
                self._refuse(column, known, "may be in milliseconds. Give --dates milliseconds or --dates seconds.")
        return lambda moments: moments

    def _compact_dates(self, column: str, digits: Floats) -> Floats:
        moments = digits.copy()
        for value in np.unique(digits[~np.isnan(digits)]):
            try:
                moments[digits == value] = spellings.seconds(datetime.strptime(f"{value:.12g}", "%Y%m%d"))
            except ValueError:
                self._refuse(
                    column, digits == value, "is not a date like 20240131. Correct it, or give --dates seconds."
                )
        return moments


def _floats(cells: Cells) -> Floats:
    return to_numpy(cells, np.float64)
