"""Rows of results as CSV or Parquet."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rvgal.writing import replacing

ENDINGS = (".csv", ".tsv", ".parquet")
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
_NUMBER = re.compile(r"-\d+(\.\d+)?")


def export(path: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """The path's ending says which format."""
    ending = Path(path).suffix.lower()
    with replacing(path) as file:
        if ending == ".parquet":
            import pyarrow
            import pyarrow.parquet

            pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), file)
        else:
            text = as_csv(rows, "\t" if ending == ".tsv" else ",")
            file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # Excel needs the mark to see UTF-8


def as_csv(rows: Sequence[Mapping[str, Any]], delimiter: str = ",") -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerows(map(_as_text, row) for row in rows[:1])
    writer.writerows(map(_as_text, row.values()) for row in rows)
    return text.getvalue()


def _as_text(value: object) -> object:
    """A spreadsheet would run a label that starts like a formula. An apostrophe before it keeps it text."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value
