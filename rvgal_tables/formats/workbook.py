"""Excel and OpenDocument workbooks. A sheet is held in memory while it is read."""

import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum

from rvgal_model.errors import RvgalError, suggest
from rvgal_tables.formats.header import HEADER_SEARCH_ROWS, Wanted, refuse_totals
from rvgal_tables.table import BLOCK_ROWS, Block, Table

MAX_UNPACKED_BYTES = 1_000_000_000


def workbook_table(path: Path, name: str, wanted: Wanted, choice: str | None) -> Table:
    sheets = _load_sheets(path, name, choice)
    headers = {
        title: max(islice(_filled_rows(sheet), HEADER_SEARCH_ROWS), key=lambda row: wanted.score(row[1]), default=None)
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

    def blocks() -> Iterator[Block]:
        remaining = (row for row in _filled_rows(sheets[title]) if row[0] > header_row)
        tail: list[tuple[int, list[Any]]] = []
        while rows := list(islice(remaining, BLOCK_ROWS)):
            tail += rows[-2:]
            cells = {column: [row[index] for _, row in rows] for column, index in found.items()}
            yield Block(cells, np.array([number for number, _ in rows], dtype=np.int64))
        if len(tail) >= 2:
            refuse_totals(tail[-2][1], tail[-1][1], f"{source}, row {tail[-1][0]}")

    return Table(source, "row", blocks)


def _load_sheets(path: Path, name: str, choice: str | None) -> dict[str, CalamineSheet]:
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                    raise RvgalError(f"{name} unpacks to over {MAX_UNPACKED_BYTES:,} bytes. Save it as CSV.")
        with path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
            titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
            if choice is not None and choice not in titles:
                listed = ", ".join(map(repr, titles))
                raise RvgalError(f"{name} has no sheet {choice!r}.{suggest(choice, titles)} Its sheets are: {listed}.")
            return {title: book.get_sheet_by_name(title) for title in titles if choice in (None, title)}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise RvgalError(
            f"{name} cannot be read as a workbook ({error}). Save it again, with no password, as xlsx or CSV."
        ) from None


def _filled_rows(sheet: CalamineSheet) -> Iterator[tuple[int, list[Any]]]:
    if sheet.start is None:
        return
    for number, row in enumerate(sheet.iter_rows(), 1):
        if any(str(cell).strip() for cell in row):
            yield number, row
