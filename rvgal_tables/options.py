"""What a user can say about a file that could be read in more than one way."""

from dataclasses import dataclass
from typing import Literal, get_args

from rvgal_model.errors import RvgalError

Missing = Literal["drop", "refuse"]
DecimalMark = Literal[".", ","]
Dates = Literal["day-first", "month-first", "seconds", "milliseconds", "spreadsheet"]


class DataWarning(UserWarning):
    """The data were read, but rows were left out or something had to be assumed."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """None means that the file decides. Each field is also a command-line option of the same name."""

    missing: Missing = "drop"
    encoding: str | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    dates: Dates | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name, kind in (("missing", Missing), ("decimal", DecimalMark), ("dates", Dates)):
            value = getattr(self, name)
            if value not in get_args(kind) and (value is not None or name == "missing"):
                raise RvgalError(f"{name} is {value!r}. Choose one of {', '.join(map(repr, get_args(kind)))}.")
        if self.delimiter is not None and (len(self.delimiter.encode()) != 1 or self.delimiter in '"\r\n'):
            raise RvgalError(f"The delimiter {self.delimiter!r} must be one ASCII character, such as ';' or a tab.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise RvgalError(f"The encoding {self.encoding!r} is unknown. Try utf-8, utf-16 or cp1252.") from None


DEFAULT_OPTIONS = ReadOptions()
