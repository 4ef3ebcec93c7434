"""Checks over a whole input, kept on disk so that memory does not grow with it."""

import sqlite3
from collections.abc import Iterable, Sequence

from rvgal_model.errors import RvgalError

_IN_MEMORY = 200_000


class FirstPlaces:
    """Remembers where each key first appeared."""

    def __init__(self) -> None:
        self._recent: dict[str, int] = {}
        self._disk: sqlite3.Connection | None = None

    def first_repeat(self, keys: Sequence[str], places: Sequence[int]) -> tuple[int, int] | None:
        """The index of the first key that was seen before, and its earlier place."""
        if self._disk is None and len(self._recent) + len(keys) > _IN_MEMORY:
            self._disk = scratch_database("CREATE TABLE seen (key TEXT PRIMARY KEY, place INTEGER) WITHOUT ROWID")
            self._store(self._disk, self._recent.items())
            self._recent.clear()
        if self._disk is not None and self._store(self._disk, zip(keys, places, strict=True)) == len(keys):
            return None
        for index, (key, place) in enumerate(zip(keys, places, strict=True)):
            if self._disk is None:
                first = self._recent.setdefault(key, place)
            else:
                (first,) = self._disk.execute("SELECT place FROM seen WHERE key = ?", (key,)).fetchone()
            if first != place:
                return index, first
        return None

    @staticmethod
    def _store(disk: sqlite3.Connection, pairs: Iterable[tuple[str, int]]) -> int:
        try:
            return disk.executemany("INSERT OR IGNORE INTO seen VALUES (?, ?)", pairs).rowcount
        except sqlite3.OperationalError as error:
            raise no_room(error) from None

    def close(self) -> None:
        if self._disk is not None:
            self._disk.close()


def scratch_database(table: str) -> sqlite3.Connection:
    """SQLite keeps a database with no name in a temporary file, and deletes it on closing."""
    database = sqlite3.connect("", check_same_thread=False)
    database.executescript(f"PRAGMA journal_mode = OFF; PRAGMA cache_size = -65536; {table}")
    return database


def no_room(error: sqlite3.Error) -> RvgalError:
    return RvgalError(f"Cannot write a temporary file ({error}). Set TMPDIR to a folder with free space.")
