"""CSV and TSV. Arrow splits regular stretches; the csv module takes the rest, so line numbers stay exact."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from itertools import chain, islice, pairwise, repeat

import numpy as np
import pyarrow as pa
import pyarrow.csv

from rvgal_model.errors import RvgalError
from rvgal_tables.formats import margins
from rvgal_tables.formats.encoding import TextFile
from rvgal_tables.formats.header import HEADER_SEARCH_ROWS, Wanted
from rvgal_tables.options import ReadOptions
from rvgal_tables.table import BLOCK_ROWS, Block, Table
from rvgal_tables.values import spellings

BLOCK_CHARACTERS = 1 << 22
FOOT_LINES = 100
DELIMITERS = ",;\t| "


def delimited_table(file: TextFile, wanted: Wanted, options: ReadOptions) -> Table:
    skipped = options.skip_rows or 0
    with file.open() as stream:
        head = list(islice(file.lines(stream), skipped, skipped + HEADER_SEARCH_ROWS + margins.FOOT_ROWS))
    if not any(line.strip() for line in head):
        raise RvgalError(
            f"{file.name} is empty{' below the skipped rows' * bool(skipped)}. It needs a header and at least one row."
        )
    candidates = [
        (*_first_row(head[start:], mark), start, mark)
        for start in range(min(len(head), HEADER_SEARCH_ROWS))
        for mark in options.delimiter or DELIMITERS
    ]
    header, height, start, mark = max(candidates, key=lambda each: _likelihood(wanted, each[0], each[3]))
    try:
        found = wanted.locate(header, file.name)
    except RvgalError as error:
        hint = " If the file is not UTF-8 or Windows-1252, give --encoding." if file.guessed else ""
        hint += " Give the character between columns with --delimiter." if len(header) == 1 else ""
        raise RvgalError(f"{error}{hint}") from None
    reader = _Reader(file, mark, skipped + start + height, header, found, options)
    reader.look_under_header(head[start + height :])
    margins.tell_of_footer(file.name, options, file.notes)
    return Table(file.name, "line", reader.blocks, semicolons=mark == ";", check_text=file.check_text, notes=file.notes)


def _likelihood(wanted: Wanted, row: Sequence[str], delimiter: str) -> tuple[int, bool, int]:
    """Spaces separate the columns only if that finds them all, and nothing else does."""
    names, width = wanted.score(row)
    is_spaced = delimiter == " "
    return names if not is_spaced or names >= len(wanted.required) else -1, not is_spaced, width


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
    options: ReadOptions
    headings: int = 0  # filled rows between the header and the data

    def look_under_header(self, lines: Sequence[str]) -> None:
        """Allow for rows of units, and for R's row names, which have no name in the header."""
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        head: list[tuple[int, list[str]]] = []
        with suppress(csv.Error):
            head += ((self.header_lines + reader.line_num, row) for row in reader if "".join(row).strip())
        head = head[: margins.FOOT_ROWS]
        self.headings = margins.rows_under_header(head, self.options, self.file.notes, self._where)
        rows = [row for _, row in head[self.headings :]]
        if rows and self._have_row_names(rows[: -(self.options.skip_footer or 0) or None] or rows, lines):
            self.header, self.found = ["", *self.header], {name: index + 1 for name, index in self.found.items()}
            message = f"{self.file.name}: each row has one more field than the header, so its first was taken"
            self.file.notes.tell("row_names", self.file.name, f"{message} as a row name, as R writes them.")

    def _have_row_names(self, rows: list[list[str]], lines: Sequence[str]) -> bool:
        if {len(row) for row in rows} != {len(self.header) + 1} or not any(row[-1].strip() for row in rows):
            return False
        if len({row[0] for row in rows}) < max(len(rows), 2):
            return False
        # An unnamed last column also makes one more field, so the first must look as R's row names do.
        names = [row[0] for row in rows]
        counts_up = all(map(str.isdecimal, names)) and int(names[0]) <= 10 and names == sorted(names, key=int)
        if lines[0].startswith('"') and (counts_up or all(spellings.is_word(name) for name in names)):
            return True
        if not counts_up or self.delimiter != ",":
            return counts_up
        # An unquoted decimal comma also makes one more field: two neighbours that are always whole numbers.
        whole = [all(re.fullmatch(r"-?\d+", cell) for cell in column) for column in zip(*rows, strict=True)]
        return not any(left and right for left, right in pairwise(whole))

    def _where(self, line: int) -> str:
        return f"{self.file.name}, line {line}"

    def blocks(self) -> Iterator[Block]:
        with self.file.open() as stream:
            rest = self.file.lines(stream)
            done = sum(1 for _ in islice(rest, self.header_lines))
            headings = csv.reader(rest, delimiter=self.delimiter, skipinitialspace=True)
            with suppress(csv.Error):
                sum(1 for _ in islice((row for row in headings if "".join(row).strip()), self.headings))
            done += headings.line_num
            if count := self.options.skip_footer:
                rest = margins.without_footer(rest, count, lambda line: bool(line.strip(self._padding)))
            before: list[tuple[int, str]] = []
            ahead: list[str] = []
            while lines := _next_lines(chain(_drain(ahead), rest)):
                # The foot is judged before it is read, since its cells would be refused for lesser causes.
                before = [*before, *enumerate(lines[-FOOT_LINES:], done + 1 + max(len(lines) - FOOT_LINES, 0))][
                    -FOOT_LINES:
                ]
                ahead += islice(rest, 1)
                if not ahead:
                    self._check_foot(before)
                block, used = self._split_regular(lines, done) or self._split_any(
                    lines, chain(_drain(ahead), rest), done
                )
                done += used
                if len(block.places):
                    yield block

    def _check_foot(self, lines: list[tuple[int, str]]) -> None:
        filled = [(place, _first_row([line], self.delimiter)[0]) for place, line in lines if line.strip(self._padding)]
        margins.refuse_summaries(filled[-margins.FOOT_ROWS :], self._where, self.options)

    @property
    def _padding(self) -> str:
        return f'{self.delimiter}" \t\n'

    def _split_regular(self, lines: list[str], done: int) -> tuple[Block, int] | None:
        """Succeeds when each line is one row of the header's width."""
        text = "".join(lines)
        if lines[-1].count('"') % 2 or f'{self.delimiter} "' in text or (self.delimiter == " " and _is_aligned(text)):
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
        if not all(map(str.strip, lines, repeat(self._padding))):
            filled = np.array([bool(line.strip(self._padding)) for line in lines])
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
                    f"around any value that holds {self.delimiter!r}, and name every column, row names too. "
                    "Delete lines that are not data, or leave them out with --skip-after-header or --skip-footer."
                )
            rows.append([row[index] for index in self.found.values()])
            places.append(place)
        cells = {name: pa.array([row[at] for row in rows], pa.string()) for at, name in enumerate(self.found)}
        return Block(cells, np.array(places, dtype=np.int64)), reader.line_num


def _is_aligned(text: str) -> bool:
    """Runs of spaces count as one separator, which Arrow cannot do."""
    return "  " in text or "\n " in text or text.startswith(" ")


def _drain(lines: list[str]) -> Iterator[str]:
    while lines:
        yield lines.pop()


def _next_lines(rest: Iterator[str]) -> list[str]:
    lines: list[str] = []
    size = 0
    while size < BLOCK_CHARACTERS and (more := list(islice(rest, min(64, BLOCK_ROWS - len(lines))))):
        lines += more
        size += sum(map(len, more))
    return lines
