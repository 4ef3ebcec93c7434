"""Which groups and records have been frozen, so that none is counted twice."""

import json
import sqlite3
import weakref

import numpy as np

from rvgal_engine.rows.batch import Flags, Hashes, mix


def record_hashes(name_hashes: Hashes, ids: Hashes) -> Hashes:
    return mix(name_hashes) + ids


class Ledger:
    """An exact set of hashes. It lives in a temporary SQLite file so that memory stays flat as it grows."""

    def __init__(self) -> None:
        self._database: sqlite3.Connection | None = None

    def add(self, hashes: Hashes, partition: int) -> None:
        if self._database is None:
            self._database = sqlite3.connect("", isolation_level=None, check_same_thread=False)
            weakref.finalize(self, self._database.close)
            self._database.execute("PRAGMA journal_mode = OFF")
            self._database.execute("CREATE TABLE frozen (hash INTEGER PRIMARY KEY, part INTEGER)")
        query = "INSERT OR IGNORE INTO frozen SELECT value, ? FROM json_each(?)"
        self._database.execute(query, (partition, _as_json(hashes)))

    def holds(self, hashes: Hashes) -> Flags:
        if self._database is None:
            return np.zeros(len(hashes), bool)
        query = "SELECT hash FROM frozen WHERE hash IN (SELECT value FROM json_each(?))"
        found = [row[0] for row in self._database.execute(query, (_as_json(hashes),))]
        return np.isin(hashes.view(np.int64), np.array(found, np.int64))

    def release(self, partition: int) -> None:
        if self._database is not None:
            self._database.execute("DELETE FROM frozen WHERE part = ?", (partition,))

    def everything(self) -> Hashes:
        rows = self._database.execute("SELECT hash FROM frozen") if self._database else ()
        return np.fromiter((row[0] for row in rows), np.int64).view(np.uint64)

    def __bool__(self) -> bool:
        return self._database is not None


def _as_json(hashes: Hashes) -> str:
    return json.dumps(np.sort(hashes.view(np.int64)).tolist())
