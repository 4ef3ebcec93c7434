"""Dates that can be told only from a whole column: those written as one number, and those with the year first."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import date

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.settings import DateUnit

SECONDS_A_DAY = 86_400
LAYOUTS = ("year-first", "day-first", "month-first")
LEAST_SERIAL = 30_000  # a spreadsheet's day in 1982, and the least number that is suspected of being a date
_MOSTLY = 0.9
DATE_NAME = re.compile(r"(?i)date|datum|fecha|time|stamp|(?<![a-z])(day|when|visit|dob|dt|ts|at|month|period)$|dtc?$")


def from_digits(digits: Floats, layout: str) -> Floats:
    """Seconds since 1970 for numbers like 20240131, 20240131143000 or 31012024, and NaN for any other."""
    usable = (digits == np.rint(digits)) & (digits > 0) & (digits < 1e14)
    whole = np.where(usable, digits, 0).astype(np.int64)
    if layout == "year-first":
        whole *= np.where(whole < 10**8, 10**6, np.where(whole < 10**12, 100, 1))
        year, month, day, clock = whole // 10**10, whole // 10**8 % 100, whole // 10**6 % 100, whole % 10**6
    else:
        day, month, year, clock = whole // 10**6, whole // 10**4 % 100, whole % 10**4, 0 * whole
        day, month = (day, month) if layout == "day-first" else (month, day)
    hour, minute, second = clock // 10**4, clock // 100 % 100, clock % 100
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = ((months + step).astype("datetime64[D]").astype(np.int64) for step in (0, 1))
    valid = (year >= 1900) & (year <= 2100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    valid &= (hour < 24) & (minute < 60) & (second < 60)
    return np.where(valid, (first + day - 1.0) * SECONDS_A_DAY + hour * 3600 + minute * 60 + second, np.nan)


def digit_layouts(values: Floats, least_distinct: int = 1) -> list[str]:
    """The layouts under which most of these numbers are dates, if nearly all are."""
    values = values[~np.isnan(values)]
    if not values.size or 2 * np.count_nonzero(values[:100] > 1e6) < len(values[:100]):
        return []
    values, counts = np.unique(values, return_counts=True)
    valid = {layout: counts[~np.isnan(from_digits(values, layout))] for layout in LAYOUTS}
    most = max(each.sum() for each in valid.values())
    enough = most >= _MOSTLY * counts.sum()
    return [name for name, each in valid.items() if enough and each.sum() == most and len(each) >= least_distinct]


def serial_kind(column: str, low: float, high: float) -> str | None:
    """The option for --dates, if a column that is named like a date holds a spreadsheet's days, or milliseconds."""
    is_named = bool(DATE_NAME.search(column))
    if is_named and LEAST_SERIAL <= low <= high <= 60_000:
        return "spreadsheet"
    return "milliseconds" if (5e11 if is_named else 1e12) <= low <= high <= (5e12 if is_named else 2e12) else None


def are_short_digits(column: str, values: Floats) -> bool:
    """Whether these distinct numbers look like 240131, 202401 or 2024013114, which are never read as dates."""
    if not (values >= 1e5).all() or not (DATE_NAME.search(column) or len(values) >= 12):
        return False
    completed = (values + 2e7, values * 100 + 1, values * 100)
    return any(not np.isnan(from_digits(each, "year-first")).any() for each in completed)


def looks_year_first(triples: Sequence[tuple[int, int, int]]) -> bool:
    """Whether dates like 24-01-04, as three numbers each and in order of appearance, suggest the year first.

    Days vary more than years do, and the right reading spreads a study's dates more evenly.
    """
    by_year, by_day = _ordinals(triples), _ordinals([triple[::-1] for triple in triples])
    if len(by_year) < max(len(by_day), 2):
        return False
    if len(by_year) > len(by_day):
        return True
    numbers = np.array(triples)
    first, middle, last = np.ptp(numbers, axis=0)
    if first == middle == 0 and numbers[0, 0] < numbers[:, 2].min() and last < 10:
        return False  # one day in each of some recent years, rather than a few days of an earlier year
    backwards = [triple[::-1] for triple in triples]
    if len(triples) > 3 and 0 < first <= 3 and sorted(triples) == list(triples) and sorted(backwards) != backwards:
        return True
    if last > first:
        return bool(last >= first + 10 or _evenness(by_year) >= 0.9 * _evenness(by_day))
    starts_of_months = {triple[2] for triple in triples} == {1}
    return starts_of_months and _evenness(by_year) > 3 * _evenness(by_day)


def could_be_year_first(triples: Collection[tuple[int, int, int]]) -> bool:
    return len(_ordinals(triples)) == len(triples) > 0


def _ordinals(triples: Collection[tuple[int, ...]]) -> list[int]:
    days = []
    for year, month, day in triples:
        with suppress(ValueError):
            days.append(date(full_year(year), month, day).toordinal())
    return sorted(days)


def _evenness(days: list[int]) -> float:
    gaps = np.diff(days)
    return float(np.median(gaps) / gaps.mean())


def full_year(two_digits: int) -> int:
    return two_digits + (1900 if two_digits >= 69 else 2000)


def unit_for(span: float) -> DateUnit:
    """What to show an effect per, for dates that span this many seconds."""
    days = span / SECONDS_A_DAY
    return "year" if days > 730 else "hour" if 0 < days < 1 else "day"
