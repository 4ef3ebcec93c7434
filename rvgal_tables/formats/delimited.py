"""CSV and TSV. Arrow splits regular stretches; the csv module takes the rest, so line numbers stay exact."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from rvgal_model.errors import RvgalError
from rvgal_tables.formats.encoding import TextFile
from rvgal_tables.formats.header import HEADER_SEARCH_ROWS, Wanted, refuse_totals
from rvgal_tables.table import BLOCK_ROWS, Block, Table

BLOCK_CHARACTERS = 1 << 22
DELIMITERS = ",;\t|"


def delimited_table(file: TextFile, wanted: Wanted, delimiter: str | None) -> Table:
    with file.open() as stream:
        head = list(islice(file.lines(stream), HEADER_SEARCH_ROWS))
    if not any(line.strip() for line in head):
        raise RvgalError(f"{file.name} is empty. It needs a header and at least one row.")
    candidates = [
        (*_first_row(head[start:], mark), start, mark) for start in range(len(head)) for mark in delimiter or DELIMITERS
    ]
    header, height, start, mark = max(candidates, key=lambda candidate: wanted.score(candidate[0]))
    try:
        found = wanted.locate(header, file.name)
    except RvgalError as error:
        hint = " If the file is not UTF-8 or Windows-1252, give --encoding." if file.guessed else ""
        hint += " Give the character between columns with --delimiter." if len(header) == 1 else ""
        raise RvgalError(f"{error}{hint}") from None
    reader = _Reader(file, mark, start + height, header, found)
    return Table(file.name, "line", reader.blocks, semicolons=mark == ";", check_text=file.check_text)


def _first_row(lines: Sequence[str], delimiter: str) -> tuple[list[str], int]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    with suppress(csv.Error):
        return next(reader), reader.line_num
    return [], 1


@dataclass
class _Reader:
    file: TextFile
    delimiter: str
    header_lines: int
    header: list[str]
    found: dict[str, int]

    def blocks(self) -> Iterator[Block]:
        with self.file.open() as stream:
            rest = self.file.lines(stream)
            done = len(list(islice(rest, self.header_lines)))
            tail: list[tuple[int, str]] = []
            while lines := _next_lines(rest):
                block, used = self._split_regular(lines, done) or self._split_any(lines, rest, done)
                tail += [(place, lines[place - done - 1]) for place in block.places[-2:]]
                done += used
                if len(block.places):
                    yield block
        if len(tail) >= 2:
            previous, last = (_first_row([line], self.delimiter)[0] for _, line in tail[-2:])
            refuse_totals(previous, last, f"{self.file.name}, line {tail[-1][0]}")

    def _split_regular(self, lines: list[str], done: int) -> tuple[Block, int] | None:
        """Succeeds when each line is one row of the header's width."""
        text = "".join(lines)
        if lines[-1].count('"') % 2 or f'{self.delimiter} "' in text:
            return None
        used = [str(index) for index in self.found.values()] or ["0"]
        try:
            table = pyarrow.csv.read_csv(
                BytesIO(text.encode()),
                pyarrow.csv.ReadOptions(
                    column_names=[str(index) for index in range(len(self.header))],
                    use_threads=False,
                    block_size=4 * len(text) + 1,
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(include_columns=used, column_types=dict.fromkeys(used, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != len(lines):
            return None
        places = np.arange(done + 1, done + 1 + len(lines))
        padding = f'{self.delimiter}" \t\n'
        if any(not line.strip(padding) for line in lines):
            filled = np.array([bool(line.strip(padding)) for line in lines])
            table, places = table.filter(filled), places[filled]
        cells = {name: table[str(index)].combine_chunks() for name, index in self.found.items()}
        return Block(cells, places), len(lines)

    def _split_any(self, lines: list[str], rest: Iterator[str], done: int) -> tuple[Block, int]:
        """Reads on into `rest` if a quoted value runs past the last of `lines`."""
        # A lax reader lets an unclosed quote swallow the rest of the file; the closing line shows when it has.
        reader = csv.reader(chain(lines, rest, ["\n", "\0"]), delimiter=self.delimiter, skipinitialspace=True)
        named = max(index for index, title in enumerate(self.header) if title.strip()) + 1
        rows, places = [], []
        while reader.line_num < len(lines):
            place = done + reader.line_num + 1
            try:
                row = next(reader)
            except csv.Error:
                row = ["\n\0"]
            if row and row[-1].endswith("\n\0"):
                raise RvgalError(
                    f"{self.file.name}, line {place}: a quoted value is never closed, or is longer than "
                    f"{csv.field_size_limit():,} characters. Close the quote, or shorten the value."
                )
            if not "".join(row).strip():
                continue
            if len(row) < named or "".join(row[len(self.header) :]).strip():
                raise RvgalError(
                    f"{self.file.name}, line {place} has {len(row)} field(s) and the header has {named}. Put quotes "
                    f"around any value that holds {self.delimiter!r}, and delete lines that are not data."
                )
            rows.append([row[index] for index in self.found.values()])
            places.append(place)
        cells = {name: pa.array([row[at] for row in rows], pa.string()) for at, name in enumerate(self.found)}
        return Block(cells, np.array(places, dtype=np.int64)), reader.line_num


def _next_lines(rest: Iterator[str]) -> list[str]:
    lines, size = [], 0
    for line in islice(rest, BLOCK_ROWS):
        lines.append(line)
        size += len(line)
        if size >= BLOCK_CHARACTERS:
            break
    return lines
