"""Values such as <0.5 and >400, which say that the truth lies beyond a limit."""

from collections.abc import Mapping

import numpy as np

from rvgal_tables.table import Block, Table, distinct, is_text
from rvgal_tables.values import spellings

_SIDES = {"<": -1.0, "≤": -1.0, ">": 1.0, "≥": 1.0}


def without_marks(block: Block, marked: Mapping[str, str]) -> Block:
    """For each new column and its source in `marked`: move the source's marks to it, as -1, 0 or 1."""
    cells = dict(block.cells)
    for name, source in marked.items():
        cells[name] = np.zeros(len(block.places))
        if is_text(cells[source]) or isinstance(cells[source], list):
            values, codes = distinct(cells[source])
            bare, sides = zip(*map(_split, values), strict=True) if values else ((), ())
            if any(sides):
                cells[source], cells[name] = [bare[code] for code in codes.tolist()], np.array(sides)[codes]
    return Block(cells, block.places)


def refuse_words(table: Table, block: Block, name: str | None) -> None:
    """A column of sides holds numbers. True and false do not say which side."""
    if name is None or name not in block.cells:
        return
    values, codes = distinct(block.cells[name])
    for code, value in enumerate(values):
        text = spellings.tidy(value) if isinstance(value, str) else ""
        if isinstance(value, bool) or (text.isalpha() and text.casefold() not in spellings.MISSING_NUMBERS):
            complaint = "is no side. Write -1 if the truth is below the response, 0 if equal to it, or 1 if above."
            raise table.error(block.places[(codes == code).argmax()], name, value, complaint)


def _split(value: object) -> tuple[object, float]:
    text = value.strip() if isinstance(value, str) else ""
    limit = text[1:].removeprefix("=").strip()
    # A mark without a number stays, to be refused.
    return (limit, _SIDES[text[0]]) if text[:1] in _SIDES and any(map(str.isdigit, limit)) else (value, 0.0)
