"""What every format is reduced to: blocks of cells that are not yet interpreted."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from rvgal_model.columns import Ints
from rvgal_model.errors import RvgalError
from rvgal_tables.notes import Notes

BLOCK_ROWS = 65_536

# One column of a block: a numeric numpy array, an Arrow array or a list of Python values.
Cells = Any


@dataclass(frozen=True)
class Block:
    cells: Mapping[str, Cells]
    places: Ints  # each row's line or row number, from 1


@dataclass(frozen=True)
class Table:
    """`blocks` starts again from the top each time that it is called."""

    name: str
    place: str
    blocks: Callable[[], Iterator[Block]]
    is_file: bool = True
    semicolons: bool = False
    check_text: Callable[[str], None] | None = None  # raises BadCell if a guessed encoding has garbled the text
    # Columns that the source declares categorical, each with its levels in order, or none if it gives no order.
    categories: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    value_labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # column -> code -> label
    notes: Notes = field(default_factory=lambda: Notes(silent=True))  # values must not reach a worker's log

    def where(self, place: int) -> str:
        return f"{self.name}, {self.place} {place}"

    def error(self, place: int, column: str, value: object, complaint: str) -> RvgalError:
        return RvgalError(f"{self.where(place)}, column {column!r}: {quoted(value)} {complaint}")


class BadCell(Exception):
    """The rest of a sentence that starts with the cell's value. Whoever knows the row and column adds them."""


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(values: Sequence[object], most: int = 20) -> str:
    return ", ".join(map(quoted, values[:most])) + (", ..." if len(values) > most else "")


def is_absent(value: object) -> bool:
    """None, NaN, and the missing values of numpy and pandas."""
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | np.generic) and bool(value != value)


def is_text(cells: Cells) -> bool:
    return isinstance(cells, pa.Array) and (pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def distinct(cells: Cells) -> tuple[list[Any], Ints]:
    """The different values in order of first appearance, and each row's index among them."""
    if isinstance(cells, list):
        # Keyed by type too, since True == 1 in Python. Cells such as lists have no hash, and are refused later.
        seen: dict[object, int] = {}
        values: list[Any] = []
        codes = []
        for value in cells:
            code = seen.setdefault(value if type(value) is str else (type(value), repr(value)), len(values))
            if code == len(values):
                values.append(value)
            codes.append(code)
        return values, np.array(codes, dtype=np.int64)
    try:
        encoded = (_to_arrow(cells) if isinstance(cells, np.ndarray) else cells).dictionary_encode("encode")
    except pa.ArrowException:
        return distinct(cells.tolist())
    return encoded.dictionary.to_pylist(), to_numpy(encoded.indices, np.int64)


# Arrow's own conversions to and from numpy import pandas if it is installed, which takes most of a second.


def _to_arrow(values: np.ndarray) -> Cells:
    if values.dtype.kind == "b":
        return pa.array(values)
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values)])


def to_numpy(cells: Cells, dtype: type[np.number]) -> np.ndarray:
    """A copy, with NaN for null."""
    cells = cells.cast(pa.from_numpy_dtype(dtype), safe=False)
    values = np.frombuffer(cells.buffers()[1], dtype, cells.offset + len(cells))[cells.offset :].copy()
    if cells.null_count:
        values[to_numpy(cells.is_null(), np.uint8) == 1] = np.nan
    return values


def convert_each(table: Table, block: Block, column: str, convert: Callable[[Any], Any]) -> tuple[list[Any], Ints]:
    """Like `distinct`, with each different value converted once."""
    values, codes = distinct(block.cells[column])
    converted = []
    try:
        for value in values:
            converted.append(convert(value))
    except BadCell as bad:
        row = np.argmax(codes == len(converted))
        raise table.error(block.places[row], column, values[len(converted)], str(bad)) from None
    return converted, codes
