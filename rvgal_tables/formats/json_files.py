"""JSON Lines, and a JSON document that holds rows."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from rvgal_model.errors import RvgalError
from rvgal_tables.formats.encoding import MAX_LINE_CHARACTERS, TextFile
from rvgal_tables.formats.header import Wanted
from rvgal_tables.formats.memory import memory_table, row_blocks
from rvgal_tables.table import Table, listed

MAX_DOCUMENT_BYTES = 100_000_000
MAX_WRAPPERS = 6


def json_table(file: TextFile, wanted: Wanted, member: str | None) -> Table:
    if _has_a_row_a_line(file):
        return _lines_table(file, wanted)
    if file.path.stat().st_size > MAX_DOCUMENT_BYTES:
        raise RvgalError(f"{file.name} is one JSON document of over {MAX_DOCUMENT_BYTES:,} bytes. Use JSON Lines.")
    with file.open() as stream:
        document = _parse(stream.read(), file.name, 1)
    rows = document if isinstance(document, list) else _unwrap(file, document, wanted, member)
    if isinstance(rows, dict):
        wanted.locate(list(rows), file.name)
        table = memory_table(rows, wanted, file.notes)
    else:
        table = Table("", "", lambda: row_blocks(enumerate(rows, 1), wanted, file.name, "item"), notes=file.notes)
    return replace(
        table,
        categories=_enumerations(document, wanted, file.name),
        name=file.name,
        place="item",
        is_file=True,
        check_text=file.check_text,
    )


def _enumerations(document: Any, wanted: Wanted, source: str) -> dict[str, list[Any]]:
    """The categories of a Table Schema, as pandas writes it."""
    with suppress(AttributeError, KeyError, TypeError):
        fields = [each for each in document["schema"]["fields"] if "enum" in each.get("constraints", ())]
        found = wanted.find([str(each["name"]) for each in fields], source)
        return {name: list(fields[index]["constraints"]["enum"]) for name, index in found.items()}
    return {}


def _has_a_row_a_line(file: TextFile) -> bool:
    with file.open() as stream, suppress(ValueError, RecursionError):
        filled = (line for line in iter(lambda: stream.readline(MAX_LINE_CHARACTERS), "") if line.strip())
        first, second = next(filled, ""), next(filled, "")
        return bool(second) and isinstance(json.loads(first), dict)
    return False


def _lines_table(file: TextFile, wanted: Wanted) -> Table:
    def rows() -> Iterator[tuple[int, Any]]:
        with file.open() as stream:
            for number, line in enumerate(file.lines(stream), 1):
                if line.strip():
                    yield number, _parse(line.strip(), file.name, number)

    return Table(
        file.name,
        "line",
        lambda: row_blocks(rows(), wanted, file.name, "line"),
        check_text=file.check_text,
        notes=file.notes,
    )


def _unwrap(file: TextFile, document: Any, wanted: Wanted, member: str | None) -> Any:
    """The part of a document that has most of the model's columns: a list of rows, or a dict of columns."""
    parts = dict(_tables_in(document, ""))
    scores = {path: wanted.score(_names(part))[0] for path, part in parts.items()}
    most = max(scores.values(), default=0)
    if not parts or (isinstance(document, dict) and wanted.score(list(document))[0] > most):
        return [document]
    best = [member] if member in parts else [path for path in parts if scores[path] == most]
    if len(best) > 1 and most:
        raise RvgalError(f"{file.name} has the model's columns under {listed(best)}. Choose one with --member.")
    if best[0]:
        file.notes.record("member", file.name, f"From {file.name}, read the rows under {best[0]!r}.")
    return parts[best[0]]


def _names(part: Any) -> list[str]:
    return list(part if isinstance(part, dict) else {key for row in part[:100] for key in row})


def _tables_in(node: Any, path: str, depth: int = 0) -> Iterator[tuple[str, Any]]:
    if isinstance(node, list) and node and all(isinstance(row, dict) for row in node[:100]):
        yield path, node
    if not isinstance(node, dict) or depth > MAX_WRAPPERS:
        return
    header, values = node.get("columns"), list(node.values())
    body = next((node[key] for key in ("data", "rows", "values") if isinstance(node.get(key), list)), None)
    if isinstance(header, list) and body and all(isinstance(row, list) and len(row) == len(header) for row in body):
        names = [str(each.get("name") if isinstance(each, dict) else each) for each in header]
        yield path, [dict(zip(names, row, strict=True)) for row in body]
    elif len(values) > 1 and all(isinstance(each, list) and _are_cells(each) for each in values):
        yield path, node
    elif len(values) > 1 and all(isinstance(each, dict) and _are_cells(each.values()) for each in values):
        # Keyed by row and then by column, or the other way round, as pandas writes by default.
        yield f"{path}.*".lstrip("."), values
        keys = dict.fromkeys(key for each in values for key in each)
        if all(len(each) == len(keys) for each in values):
            yield path, {name: [each[key] for key in keys] for name, each in node.items()}
    else:
        for key, value in node.items():
            yield from _tables_in(value, f"{path}.{key}" if path else key, depth + 1)


def _are_cells(values: Any) -> bool:
    return not any(isinstance(value, list | dict) for value in values)


def _parse(text: str, name: str, line: int) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        line, cause = line + error.lineno - 1, f"{error.msg} at character {error.colno}"
    except (RecursionError, ValueError):
        cause = "too deeply nested, or a number is too long"
    raise RvgalError(
        f"{name}, line {line} is not valid JSON ({cause}). "
        "Write one object a line or one document, with no comments and no trailing commas."
    )
