"""Opening data of any form. A file's format is told from its content, so standard input needs no hint."""

import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa

from rvgal_model.errors import RvgalError
from rvgal_tables.formats.delimited import delimited_table
from rvgal_tables.formats.encoding import text_file
from rvgal_tables.formats.header import Wanted
from rvgal_tables.formats.json_lines import json_array_table, json_lines_table
from rvgal_tables.formats.memory import as_cells, memory_table
from rvgal_tables.formats.workbook import workbook_table
from rvgal_tables.options import ReadOptions
from rvgal_tables.table import BLOCK_ROWS, Block, Table

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
COMPRESSED_MARKS = (b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"BZh91AY")


@dataclass(frozen=True)
class Spooled:
    """A copy of standard input or a pipe."""

    path: Path
    name: str


def is_file(data: object) -> bool:
    return isinstance(data, str | os.PathLike | Spooled)


@contextmanager
def rereadable(data: Any) -> Iterator[Any]:
    """Yield `data` in a form that can be read more than once. Standard input and pipes go to a temporary file."""
    if not isinstance(data, str | os.PathLike):
        yield list(data) if isinstance(data, Iterator) else data
        return
    is_stdin = os.fspath(data) == "-"
    name = "standard input" if is_stdin else os.fspath(data)
    with ExitStack() as stack:
        try:
            stream = sys.stdin.buffer if is_stdin else stack.enter_context(Path(data).open("rb"))
            if is_stdin or not Path(data).is_file():
                data = Spooled(Path(stack.enter_context(TemporaryDirectory(prefix="rvgal-"))) / "input", name)
                with data.path.open("wb") as copy:
                    shutil.copyfileobj(stream, copy)
        except OSError as error:
            raise RvgalError(f"Cannot read {name}: {error.strerror}.") from None
        yield data


def open_table(data: Any, wanted: Wanted, options: ReadOptions) -> Table:
    """`data` comes from `rereadable`."""
    if not is_file(data):
        return memory_table(data, wanted)
    path, name = (data.path, data.name) if isinstance(data, Spooled) else (Path(data), os.fspath(data))
    with path.open("rb") as stream:
        start = stream.read(8)
    if start.startswith(b"PAR1") and not start[4:].decode("latin-1").isprintable():
        return Table(name, "row", lambda: _parquet_blocks(path, name, wanted))
    if start.startswith(WORKBOOK_MARKS):
        return workbook_table(path, name, wanted, options.sheet)
    if start.startswith(COMPRESSED_MARKS):
        raise RvgalError(f"{name} is compressed. Unpack it into standard input, as in: gzip -dc FILE | rvgal ... -")
    file = text_file(path, name, options.encoding, wanted.names + wanted.levels)
    with file.open() as text:
        head = text.read(4096)
    if re.match(r"\s*\[\s*[{\]]", head):
        return json_array_table(file, wanted)
    if re.match(r'\s*\{\s*["}]', head) or (path.suffix.lower() in (".json", ".jsonl", ".ndjson") and head.strip()):
        return json_lines_table(file, wanted)
    if "\0\0\0" in head and "\ufffd" in head:
        raise RvgalError(f"{name} is not a text file, a workbook or Parquet. Export it as one of those.")
    return delimited_table(file, wanted, options.delimiter)


def _parquet_blocks(path: Path, name: str, wanted: Wanted) -> Iterator[Block]:
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            header = file.schema_arrow.names
            found = {column: header[index] for column, index in wanted.locate(header, name).items()}
            done = 0
            for batch in file.iter_batches(BLOCK_ROWS, columns=list(found.values()), use_threads=False):
                cells = {column: as_cells(batch[title], column) for column, title in found.items()}
                yield Block(cells, np.arange(done + 1, done + 1 + batch.num_rows))
                done += batch.num_rows
    except (pa.ArrowException, OSError) as error:
        raise RvgalError(f"{name} cannot be read as Parquet ({error}). Export it again.") from None
