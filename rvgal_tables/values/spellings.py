"""How people write one number, truth value, date or missing value."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime

from dateutil import parser

from rvgal_tables.table import BadCell
from rvgal_tables.values.dates import full_year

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
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_NAME = re.compile(rf"(?<![a-z])({'|'.join(MONTHS)})", re.IGNORECASE)
# 24-01-04 or 24-Jan-04, where either end could be the year.
SHORT_DATE = re.compile(
    rf"(\d\d)([-/. ]?)((?<=[-/.])\d\d?|{'|'.join(MONTHS)})\2(\d\d?)(?![\d.]|:\d\d(:\d\d)?$)", re.I | re.A
)
SAS_DATETIME = re.compile(r"(\d\d?[a-z]{3}(?:\d\d){1,2}):(?=\d)", re.IGNORECASE)
EAST_ASIAN_DATE = re.compile(r"(\d{4})(?:[年년]|\. ) ?(\d\d?)[月월.] ?(\d\d?)[日일.]?")
BASIC_DATETIME = re.compile(r"(?:19|20)\d{6}[T _]\d\d:?\d\d")
WITH_UNIT = re.compile(
    r"[<>~≤≥]? ?[+-]?([$€£¥₹]|[A-Z]{3} )? ?[+-]?[.,]?\d[\d.,' ]*(?<! ) ?"
    r"((?:[^\W\d]|[%‰°℃℉\u3380-\u33df$€£¥/'\"])(?!.*\d{4}).{0,19})?"
)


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


def is_word(text: str) -> bool:
    """Neither a number nor a date."""
    if decimal_marks(text):
        return False
    try:
        return parse_date(text, lambda: True) is None and parse_date(text, lambda: True, lambda: True) is None
    except BadCell:  # a date, though not one that can be read yet
        return False


def unit_of(text: str) -> str | None:
    """The unit, currency or percent sign, if `text` is a number with one."""
    match = WITH_UNIT.fullmatch(text)
    return (match[1] or match[2] or "").strip() or None if match else None


def short_date(text: str) -> tuple[int, int, int] | None:
    """The three numbers of a date like 24-01-04."""
    if not (match := SHORT_DATE.match(SAS_DATETIME.sub(r"\1 ", text, 1))):
        return None
    return int(match[1]), int(match[3]) if match[3].isdigit() else MONTHS.index(match[3].lower()) + 1, int(match[4])


def parse_date(
    text: str, day_first: Callable[[], bool | None], year_first: Callable[[], bool] = lambda: False
) -> float | None:
    """Seconds since 1970, or None if it is not a date. With no zone, a time is UTC.

    The two functions give the file's order, and are asked only when it matters.
    """
    if not text.isascii() or ". " in text:
        text = EAST_ASIAN_DATE.sub(r"\1-\2-\3 ", text, 1).strip()
    if match := SAS_DATETIME.match(text):
        text = f"{match[1]} {text[match.end() :]}"
    if (match := SHORT_DATE.match(text)) and year_first() and (numbers := short_date(text)):
        text = f"{full_year(numbers[0])}-{numbers[1]:02}-{numbers[2]:02}{text[match.end() :]}"
    if match := DAY_AND_MONTH.match(text):
        order = day_first()
        if order is None and match[2] != "." and int(match[1]) != int(match[3]):
            raise BadCell(
                "could be day first or month first, and no other date settles which. "
                "Give --dates day-first or --dates month-first."
            )
        day, month = (match[3], match[1]) if order is False else (match[1], match[3])
        year = match[4] if len(match[4]) == 4 else full_year(int(match[4]))
        if int(month) > 12:
            raise BadCell(f"has no month {month}. Write every date in one order, or as year-month-day.")
        text = f"{year}-{month:0>2}-{day:0>2}{text[match.end() :]}"
    elif not YEAR_FIRST.match(text) and not MONTH_NAME.search(text) and not BASIC_DATETIME.match(text):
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
