"""Reads fields by the rules of files. A file is refused at its first bad cell; a stream loses only that message."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rvgal_model.columns import Columns
from rvgal_model.errors import RvgalError
from rvgal_model.input_settings import TIMESTAMP, Input
from rvgal_model.spec import ModelSpec
from rvgal_tables.options import options_for
from rvgal_tables.rows import roles_of
from rvgal_tables.table import Block, Cells, Table, distinct
from rvgal_tables.values.labels import read_ids, read_levels
from rvgal_tables.values.numbers import NumberReader


class _Messages(Table):
    def error(self, place: int, column: str, value: object, complaint: str) -> RvgalError:
        """A worker has none of the options that a file's remedies name. Some are settings of the model file."""
        complaint = re.sub(r"--dates ([\w-]+)", r'dates = "\1" under [read]', complaint)
        complaint = complaint.replace(", or leave it empty", "")
        finding, *remedies = re.split(r"(?<=\.) (?=[A-Z])", complaint)
        return RvgalError(" ".join([finding, *([each for each in remedies if "--" not in each] or ["Correct it."])]))


_TABLE = _Messages("", "", lambda: iter(()))


class FieldValues:
    def __init__(self, spec: ModelSpec, settings: Input) -> None:
        self._settings, self._roles = settings, roles_of(spec)
        options = options_for(spec)
        # Left to the data, one message's decimal comma would change what its neighbours' points mean.
        self._options = replace(options, decimal=options.decimal or ".")
        stamped = (column for column, path in settings.columns.items() if path == TIMESTAMP)
        self._dated = {spec.time, *self._roles.dates, *stamped}
        self.numbers = self._roles.numbers
        self.labels = tuple(dict.fromkeys((*self._roles.levels, *self._roles.ids)))

    def subject(self, column: str) -> str:
        path = self._settings.path(column)
        return f"The field {path!r}" + ("" if path == column else f" (column {column!r})")

    def read(self, block: Block) -> tuple[Columns, dict[int, str]]:
        """The columns, and what is wrong with each bad row."""
        problems: dict[int, str] = {}
        numbers = {name: self._column(block, name, self._numbers, np.nan, problems) for name in self.numbers}
        labels = {name: self._column(block, name, self._labels, "", problems).tolist() for name in self.labels}
        return Columns(len(block.places), numbers, labels), problems

    def _numbers(self, column: str, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        roles = self._roles
        reader = NumberReader(_TABLE, [column], self._options, binary=roles.binary, time=roles.time, dates=roles.dates)
        values = reader.read(_block(column, cells), column)
        # In a file the rest of the column would show a stray date up. A message has no such company.
        if reader.holds_dates(column) and column not in self._dated:
            raise RvgalError("is a date. Send a number, or list the column under date_columns in [read].")
        return values, np.isnan(values)

    def _labels(self, column: str, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        block, levels = _block(column, cells), self._roles.levels.get(column)
        codes = self._options.codes_of(column, is_id=levels is None)
        found = (
            read_ids(_TABLE, block, column, codes)
            if levels is None
            else read_levels(_TABLE, block, column, levels, codes)
        )
        names = np.array(found.names, object)
        return names[found.codes], (names == "")[found.codes]

    def _column(self, block: Block, column: str, read: "_Read", blank: Any, problems: dict[int, str]) -> np.ndarray:
        cells = block.cells[self._settings.path(column)]
        try:
            values, missing = read(column, cells)
        except RvgalError:
            different, codes = distinct(cells)
            each, gaps, complaints = zip(*_one_by_one(column, different, read, blank), strict=True)
            values, missing = np.array(each, object if blank == "" else float)[codes], np.array(gaps)[codes]
            for row in np.flatnonzero(np.array(complaints, bool)[codes]).tolist():
                problems.setdefault(row, f"{self.subject(column)} {complaints[codes[row]]}")
        for row in np.flatnonzero(missing).tolist():
            problems.setdefault(row, f"{self.subject(column)} is missing or empty. Send it, or check [input.columns].")
        return values


_Read = Callable[[str, Cells], tuple[np.ndarray, np.ndarray]]


def _block(column: str, cells: Cells) -> Block:
    return Block({column: cells}, np.arange(len(cells)))


def _one_by_one(column: str, cells: list[Any], read: _Read, blank: Any) -> Iterator[tuple[Any, bool, str | None]]:
    """Each cell's value, whether it is missing, and any complaint. Bad cells are found by halving."""
    try:
        values, missing = read(column, cells)
    except RvgalError as error:
        if len(cells) == 1:
            yield blank, False, str(error)
        for half in (cells[: len(cells) // 2], cells[len(cells) // 2 :]) if len(cells) > 1 else ():
            yield from _one_by_one(column, half, read, blank)
    else:
        yield from zip(values.tolist(), missing.tolist(), [None] * len(cells), strict=True)
