"""Rows that are not data: units under the header, and summaries at the foot."""

import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import median
from typing import TypeVar

from rvgal_model.errors import RvgalError
from rvgal_tables.notes import Notes
from rvgal_tables.options import ReadOptions
from rvgal_tables.table import is_absent, listed
from rvgal_tables.values import spellings

T = TypeVar("T")
Row = tuple[int, Sequence[object]]  # its line or row number, and its cells

MOST_UNIT_ROWS = 3
FOOT_ROWS = 30
_SUMMARY = (
    r"(grand |sub[- ]?|overall |column )?(total(s|e|es|t)?|totaal|sums?|summ[ae]|somm[ae]|suma|gesamt(summe|ergebnis)?"
    r"|insgesamt|means?|averages?|avg|median|overall|mittelwert|durchschnitt|moyenne|promedio|média|gemiddelde"
    r"|total général|total general|razem|celkem|yhteensä|toplam|итого|всего|среднее|合計|合计|总计|総計|平均|합계|평균)"
)
SUMMARY = re.compile(rf"{_SUMMARY}\s*([:.]|[(±=].*|\+/-.*)?|\S+ (sub)?total", re.IGNORECASE)
# These can be names or codes too, so they count only with other signs.
DOUBTFUL = re.compile(
    rf"{_SUMMARY}\b.*|(min|max|minimum|maximum|n|count|all|range|sd|se|sem|std|st\.? ?dev|std\.? ?dev|variance"
    r"|standard deviation|media|ergebnis|summary|all \w+|\w+ (mean|average))[:.]?",
    re.IGNORECASE,
)


def rows_under_header(head: Sequence[Row], options: ReadOptions, notes: Notes, where: Callable[[int], str]) -> int:
    """How many of the first filled rows are units or descriptions. `head` has them, and some rows of data."""
    if (count := options.skip_after_header) is None:
        body = [cells for _, cells in head[MOST_UNIT_ROWS:]] or [cells for _, cells in head[-1:]]
        count = 0
        while count < min(MOST_UNIT_ROWS, len(head) - 1) and _is_heading(head[count][1], body):
            count += 1
        if not any(_is_word(cell) for _, cells in head[:count] for cell in cells):
            count = 0
    if count and head:
        place, cells = head[0]
        first = listed([text for cell in cells if (text := str(cell).strip())], 4)
        rows = "1 row" if count == 1 else f"{count} rows"
        message = f"{where(place)}: left out {rows} under the header, as units or notes ({first})."
        notes.tell("rows_skipped", where(place), message)
    return count


def _is_heading(row: Sequence[object], body: Sequence[Sequence[object]]) -> bool:
    """It has words, or nothing, wherever the rows below have numbers, and resembles them nowhere else."""
    over_numbers = []
    for index, cell in enumerate(row):
        below = [each[index] for each in body if index < len(each) and not _is_blank(each[index])]
        if _is_blank(cell):
            continue
        if not _is_word(cell):
            return False
        if below and sum(map(_is_word, below)) < len(below) / 2:
            over_numbers.append(str(cell).strip())
        elif _shape(cell) in map(_shape, below):
            return False
    return bool(over_numbers) and not any(re.match(r"[<>≤≥~]?[-+ =]*[\d.,]+(?![\d.,/^*])", w) for w in over_numbers)


def _is_blank(cell: object) -> bool:
    return is_absent(cell) or str(cell).strip().casefold() in spellings.MISSING_NUMBERS


def _is_word(cell: object) -> bool:
    return isinstance(cell, str) and not _is_blank(cell) and spellings.is_word(spellings.tidy(cell))


def _shape(cell: object) -> str:
    return re.sub(r"\d+", "0", str(cell).strip().casefold())


def without_footer(rows: Iterable[T], count: int, is_filled: Callable[[T], bool]) -> Iterator[T]:
    """All but the last `count` filled rows."""
    held: deque[T] = deque()
    filled = 0
    for row in rows:
        held.append(row)
        filled += is_filled(row)
        while filled > count:
            filled -= is_filled(held[0])
            yield held.popleft()


def tell_of_footer(name: str, options: ReadOptions, notes: Notes) -> None:
    if count := options.skip_footer:
        rows = "row" if count == 1 else f"{count:,} rows"
        notes.tell("footer_skipped", name, f"{name}: left out the last {rows}, as skip_footer says.")


def refuse_summaries(foot: Sequence[Row], where: Callable[[int], str], options: ReadOptions) -> None:
    """A row of sums would pass for one more group, with enormous values. `foot` is the table's last rows."""
    filled = [[text for cell in cells if (text := str(cell).strip())] or [""] for _, cells in foot]
    if len(filled) < 2:
        return
    usual = max(median(map(len, filled)), len(filled[0]))
    counts, ordinary, suspects = Counter(row[0] for row in filled), 0, []
    for index in range(len(filled) - 1, 0, -1):
        label, is_sparse = filled[index][0], len(filled[index]) < usual
        has_figures = any(spellings.decimal_marks(text) for text in filled[index][1:])
        if SUMMARY.fullmatch(label) and has_figures and (counts[label] == 1 or (is_sparse and counts[label] <= 5)):
            suspects.append((index, True))
        elif DOUBTFUL.fullmatch(label) and has_figures and counts[label] == 1:
            suspects.append((index, is_sparse and len(label) > 2))
        elif not is_sparse and (ordinary := ordinary + 1) > 2:
            break
    if sum(len(filled[index][0]) > 2 for index, _ in suspects) > 1 or any(is_sure for _, is_sure in suspects):
        index = suspects[-1][0]
        finding = f"{where(foot[index][0])}: the row starts with {filled[index][0]!r} and"
        raise summary_row(finding, len(foot) - index + (options.skip_footer or 0))


def summary_row(finding: str, rows_to_end: int | None = None) -> RvgalError:
    skip = f", or leave it out with --skip-footer {rows_to_end}" if rows_to_end else ""
    return RvgalError(
        f"{finding} looks like a row of totals or other summaries. Delete it{skip}. If it is data, move it up."
    )
