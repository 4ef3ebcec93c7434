"""Cells to text: ids exactly as written, levels as the model file spells them, and "" for a missing value."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from decimal import Decimal
from functools import partial
from uuid import UUID

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from rvgal_model.columns import Ints
from rvgal_model.labels import MAX_NAME_CHARACTERS
from rvgal_tables.formats.header import fold
from rvgal_tables.table import (
    BadCell,
    Block,
    Cells,
    Table,
    convert_each,
    distinct,
    is_absent,
    is_text,
    quoted,
    to_numpy,
)
from rvgal_tables.values.spellings import MISSING, TRUTH_WORDS

FRACTION = re.compile(r"[+-]?\d*[.,]\d*[1-9]\d*")
_PLAIN_ID = r"^[\w.:/#-]([\w .:/#-]*[\w.:/#-])?$"  # ASCII, and without the + of a rounded number
ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d")


@dataclass(frozen=True)
class Labels:
    """Row i has the label `names[codes[i]]`. A name can be listed twice."""

    names: list[str]
    codes: Ints

    @classmethod
    def of(cls, texts: list[str]) -> "Labels":
        return cls(*distinct(texts))

    def missing(self) -> NDArray[np.bool_] | None:
        return np.array([not name for name in self.names])[self.codes] if "" in self.names else None

    def texts(self, rows: NDArray[np.bool_] | slice) -> list[str]:
        texts: list[str] = np.array(self.names, dtype=object)[self.codes[rows]].tolist()
        return texts


def read_ids(table: Table, block: Block, column: str, missing_codes: Collection[str] = ()) -> Labels:
    cells = block.cells[column]
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iu":
        values, codes = distinct(cells)
        names = list(map(str, values))
    elif is_text(cells) and (plain := _plain_ids(cells)):
        names, codes = plain
    else:
        names, codes = convert_each(table, block, column, partial(_id, check=table.check_text))
    if missing_codes:
        names = ["" if name in missing_codes else name for name in names]
    return Labels(names, codes)


def _plain_ids(cells: Cells) -> tuple[list[str], Ints] | None:
    """Ids that need no tidying can be checked all at once."""
    encoded = cells.dictionary_encode("encode")
    distinct_ids = encoded.dictionary
    if distinct_ids.null_count or not pc.all(pc.match_substring_regex(distinct_ids, _PLAIN_ID)).as_py():
        return None
    if pc.max(pc.binary_length(distinct_ids)).as_py() > MAX_NAME_CHARACTERS:
        return None
    names = distinct_ids.to_pylist()
    return (names, to_numpy(encoded.indices, np.int64)) if MISSING.isdisjoint(names) else None


def read_levels(
    table: Table, block: Block, column: str, levels: Sequence[str], missing_codes: Collection[str] = ()
) -> Labels:
    """A value that is no declared level is passed on as it is, for the design to refuse."""
    declared, missing = set(levels), set(map(level_key, missing_codes))
    labels = table.value_labels.get(column, {})
    if levels and not {*map(level_key, labels.values())} & {*map(level_key, levels)}:
        labels = {}  # the model file lists the codes

    def level(value: object) -> str:
        code = as_text(value)
        text = labels.get(code, code)
        if text in declared:
            return text
        if missing and {level_key(code), level_key(text)} & missing:
            return ""
        matches = [name for name in levels if level_key(name) == level_key(text)]
        if text not in MISSING and len(matches) == 1:
            table.notes.record("respelt", column, f"In column {column!r}, read {quoted(text)} as {quoted(matches[0])}.")
            return matches[0]
        return _checked(text, table.check_text)

    return Labels(*convert_each(table, block, column, level))


def level_key(text: str) -> str:
    """The same for spellings of one level: Drug and drug, 2 and 2.0, yes and TRUE."""
    key = fold(text)
    if key in TRUTH_WORDS:
        return "yes" if TRUTH_WORDS[key] else "no"
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", key)


def as_text(value: object) -> str:
    """A whole number is "7" whether it was stored as 7 or as 7.0."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip("\0").strip())
    if is_absent(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating | Decimal):
        return str(int(value)) if float(value).is_integer() and value == int(value) else str(value)
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() and not value.tzinfo else value.isoformat(" ")
    if isinstance(value, int | np.integer | date | time | UUID):
        return str(value)
    raise BadCell(f"is a {type(value).__name__}, which cannot be a label. Convert the column to text.")


def _id(value: object, check: Callable[[str], None] | None) -> str:
    text = as_text(value)
    if (isinstance(value, float) and abs(value) >= 2**53) or ROUNDED.fullmatch(text):
        raise BadCell("is an id that has been rounded, so different ids may have merged. Store the column as text.")
    return _checked(text, check)


def _checked(text: str, check: Callable[[str], None] | None) -> str:
    if len(text) > MAX_NAME_CHARACTERS:
        raise BadCell(f"is longer than {MAX_NAME_CHARACTERS} characters. Shorten it.")
    if not text.isascii():
        if re.search(r"[\ud800-\udfff]", text):
            raise BadCell("is not valid Unicode. Correct it.")
        if check:
            check(text)
    return "" if text in MISSING else text


def refuse_measurements(table: Table, block: Block, column: str, labels: Labels) -> None:
    """A grouping column of fractional numbers is nearly always a slope on the wrong side of the bar."""
    cells = block.cells[column]
    if isinstance(cells, np.ndarray) and cells.dtype.kind != "f":
        return
    if not all(re.fullmatch(r"[-+\d.,eE]*", name) for name in labels.names):
        return
    for code, name in enumerate(labels.names):
        if FRACTION.match(name) and name.count(".") + name.count(",") == 1:
            raise table.error(
                block.places[np.argmax(labels.codes == code)],
                column,
                name,
                "looks like a measurement, but the formula groups by this column. The group goes after the bar, as "
                f"in ({column} | patient): is the term reversed? If these are ids, group by factor({column}).",
            )
