"""Finding the model's columns in a header, and the header in a sheet."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from rvgal_model.errors import RvgalError, suggest
from rvgal_tables.table import listed

HEADER_SEARCH_ROWS = 100


def fold(name: str) -> str:
    """The same text for spellings that differ only in case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").replace("\ufeff", "").split())


def _title(cell: str) -> str:
    """Loggers and NumPy write the header as a comment."""
    return fold(cell).lstrip("# ") or fold(cell)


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
                if _title(title) == _title(name) and title.strip() not in self.names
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
        hint = suggest(name, [title for title in titles if title not in self.names])
        hint = " Outside sin() and cos(), the number is written pi()." if name == "pi" else hint
        return RvgalError(f"{source} has no column {name!r}.{hint} Its columns are: {listed(titles) or 'none'}.")

    def score(self, row: Sequence[object]) -> tuple[int, int]:
        """How like the header a row is: the wanted names in it, then its width."""
        titles = [_title(str(cell)) for cell in row]
        return len({_title(name) for name in self.names}.intersection(titles)), sum(map(bool, titles))
