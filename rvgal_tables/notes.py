"""What the reader did, kept so that it can travel with the result."""

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from rvgal_model.design.spreads import Spread, add_spreads
from rvgal_model.settings import DateUnit
from rvgal_schemas.records.outputs import Diagnostic
from rvgal_tables.options import DataWarning

MOST_NOTES = 100
WORRYING_SHARE_DROPPED = 0.1


@dataclass
class Notes:
    """There is one note for each code and subject, such as a column or a file, however many inputs are read."""

    found: dict[str, Diagnostic] = field(default_factory=dict)
    rows: int = 0  # dropped ones included
    dropped: Counter[str] = field(default_factory=Counter)
    date_columns: dict[str, DateUnit] = field(default_factory=dict)
    spreads: dict[str, Spread] = field(default_factory=dict)  # of predictors that coded rows do not determine
    silent: bool = False

    def record(self, code: str, subject: str, message: str, *, warning: bool = False) -> None:
        """For the result alone."""
        self.found[f"{code} {subject}"] = Diagnostic(code=code, warning=warning, parameters=[], message=message)

    def tell(self, code: str, subject: str, message: str, *, warning: bool = False) -> None:
        """Also say it at once, as a DataWarning."""
        if f"{code} {subject}" not in self.found:
            self.record(code, subject, message, warning=warning)
            if not self.silent:
                warnings.warn(message, DataWarning, stacklevel=2)

    def warn(self, code: str, subject: str, message: str) -> None:
        """The answer may be wrong."""
        self.tell(code, subject, message, warning=True)

    def add(self, later: "Notes") -> None:
        self.rows += later.rows
        self.dropped.update(later.dropped)
        self.date_columns = later.date_columns | self.date_columns
        add_spreads(self.spreads, later.spreads)
        if later.found:
            ranked = sorted((self.found | later.found).items(), key=lambda pair: pair[1]["warning"])
            self.found = dict(ranked[-MOST_NOTES:])

    def messages(self) -> tuple[str, ...]:
        return tuple(note["message"] for note in self.found.values())

    def diagnostics(self) -> list[Diagnostic]:
        found = sorted(self.found.values(), key=lambda note: not note["warning"])
        if lost := self.dropped.total():
            message = f"{describe_dropped(self.dropped)} That leaves {self.rows - lost:,} of {self.rows:,}."
            worrying = lost >= WORRYING_SHARE_DROPPED * self.rows
            found.insert(0, Diagnostic(code="rows_dropped", warning=worrying, parameters=[], message=message))
        return found

    def to_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("found", "rows", "dropped", "date_columns", "spreads")}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        found, dropped, dates = (dict(stored.get(key, {})) for key in ("found", "dropped", "date_columns"))
        spreads = {name: Spread(*each) for name, each in stored.get("spreads", {}).items()}
        return cls(found, stored.get("rows", 0), Counter(dropped), dates, spreads)


def describe_dropped(dropped: Mapping[str, int]) -> str:
    """A sentence about the sum of chunks' `dropped`, or "" if nothing was."""
    total = sum(dropped.values())
    counts = ", ".join(f"{count:,} in {column!r}" for column, count in Counter(dropped).most_common() if count)
    return f"Dropped {total:,} {'row' if total == 1 else 'rows'} with missing values ({counts})." if total else ""
