"""Finding the model's columns in a header, and the header in a sheet."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from rvgal_model.errors import RvgalError, suggest
from rvgal_tables.table import quoted

HEADER_SEARCH_ROWS = 100
TOTALS = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


def fold(name: str) -> str:
    """The same text for spellings that differ only in case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").replace("\ufeff", "").split())


@dataclass(frozen=True)
class Wanted:
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()  # text that the file is expected to hold, which tells code pages apart

    @property
    def names(self) -> tuple[str, ...]:
        return self.required + self.optional

    def find(self, header: Sequence[str], source: str) -> dict[str, int]:
        """The index of each wanted column that is there. An exact name wins over another spelling."""
        found = {}
        for name in self.names:
            matches = [index for index, title in enumerate(header) if title.strip() == name] or [
                index
                for index, title in enumerate(header)
                if fold(title) == fold(name) and title.strip() not in self.names
            ]
            if len(matches) > 1:
                raise RvgalError(
                    f"{source}: columns {matches[0] + 1} and {matches[1] + 1} are both named {name!r}. Rename one."
                )
            if matches:
                found[name] = matches[0]
        return found

    def locate(self, header: Sequence[str], source: str) -> dict[str, int]:
        found = self.find(header, source)
        for name in self.required:
            if name not in found:
                raise self.absent(name, header, source)
        return found

    def absent(self, name: str, header: Sequence[str], source: str) -> RvgalError:
        titles = [title.strip() for title in header if title.strip()]
        listed = ", ".join(map(quoted, titles[:20])) + (", ..." if len(titles) > 20 else "")
        hint = suggest(name, [title for title in titles if title not in self.names])
        return RvgalError(f"{source} has no column {name!r}.{hint} Its columns are: {listed or 'none'}.")

    def score(self, row: Sequence[object]) -> tuple[int, int]:
        """How like the header a row is: the wanted names in it, then its width."""
        titles = [fold(str(cell)) for cell in row]
        return len({fold(name) for name in self.names}.intersection(titles)), sum(map(bool, titles))


def refuse_totals(previous: Sequence[object], last: Sequence[object], where: str) -> None:
    """A closing row of sums would pass for one more group, with enormous values."""
    for above, cell in zip(previous, last, strict=False):
        if text := str(cell).strip():
            if TOTALS.fullmatch(text) and str(above).strip() != text:
                raise RvgalError(
                    f"{where}: the last row starts with {text!r} and looks like a row of totals. "
                    "Delete it, or move it up if it is data."
                )
            return
