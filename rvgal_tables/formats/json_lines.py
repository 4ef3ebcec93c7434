"""JSON Lines, and a JSON array of objects."""

import json
from collections.abc import Iterator
from typing import Any

from rvgal_model.errors import RvgalError
from rvgal_tables.formats.encoding import TextFile
from rvgal_tables.formats.header import Wanted
from rvgal_tables.formats.memory import row_blocks
from rvgal_tables.table import Table

MAX_ARRAY_BYTES = 100_000_000


def json_lines_table(file: TextFile, wanted: Wanted) -> Table:
    def rows() -> Iterator[tuple[int, Any]]:
        with file.open() as stream:
            for number, line in enumerate(file.lines(stream), 1):
                if line.strip():
                    yield number, _parse(line.strip(), file.name, number)

    return Table(file.name, "line", lambda: row_blocks(rows(), wanted, file.name, "line"), check_text=file.check_text)


def json_array_table(file: TextFile, wanted: Wanted) -> Table:
    if file.path.stat().st_size > MAX_ARRAY_BYTES:
        raise RvgalError(f"{file.name} is a JSON array of over {MAX_ARRAY_BYTES:,} bytes. Save it as JSON Lines.")
    with file.open() as stream:
        rows = _parse(stream.read(), file.name, 1)
    return Table(
        file.name, "item", lambda: row_blocks(enumerate(rows, 1), wanted, file.name, "item"), check_text=file.check_text
    )


def _parse(text: str, name: str, line: int) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        line, cause = line + error.lineno - 1, f"{error.msg} at character {error.colno}"
    except (RecursionError, ValueError):
        cause = "too deeply nested, or a number is too long"
    raise RvgalError(
        f"{name}, line {line} is not valid JSON ({cause}). "
        "Write one object a line, with no comments and no trailing commas."
    )
