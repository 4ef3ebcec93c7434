"""Frames, dicts and lists. pandas and polars are recognised by their methods, and never imported."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from rvgal_model.errors import RvgalError
from rvgal_tables.formats.header import Wanted
from rvgal_tables.notes import Notes
from rvgal_tables.table import BLOCK_ROWS, Block, Cells, Table

NAME = "The data"


def memory_table(data: Any, wanted: Wanted, notes: Notes) -> Table:
    if isinstance(data, Sequence) and not isinstance(data, bytes):
        return Table(
            NAME, "row", lambda: row_blocks(enumerate(data, 1), wanted, NAME, "row"), is_file=False, notes=notes
        )
    columns = _columns(data, wanted)
    lengths = {name: len(column) for name, column in columns.items() if _is_column(column)}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise RvgalError(f"The columns differ in length: {listed}. Give each one value a row.")
    count = next(iter(lengths.values()), 1) if columns or isinstance(data, Mapping) else len(data)
    cells = {name: as_cells(value, name) if name in lengths else [value] * count for name, value in columns.items()}

    def blocks() -> Iterator[Block]:
        for start in range(0, count, BLOCK_ROWS):
            stop = min(start + BLOCK_ROWS, count)
            yield Block({name: column[start:stop] for name, column in cells.items()}, np.arange(start + 1, stop + 1))

    categories = {name: found for name, column in columns.items() if (found := categories_of(column)) is not None}
    return Table(NAME, "row", blocks, is_file=False, categories=categories, notes=notes)


def _columns(data: Any, wanted: Wanted) -> dict[str, Any]:
    if isinstance(data, Mapping):
        keys = list(data)
    elif isinstance(data, pa.Table | pa.RecordBatch):
        keys = data.column_names
    elif hasattr(data, "iloc") and hasattr(data, "columns"):
        if any(name is not None and name not in data.columns for name in data.index.names):
            data = data.reset_index(allow_duplicates=True)
        keys = list(data.columns)
    elif hasattr(data, "get_column"):
        keys = data.columns
    elif hasattr(data, "collect") and hasattr(data, "collect_schema"):  # a lazy frame
        return _columns(data.collect(), wanted)
    elif hasattr(data, "__arrow_c_stream__"):
        return _columns(pa.table(data), wanted)
    else:
        raise RvgalError(
            f"Cannot read rows from a {type(data).__name__}. Give a path, a pandas or polars DataFrame, "
            "an Arrow table, a dict of columns, a list of dicts or one dict."
        )
    return {name: data[keys[index]] for name, index in wanted.locate(list(map(str, keys)), NAME).items()}


def _is_column(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | Mapping) and getattr(value, "ndim", 1) > 0


def categories_of(column: Any) -> list[Any] | None:
    """A categorical column's levels in their declared order, an empty list if it has no order, or else None."""
    dtype = getattr(column, "dtype", None)
    if (declared := getattr(dtype, "categories", None)) is not None:  # pandas' Categorical, and polars' two kinds
        return [] if hasattr(column, "to_arrow") and type(dtype).__name__ != "Enum" else _spelt(list(declared))
    if hasattr(dtype, "pyarrow_dtype"):
        column = pa.array(column)
    elif type(dtype).__name__ == "Categorical":
        return []
    if isinstance(column, pa.Array | pa.ChunkedArray) and pa.types.is_dictionary(column.type):
        return [value for chunk in getattr(column, "chunks", [column]) for value in chunk.dictionary.to_pylist()]
    return None


def _spelt(values: list[Any]) -> list[Any]:
    """The intervals of pandas.cut are labels."""
    return [str(value) if type(value).__name__ == "Interval" else value for value in values]


def as_cells(column: Any, name: str) -> Cells:
    if getattr(column, "ndim", 1) > 1:
        raise RvgalError(f"Column {name!r} has {column.ndim} dimensions. Give one value a row.")
    if isinstance(column, np.ma.MaskedArray):
        return column.tolist()
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        return np.asarray(column)
    if hasattr(column, "to_arrow"):
        try:
            column = column.to_arrow()
        except pa.ArrowException:  # polars has types that Arrow lacks
            return column.to_list()
    elif type(dtype).__name__ == "PeriodDtype":
        column = pa.array(getattr(column, "dt", column).to_timestamp(), from_pandas=True)
    elif type(getattr(dtype, "categories", None)).__name__ == "IntervalIndex":
        return [None if value != value else str(value) for value in column]
    elif dtype is not None:
        try:
            column = pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # values of mixed types
            absent = column.isna() if hasattr(column, "isna") else [False] * len(column)
            return [None if gone else value for value, gone in zip(column.tolist(), absent, strict=True)]
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if not isinstance(column, pa.Array):
        return list(column)
    if pa.types.is_dictionary(column.type):
        values = column.dictionary
        column = (values.cast(pa.large_string()) if pa.types.is_string_view(values.type) else values).take(
            column.indices
        )
    return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column


def row_blocks(rows: Iterable[tuple[int, Any]], wanted: Wanted, source: str, place: str) -> Iterator[Block]:
    """Numbered dicts, one a row. A key that only some of them lack is a missing value."""
    remaining = iter(rows)
    seen: set[str] = set()
    while True:
        cells: dict[str, list[Any]] = {name: [] for name in wanted.names}
        places = []
        keys: list[Any] | None = None
        found: dict[str, Any] = {}
        for number, row in islice(remaining, BLOCK_ROWS):
            if not isinstance(row, Mapping):
                raise RvgalError(
                    f"{source}, {place} {number} is a {type(row).__name__}. Each row must map column names to values."
                )
            if keys != (keys := list(row)):
                found = {name: keys[at] for name, at in wanted.find(list(map(str, keys)), source).items()}
                seen.update(found)
            for name, column in cells.items():
                column.append(row[found[name]] if name in found else None)
            places.append(number)
        if keys is None:
            return
        for name in wanted.required:
            if name not in seen:
                raise wanted.absent(name, list(map(str, keys)), source)
        yield Block(cells, np.array(places, dtype=np.int64))
