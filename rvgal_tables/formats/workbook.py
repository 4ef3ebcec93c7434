"""Excel and OpenDocument workbooks. A sheet is held in memory while it is read."""

import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum

from rvgal_model.errors import RvgalError, suggest
from rvgal_tables.formats import margins
from rvgal_tables.formats.header import HEADER_SEARCH_ROWS, Wanted
from rvgal_tables.notes import Notes
from rvgal_tables.options import ReadOptions
from rvgal_tables.table import BLOCK_ROWS, Block, Table, listed

MAX_UNPACKED_BYTES = 1_000_000_000


def workbook_table(path: Path, name: str, wanted: Wanted, options: ReadOptions, notes: Notes) -> Table:
    sheets = _load_sheets(path, name, options.sheet)
    headers = {
        title: max(
            islice(_filled_rows(sheet, options.skip_rows or 0), HEADER_SEARCH_ROWS),
            key=lambda row: wanted.score(row[1]),
            default=None,
        )
        for title, sheet in sheets.items()
    }
    scores = {title: wanted.score(header[1]) for title, header in headers.items() if header}
    if not scores:
        raise RvgalError(f"{name} is empty. It needs a header and at least one row.")
    title = max(scores, key=scores.__getitem__)
    source = f"{name}, sheet {title!r}"
    header_row, header = headers[title] or (0, [])
    found = wanted.locate(list(map(str, header)), source)
    if len(rivals := [other for other in scores if scores[other][0] == scores[title][0]]) > 1:
        raise RvgalError(
            f"{name} has the model's columns on the sheets {', '.join(map(repr, rivals))}. Choose one with --sheet."
        )

    read = f"From {name}, read the sheet {title!r}."
    notes.record("sheet", name, read)
    for other in scores:
        _, titles = headers[other] or (0, [])
        lacking = [column for column in wanted.required if not Wanted((column,)).score(titles)[0]]
        if other != title and len(lacking) <= min(2, (len(wanted.required) - 1) / 2):
            message = f"{read} The sheet {other!r} was left out: it lacks only {listed(lacking)}. If its rows belong"
            notes.warn("sheet_left_out", f"{name} {other}", f"{message}, give it the same columns and join the sheets.")
            notes.found.pop(f"sheet {name}", None)

    def where(place: int) -> str:
        return f"{source}, row {place}"

    head = list(islice(_filled_rows(sheets[title], header_row), margins.FOOT_ROWS))
    headings = margins.rows_under_header(head, options, notes, where)
    margins.tell_of_footer(source, options, notes)

    def blocks() -> Iterator[Block]:
        body = islice(_filled_rows(sheets[title], header_row), headings, None)
        remaining = margins.without_footer(body, options.skip_footer or 0, bool)
        rows = list(islice(remaining, BLOCK_ROWS))
        while rows:
            following = list(islice(remaining, BLOCK_ROWS))
            if len(following) < margins.FOOT_ROWS:
                margins.refuse_summaries((rows + following)[-margins.FOOT_ROWS :], where, options)
            cells = {column: [row[index] for _, row in rows] for column, index in found.items()}
            yield Block(cells, np.array([number for number, _ in rows], dtype=np.int64))
            rows = following

    return Table(source, "row", blocks, notes=notes)


def _load_sheets(path: Path, name: str, choice: str | None) -> dict[str, CalamineSheet]:
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                    raise RvgalError(f"{name} unpacks to over {MAX_UNPACKED_BYTES:,} bytes. Save it as CSV.")
        with path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
            titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
            if choice is not None and choice not in titles:
                raise RvgalError(
                    f"{name} has no sheet {choice!r}.{suggest(choice, titles)} Its sheets are: {listed(titles)}."
                )
            return {title: book.get_sheet_by_name(title) for title in titles if choice in (None, title)}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise RvgalError(
            f"{name} cannot be read as a workbook ({error}). Save it again, with no password, as xlsx or CSV."
        ) from None


def _filled_rows(sheet: CalamineSheet, after: int) -> Iterator[tuple[int, list[Any]]]:
    if sheet.start is None:
        return
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > after and any(str(cell).strip() for cell in row):
            yield number, row
