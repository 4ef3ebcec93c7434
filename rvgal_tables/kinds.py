"""Telling what kind of values a column holds, when there is no model file to say."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rvgal_model.errors import RvgalError
from rvgal_tables.options import ReadOptions
from rvgal_tables.table import BadCell, Block, Cells, Table, distinct, is_absent, quoted
from rvgal_tables.values import spellings
from rvgal_tables.values.dates import DATE_NAME, digit_layouts, serial_kind
from rvgal_tables.values.labels import as_text, level_key

ROWS_TO_TELL_KIND = 2_000
FEW_LEVELS = 10
_BAND = re.compile(r"\d+ ?(\+|or (more|over|less|fewer)|and (over|above))|([<>]=?|[≤≥]) ?\d+|\d+ ?[-\u2013] ?\d+")
_DATE_OR_TIME = re.compile(r"\d+(\W+|\W*[^\W\d]+\W*)\d+.*\d{2}|\d\W*[^\W\d]{3,}\W*\d{4}|^\d\d?:\d\d|^\d{4}-?W\d\d")
_BINARY_NUMBERS = {"0", "1", "yes", "no", "y", "n", "t", "f"}


@dataclass(frozen=True)
class Kinds:
    categorical: dict[str, list[str] | None]  # with the order of the levels: None for the default, [] for by number
    digit_dates: list[str]


def tell_kinds(
    tables: Iterable[Table],
    open_kinds: Sequence[str],
    binary: Sequence[str],
    dated: Sequence[str],
    options: ReadOptions,
) -> Kinds:
    """`open_kinds` may be categorical, and `dated` may be dates written as one number.

    A column's first values decide. A stray word among numbers is then an error, not a level.
    """
    kinds, undecided = Kinds({}, []), list(dict.fromkeys((*open_kinds, *dated)))
    for table, block in ((each, block) for each in tables for block in each.blocks()):
        for name in list(undecided):
            if not (counts := _first_values(table, block, name, options.codes_of(name))):
                continue
            undecided.remove(name)
            if name in binary:
                _tell_response(table, name, counts, kinds)
            elif name in open_kinds and name in table.categories:
                kinds.categorical[name] = _order(table, name)
            elif name in open_kinds and _are_bands(block.cells[name], counts, options.codes_of(name)):
                kinds.categorical[name] = []
            elif name in open_kinds and 2 * sum(counts[each] for each in counts if _is_word(each)) >= counts.total():
                _refuse_measurements(table, name, counts)
                kinds.categorical[name] = None
            elif name in dated and _are_dates(name, _numbers(counts), options):
                kinds.digit_dates.append(name)
        if not undecided:
            break
    return kinds


def _first_values(table: Table, block: Block, name: str, codes: Collection[str]) -> Counter[object]:
    """How often each value occurs in the first stretch of the block that has any."""
    cells, counts = block.cells[name], Counter[object]()
    for start in range(0, len(cells), ROWS_TO_TELL_KIND):
        values, member = distinct(cells[start : start + ROWS_TO_TELL_KIND])
        for value, count in zip(values, np.bincount(member).tolist(), strict=True):
            value = spellings.tidy(value) if isinstance(value, str) else value
            if not (is_absent(value) or str(value) in spellings.MISSING or str(value).removesuffix(".0") in codes):
                counts[value if isinstance(value, str | int | float) else (type(value), str(value))] += count
        if counts:
            break
    return counts


def _order(table: Table, name: str) -> list[str]:
    with suppress(BadCell):
        return list(map(as_text, table.categories[name]))
    return []


def declared_order(table: Table, name: str) -> list[str] | None:
    return _order(table, name) if name in table.categories else None


def _tell_response(table: Table, name: str, counts: Counter[object], kinds: Kinds) -> None:
    """Two named outcomes, such as alive and dead, or F and M, are levels. Yes and no are 1 and 0."""
    labels = table.value_labels.get(name, {}) if name in table.categories else {}
    texts = [as_text(value) if isinstance(value, str | int | float) else str(value) for value in counts]
    outcomes = {level_key(labels.get(text, text)) for text in texts}
    is_named = name in table.categories or (any(map(_is_word, counts)) and not outcomes & {"0", "1"})
    if is_named and len(outcomes) <= 2 and not outcomes <= _BINARY_NUMBERS:
        kinds.categorical[name] = declared_order(table, name)


def _is_word(value: object) -> bool:
    return isinstance(value, str) and value.casefold() not in ("true", "false") and spellings.is_word(value)


def _are_bands(cells: Cells, counts: Counter[object], codes: Collection[str]) -> bool:
    """A few whole numbers, with a band such as 3+ among them."""
    if len(counts) > FEW_LEVELS or isinstance(cells, np.ndarray):
        return False
    texts = {str(value).strip() for value in distinct(cells)[0] if not is_absent(value)} - spellings.MISSING - {*codes}
    bands = {text for text in texts if _BAND.fullmatch(text)}
    numbers = {text for text in texts if text.isdecimal()}
    return len(texts) <= FEW_LEVELS and 0 < len(bands) < len(texts) / 2 and bands | numbers == texts


def _numbers(counts: Counter[object]) -> np.ndarray:
    texts = [str(value).replace(",", ".") for value in counts]
    numbers = [float(text) if re.fullmatch(r"\d{1,20}(\.\d*)?", text) else 0.0 for text in texts]
    return np.repeat(numbers, list(counts.values()))


def _are_dates(name: str, numbers: np.ndarray, options: ReadOptions) -> bool:
    if options.dates and options.dates == serial_kind(name, numbers.min(), numbers.max()):
        return True
    layouts = digit_layouts(numbers, 3)
    # Prices and pressures can pass for 31012024, though hardly for 20240131.
    is_likely = "year-first" in layouts or options.dates in layouts or bool(layouts and DATE_NAME.search(name))
    return is_likely and options.dates != "seconds"


def _refuse_measurements(table: Table, name: str, counts: Counter[object]) -> None:
    """A level for each value of a measurement would give a model that fits, and means nothing."""
    texts = [value for value in counts if isinstance(value, str)]
    if len(texts) <= FEW_LEVELS and not (len(texts) > 5 and 2 * len(texts) > counts.total()):
        return
    otherwise = f"If the values are categories, write factor({name}) in the formula."
    with_units = {text: unit for text in texts if (unit := spellings.unit_of(text))}
    units = Counter(with_units.values()).most_common(3)
    if sum(count for _, count in units) > 0.8 * len(texts) and units[0][1] > 5 and units[0][0] != "th":
        example = next(text for text, unit in with_units.items() if unit == units[0][0])
        raise RvgalError(
            f"{table.name}: column {name!r} holds measurements with the unit {units[0][0]!r}, such as "
            f"{quoted(example)}. Remove the unit, so that they are numbers. {otherwise}"
        )
    if len(texts) > 2 * FEW_LEVELS and sum(bool(_DATE_OR_TIME.search(text)) for text in texts) > 0.8 * len(texts):
        raise RvgalError(
            f"{table.name}: column {name!r} seems to hold dates or times, such as {quoted(texts[0])}, in a form that "
            f"cannot be read. Write dates like 2024-01-31T14:30:00, and times of day as hours. {otherwise}"
        )
    figured = [text for text in texts if re.search(r"\d", text)]
    are_fractions = sum(bool(re.search(r"(?<![\d.v])\d+[.,]\d+(?![\d.])", text)) for text in figured) > 0.7 * len(texts)
    seldom_repeat = len(texts) > counts.total() / (4 if are_fractions else 2) or (are_fractions and len(texts) > 30)
    if len(texts) > FEW_LEVELS and len(figured) > 0.8 * len(texts) and seldom_repeat:
        raise RvgalError(
            f"{table.name}: column {name!r} has {len(texts):,} different values that hold a number, such as "
            f"{quoted(figured[0])}. If they are measurements, leave the number alone in each cell. {otherwise}"
        )
