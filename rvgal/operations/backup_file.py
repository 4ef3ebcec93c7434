"""A backup is an SQLite file with one table of Kafka messages, each under its topic's name without the prefix."""

import json
import sqlite3
from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from confluent_kafka import Message

from rvgal_model.errors import RvgalError

FORMAT = 1
_APPLICATION = int.from_bytes(b"rvgl")
_TABLE = "messages (topic TEXT, part INTEGER, key BLOB, value BLOB, time INTEGER, headers TEXT)"


class Stored(NamedTuple):
    """Reads as a `Message` does, so that a worker's loader takes it."""

    place: int
    stored_key: bytes | None
    stored_value: bytes | None
    time: int = 0
    headers: Any = None

    def partition(self) -> int:
        return self.place

    def key(self) -> bytes | None:
        return self.stored_key

    def value(self) -> bytes | None:
        return self.stored_value


class BackupFile:
    def __init__(self, database: sqlite3.Connection) -> None:
        self.database = database

    def add(self, topic: str, messages: Iterable[Message]) -> None:
        def row(message: Message) -> tuple[Any, ...]:
            headers: Any = message.headers() or ()
            text = json.dumps([[name, (value and b64encode(value).decode()) or ""] for name, value in headers])
            return topic, message.partition(), message.key(), message.value(), message.timestamp()[1], text

        self.database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?)", map(row, messages))

    def read(self, topic: str) -> Iterator[Stored]:
        query = "SELECT part, key, value, time, headers FROM messages WHERE topic = ? ORDER BY rowid"
        for *fields, text in self.database.execute(query, (topic,)):
            headers = [(name, b64decode(value)) for name, value in json.loads(text)] if text != "[]" else None
            yield Stored._make([*fields, headers])

    def compact(self, topic: str) -> None:
        """As Kafka would, so that no withdrawn row is left in the file."""
        last = "SELECT max(rowid) FROM messages WHERE topic = :topic GROUP BY part, key"
        query = f"DELETE FROM messages WHERE topic = :topic AND (value IS NULL OR rowid NOT IN ({last}))"
        self.database.execute(query, {"topic": topic})


@contextmanager
def new_backup(path: Path) -> Iterator[BackupFile]:
    """`path` is an empty file."""
    try:
        with closing(sqlite3.connect(path)) as database:
            pragmas = f"journal_mode = OFF; PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = {FORMAT}"
            database.executescript(f"PRAGMA {pragmas}; CREATE TABLE {_TABLE}")
            yield BackupFile(database)
            database.commit()
            database.execute("VACUUM")
    except sqlite3.Error as error:
        raise RvgalError(f"Cannot write the backup in {path.parent}: {error}. Check the space there.") from None


@contextmanager
def open_backup(path: Path) -> Iterator[BackupFile]:
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            kind, version, sound = (
                database.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version", "quick_check")
            )
            if (kind, sound) != (_APPLICATION, "ok"):
                raise sqlite3.DatabaseError
            if version > FORMAT:
                raise RvgalError(f"{path} is in a newer format than this rvgal reads. Upgrade rvgal.")
            yield BackupFile(database)
    except sqlite3.Error:
        raise RvgalError(f"{path} cannot be read as a backup, or is damaged. `rvgal backup` writes one.") from None
