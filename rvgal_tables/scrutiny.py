"""Values that can be read, but are probably not what they seem. These checks need a whole input."""

import re
import shlex
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from rvgal_model.columns import Floats, Ints
from rvgal_tables.formats.margins import DOUBTFUL, FOOT_ROWS, SUMMARY, summary_row
from rvgal_tables.notes import Notes
from rvgal_tables.table import Table, quoted
from rvgal_tables.values.dates import LEAST_SERIAL, are_short_digits, digit_layouts, serial_kind
from rvgal_tables.values.labels import Labels

FEWEST_ROWS = 10
MOST_IDS = 200_000
EXTREMES = 24  # distinct values kept at each end of a column
MOST_CODES = 4  # at one end
# -999, 9999, -99.9, 888, 998, -7777, and what loggers and 16-bit registers write.
_CODE = re.compile(r"-9|-?(9{1,9}(\.9+|[78])|9{2,9}|8{2,9}|7{2,9})|-[67]999|-?3276[78]|65535|-127|-?214748364[78]")
_PADDING = re.compile(r"0(?<![\d.,]0)0*(?=\d)|[.,](?<=\d.)0+$", re.MULTILINE)


class Numbers:
    """Watches one numeric column of one table."""

    def __init__(self, name: str) -> None:
        self.name, self._total, self._count = name, 0.0, 0
        self._values, self._counts = np.empty(0), np.empty(0)
        self._foot = np.empty((3, 0))  # values, places, and whether each row was kept
        self._are_digits = False
        self._latest: tuple[Floats, Ints, NDArray[np.bool_]] | None = None

    def see(self, values: Floats, places: Ints, kept: NDArray[np.bool_]) -> None:
        """The latest block waits: if it is the only one, a glance clears most columns with no sorting."""
        if self._latest:
            self._add(*self._latest)
        self._latest = values, places, kept

    def _add(self, values: Floats, places: Ints, kept: NDArray[np.bool_]) -> None:
        foot = np.array([values[-FOOT_ROWS:], places[-FOOT_ROWS:], kept[-FOOT_ROWS:]])
        foot[np.isnan(foot)] = 0
        self._foot = np.concatenate([self._foot, foot], axis=1)[:, -FOOT_ROWS:]
        self._total += float(values.sum() if kept.all() else np.nansum(values))
        self._are_digits |= not self._count and bool(digit_layouts(values, 3))
        self._count += len(values)
        if len(self._values) == 2 * EXTREMES:
            kept = kept & ((values <= self._values[EXTREMES - 1]) | (values >= self._values[EXTREMES]))
        found, counts = map(_ends, np.unique(values[kept & ~np.isnan(values)], return_counts=True))
        if len(self._values):
            found, member = np.unique(np.concatenate([self._values, found]), return_inverse=True)
            counts = np.bincount(member, np.concatenate([self._counts, counts]))
        self._values, self._counts = _ends(found), _ends(counts)

    def finish(self, table: Table, are_dates: bool) -> None:
        if not self._latest or (not self._count and self._latest[2].all() and _is_plain(self._latest[0])):
            return
        self._add(*self._latest)
        if len(self._values) < 3:
            return
        self._refuse_sum(table)
        subject = f"{table.name} {self.name}"
        if not are_dates and (self._are_digits or are_short_digits(self.name, self._values)):
            table.notes.warn(
                "date_as_number",
                subject,
                f"{table.name}: column {self.name!r} looks like dates, such as {self._values[0]:.0f}, but the model "
                "takes it as numbers. If they are dates, write them like 2024-01-31, and run `rvgal init`.",
            )
        elif not are_dates and table.is_file and (kind := serial_kind(self.name, self._values[0], self._values[-1])):
            table.notes.warn(
                "date_as_number",
                subject,
                f"{table.name}: column {self.name!r} may hold dates, such as {self._values[0]:.0f}, but the model "
                f"takes it as numbers. If they are dates, give --dates {kind} to `rvgal init` or with --formula.",
            )
        elif far := [*_far_off(self._values, self._counts, 1), *_far_off(self._values, self._counts, -1)]:
            spelt = [_spell(self._values[index], are_dates) for index in far]
            found = " and ".join(
                f"{text} in {self._counts[index]:,.0f} row{'s' if self._counts[index] > 1 else ''}"
                for text, index in zip(spelt, far, strict=True)
            )
            options = " ".join(f"--missing-code {shlex.quote(f'{self.name}={text}')}" for text in spelt)
            table.notes.warn(
                "far_value",
                subject,
                f"{table.name}: column {self.name!r} has {found}, far from its other values. If that stands for a "
                f"missing value, give {options}.",
            )

    def _refuse_sum(self, table: Table) -> None:
        """This finds a row of totals whatever it is called."""
        values, places, kept = self._foot
        row, largest = int(values.argmax()), self._values[-1]
        above = self._total - values[row:].sum()
        stands_out = kept[row] and values[row] == largest > 3 * self._values[-2] > 0
        if stands_out and self._count - len(values) + row >= FEWEST_ROWS and abs(largest - above) < 1e-3 * largest:
            where = f"{table.where(int(places[row]))}, column {self.name!r}"
            raise summary_row(f"{where}: {largest:g} is the sum of the values above it, so the row")


def _is_plain(values: Floats) -> bool:
    """All 0 or 1; or too small for dates, with no total at the foot, and ends that are neither codes nor repeated."""
    if not len(values):
        return True
    low, high = float(values.min()), float(values.max())
    if low == 0 and high == 1:
        return bool(np.count_nonzero(values) == np.count_nonzero(values == 1))
    if not values[-FOOT_ROWS:].max() < high < LEAST_SERIAL:
        return False
    return all(np.count_nonzero(values == end) == 1 and not _is_code(end) for end in (low, high))


def _ends(ordered: np.ndarray) -> np.ndarray:
    return np.concatenate([ordered[:EXTREMES], ordered[-EXTREMES:]]) if len(ordered) > 2 * EXTREMES else ordered


def _far_off(values: Floats, counts: Floats, side: int) -> list[int]:
    """The positions of the values at the low end (`side` 1), or the high one (-1), that seem to be codes."""
    order = np.arange(len(values))[::side]
    if counts[order[0]] == 1 and not _is_code(values[order[0]]):
        return []
    opposite = 0  # codes at the other end must not widen the range of the rest
    while opposite < min(MOST_CODES, len(order) - 3) and _is_code(values[order[-1 - opposite]]):
        opposite += 1
    for size in range(min(MOST_CODES, len(order) - 2 - opposite), 0, -1):
        ends, rest = order[:size], values[order[size : len(order) - opposite]]
        gap, spread, repeated = abs(values[ends[-1]] - rest[0]), np.ptp(rest), (counts[ends] > 1).all()
        if all(map(_is_code, values[ends])):
            below_a_positive_scale = values[ends].max() < 0 <= rest.min()
            if gap > spread * (0.5 if repeated else 3) or (repeated and below_a_positive_scale):
                return list(ends)
        elif (size == 1 and repeated and _is_small_code(values[ends[0]], rest)) or (
            repeated and len(rest) >= EXTREMES and gap > 5 * spread
        ):
            return list(ends)
    return []


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.7g}") or _CODE.fullmatch(f"{value:.10g}"))


def _is_small_code(value: float, rest: Floats) -> bool:
    """9 beside codes such as 0 and 1, or -1 under a measurement that is always positive."""
    return bool((value == 9 and rest.max() <= 2) or (value == -1 and rest.min() > 0 and len(rest) >= FEWEST_ROWS))


def _spell(value: float, is_date: bool) -> str:
    if is_date and -6e10 < value < 2.535e11:
        return datetime.fromtimestamp(value, UTC).date().isoformat()
    return f"{value:.7g}" if abs(value) < 1e6 else f"{value:.12g}"


class Ids:
    """Watches one grouping column, over all the tables of an input."""

    def __init__(self, name: str) -> None:
        self.name, self._seen = name, dict[str, None]()

    def see(self, labels: Labels) -> None:
        if len(self._seen) < MOST_IDS:
            self._seen.update(dict.fromkeys(labels.names))

    def check_foot(self, table: Table, labels: Labels, places: Ints) -> None:
        """`labels` are a table's last block."""
        for row in range(-3, 0) if len(places) >= FEWEST_ROWS else ():
            name = labels.names[labels.codes[row]]
            if not name or re.search(r"\d$", name) or (labels.codes == labels.codes[row]).sum() > 1:
                continue
            where = f"{table.where(places[row])}, column {self.name!r}"
            if SUMMARY.fullmatch(name):
                raise summary_row(f"{where}: the group is called {name!r}, so the row")
            others = labels.names[: min(len(labels.names) - 3, 100)]
            is_odd = DOUBTFUL.fullmatch(name) or (others and all(re.search(r"\d|^$", other) for other in others))
            if is_odd and len(places) >= 2 * len(labels.names):
                message = f"{where}: {quoted(name)} counts as a group of one row. If it is a summary, delete it."
                table.notes.warn("summary_group", self.name, message)

    def finish(self, notes: Notes) -> None:
        joined = "\n".join(self._seen)  # most sets of ids can be cleared with one look at this
        if alike := self._alike(joined):
            first, second = map(quoted, alike[0])
            others = f" (one of {len(alike):,} such pairs)" if len(alike) > 1 else ""
            notes.warn(
                "ids_alike",
                self.name,
                f"In column {self.name!r}, {first} and {second} count as different groups{others}. Ids are compared as "
                "text: if they mean the same, spell them alike.",
            )
        some_end_in_words = re.search(r"\n(?<!\d\n)", f"{joined}\n")
        if some_end_in_words and (summary := next(filter(SUMMARY.fullmatch, self._seen), None)):
            notes.warn(
                "summary_group",
                self.name,
                f"In column {self.name!r}, {quoted(summary)} counts as a group. If its rows are totals or other "
                "summaries, delete them.",
            )

    def _alike(self, joined: str) -> list[tuple[str, str]]:
        if len(set(map(len, self._seen))) < 2 and joined in (joined.upper(), joined.lower()):
            return []
        names = [name for name in self._seen if "\n" not in name]
        folded = "\n".join(names).casefold()
        keys = _PADDING.sub("", folded).split("\n")
        pairs = zip(map(dict[str, str]().setdefault, keys, names), names, strict=True)
        return [pair for pair in pairs if pair[0] != pair[1]] if len(set(keys)) < len(names) else []


def suggest_carrying(notes: Notes, gaps: Mapping[str, NDArray[np.bool_]], groups: Sequence[Labels]) -> None:
    """Say so if a predictor is mostly given on each group's first row alone."""
    for name, gap in gaps.items():
        if groups and gap.mean() > 0.25:
            _, firsts = np.unique(np.array([each.codes for each in groups]), axis=1, return_index=True)
            if gap[firsts].mean() < 0.2 and np.delete(gap, firsts).mean() > 0.8:
                message = f"Column {name!r} is given on each group's first row, and mostly empty on its later rows."
                notes.tell("baseline_only", name, f"{message} To use that value for them, give --carry {name}.")
