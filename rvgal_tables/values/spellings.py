"""How people write one number, truth value, date or missing value."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime

from dateutil import parser

from rvgal_tables.table import BadCell

MISSING = frozenset({"", "NA", ".", "null", "NULL", "N/A", "n/a", "NaN", "#N/A", "<NA>"})
MISSING_NUMBERS = frozenset({"none", "nat", *(word.casefold() for word in MISSING)})
TRUTH_WORDS = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
TRUTH_LETTERS = {"y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}

# A number by its decimal mark. The other mark, a space or an apostrophe may separate thousands.
NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} '\u2019]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}
DAY_AND_MONTH = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})(?![\d.:])", re.ASCII)
YEAR_FIRST = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}(?!\d)", re.ASCII)
MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE)


def tidy(text: str) -> str:
    """Plain digits, signs and spaces. Superscripts and fractions stay, so that 10² is never 102."""
    if not text.isascii():
        text = "".join(
            unicodedata.normalize("NFKC", letter)
            if unicodedata.decomposition(letter).startswith(("<wide>", "<noBreak>", "<compat> 0020"))
            else letter
            for letter in text.replace("\u2212", "-")
        )
    return text.strip().strip("\0")


def decimal_marks(text: str) -> list[str]:
    """The decimal marks under which `text` is a number."""
    return [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(text)]


def parse_number(text: str, decimal: Callable[[], str | None]) -> float | None:
    """None if it is not a number. `decimal` gives the file's mark, and is asked only when that matters."""
    marks = decimal_marks(text)
    if not marks:
        return None
    mark = decimal() if "." in text or "," in text else "."
    if mark is None:
        raise BadCell(
            "could hold a decimal mark or a thousands separator, and no other number settles which. "
            "Give the decimal mark with --decimal . or --decimal ,"
        )
    if mark not in marks:
        raise BadCell(f"does not fit the decimal mark {mark!r} that the rest is read with. Use one mark throughout.")
    return float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))


def day_first_evidence(text: str) -> bool | None:
    """Whether the day comes first, if this date alone shows it."""
    if match := DAY_AND_MONTH.match(text):
        first, second = int(match[1]), int(match[3])
        if max(first, second) > 12:
            return first > 12
    return None


def parse_date(text: str, day_first: Callable[[], bool | None]) -> float | None:
    """Seconds since 1970, or None if it is not a date. With no zone, a time is UTC."""
    if match := DAY_AND_MONTH.match(text):
        order = day_first()
        if order is None and match[2] != "." and int(match[1]) != int(match[3]):
            raise BadCell(
                "could be day first or month first, and no other date settles which. "
                "Give --dates day-first or --dates month-first."
            )
        day, month = (match[3], match[1]) if order is False else (match[1], match[3])
        year = match[4] if len(match[4]) == 4 else ("19" if match[4] >= "69" else "20") + match[4]
        if int(month) > 12:
            raise BadCell(f"has no month {month}. Write every date in one order, or as year-month-day.")
        text = f"{year}-{month:0>2}-{day:0>2}{text[match.end() :]}"
    elif not YEAR_FIRST.match(text) and not MONTH_NAME.search(text):
        return None
    with suppress(ValueError):
        return seconds(datetime.fromisoformat(text))
    # dateutil reads GMT+2 as two hours behind UTC, and fills in whatever is absent: two defaults show if it did.
    text = re.sub(r"(?:GMT|UTC)(?=[+-]\d)", "", text)
    with suppress(ValueError, OverflowError):
        one, other = (
            parser.parse(text, default=default, tzinfos=_zone)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
        if one == other and not (YEAR_FIRST.match(text) and one.month != int(re.split(r"[-/.]", text)[1])):
            return seconds(one)
    return None


def _zone(name: str | None, offset: int | None) -> int:
    if offset is None and name is not None:
        raise BadCell(f"names the time zone {name}, which means different things in different places. Use +HH:MM.")
    return offset or 0


def seconds(moment: date) -> float:
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
