"""Opening data of any form. A file's format is told from its content, so standard input needs no hint."""

import filecmp
import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from rvgal_model.errors import RvgalError
from rvgal_tables.formats import columnar, statistical
from rvgal_tables.formats.archives import File, Unpacker
from rvgal_tables.formats.delimited import delimited_table
from rvgal_tables.formats.encoding import text_file
from rvgal_tables.formats.header import Wanted
from rvgal_tables.formats.json_files import json_table
from rvgal_tables.formats.memory import memory_table
from rvgal_tables.formats.workbook import workbook_table
from rvgal_tables.notes import Notes
from rvgal_tables.options import ReadOptions
from rvgal_tables.table import Table, listed

_EXPORT = "Export its table as CSV, Parquet or a workbook."


@dataclass(frozen=True)
class Files:
    """Inputs that can be read more than once. Each has one file, or an archive's members."""

    inputs: Sequence[tuple[str, Sequence[File]]]

    @property
    def name(self) -> str:
        return self.inputs[0][0]


class Spooled(Files):
    """A copy of standard input or a pipe."""


def paths_in(data: object) -> list[Any]:
    """The paths, if `data` is one or a list of them."""
    items = list(data) if isinstance(data, list | tuple) and data and not hasattr(data[0], "keys") else [data]
    return items if all(isinstance(item, str | os.PathLike) for item in items) else []


@contextmanager
def rereadable(data: Any) -> Iterator[Any]:
    """Yield `data` in a form that can be read more than once. Pipes and what is compressed go to temporary files."""
    data = list(data) if isinstance(data, Iterator) else data
    if not (paths := paths_in(data)):
        yield data
        return
    with ExitStack() as stack:
        files = [_on_disk(path, stack) for path in paths]
        inputs = [(file.name, Unpacker(stack).unpack(file)) for file in files]
        _refuse_copies([members[0] for _, members in inputs if len(members) == 1])
        kind = Files if files[0].path == Path(paths[0]) else Spooled
        yield kind(inputs)


def _on_disk(path: str | os.PathLike[str], stack: ExitStack) -> File:
    is_stdin = os.fspath(path) == "-"
    name = "standard input" if is_stdin else os.fspath(path)
    try:
        if not is_stdin and Path(path).is_file():
            return File.at(Path(path), name)
        copy = Path(stack.enter_context(TemporaryDirectory(prefix="rvgal-"))) / "input"
        with nullcontext(sys.stdin.buffer) if is_stdin else Path(path).open("rb") as stream, copy.open("wb") as target:
            shutil.copyfileobj(stream, target)
        return File.at(copy, name)
    except OSError as error:
        raise RvgalError(f"Cannot read {name}: {error.strerror}.") from None


def _refuse_copies(files: Sequence[File]) -> None:
    by_size: dict[int, list[File]] = {}
    for file in files:
        rivals = by_size.setdefault(file.path.stat().st_size, [])
        for rival in rivals:
            if filecmp.cmp(rival.path, file.path, shallow=False):
                raise RvgalError(f"{rival.name} and {file.name} are the same, so rows would count twice. Give one.")
        rivals.append(file)


def open_tables(data: Any, wanted: Wanted, options: ReadOptions, notes: Notes) -> Iterator[Table]:
    """`data` comes from `rereadable`. Each file has its own header, decimal mark and order of dates."""
    if not isinstance(data, Files):
        yield memory_table(data, wanted, notes)
        return
    for name, files in data.inputs:
        for file in _choose_members(name, files, wanted, options, notes) if len(files) > 1 else files:
            yield _open(file, wanted, options, notes)


def _choose_members(name: str, files: Sequence[File], wanted: Wanted, options: ReadOptions, notes: Notes) -> list[File]:
    members = [file.member for file in files]
    if pattern := options.member:
        spellings = [(member, PurePosixPath(member).name) for member in members]
        chosen = [file for file, both in zip(files, spellings, strict=True) if _matches(both, pattern)]
        if not chosen:
            raise RvgalError(f"{name} has no member {pattern!r}. Its members are: {listed(members)}.")
        _refuse_copies(chosen)
    else:
        chosen = [file for file in files if _has_columns(file, wanted, options)]
        if len(chosen) != 1:
            raise RvgalError(
                f"{name} has the model's columns in {'several' if chosen else 'none'} of its members: "
                f"{listed([file.member for file in chosen or files])}. Choose with --member, as in --member '*.csv'."
            )
    read = [file.member for file in chosen]
    others = [member for member in members if member not in read]
    left = f", and not {listed(others)}" if others else ""
    (notes.record if options.member else notes.tell)("member", name, f"From {name}, read {listed(read)}{left}.")
    return chosen


def _matches(names: Sequence[str], pattern: str) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for name in names)


def _has_columns(file: File, wanted: Wanted, options: ReadOptions) -> bool:
    try:
        next(_open(file, wanted, options, Notes(silent=True)).blocks(), None)
    except RvgalError as error:
        # A member that has the columns and some other fault must not be passed over.
        return not re.search("has no column|is empty|item 1 is a|, which rvgal does not read", str(error))
    return True


def _open(file: File, wanted: Wanted, options: ReadOptions, notes: Notes) -> Table:
    if file.format in columnar.FORMATS:
        return columnar.columnar_table(file, wanted, notes)
    if file.format in statistical.READERS:
        return statistical.statistical_table(file, wanted, options, notes)
    if file.format in ("zip", "an Office file"):
        return workbook_table(file.path, file.name, wanted, options, notes)
    if file.format:
        raise RvgalError(f"{file.name} is {file.format}, which rvgal does not read. {_EXPORT}")
    text = text_file(file.path, file.name, options.encoding, wanted.names + wanted.levels, notes)
    with text.open() as stream:
        head = stream.read(4096)
    is_named_json = PurePosixPath(file.member or file.name).suffix.lower() in (".json", ".jsonl", ".ndjson")
    if re.match(r'\s*(\[\s*[{\]]|\{\s*["}])', head) or (is_named_json and head.strip()):
        return json_table(text, wanted, options.member)
    if len(re.findall(r"[\0-\x08\x0e-\x19]", head.rstrip("\0"))) > max(len(head) / 50, 2):
        raise RvgalError(f"{file.name} is a binary file of an unknown kind, which rvgal does not read. {_EXPORT}")
    return delimited_table(text, wanted, options)
