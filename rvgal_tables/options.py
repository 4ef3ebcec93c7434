"""What a user can say about a file that could be read in more than one way."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args

from rvgal_model.errors import RvgalError, suggest
from rvgal_model.settings import Dates, DecimalMark, Read
from rvgal_model.spec import ModelSpec

Missing = Literal["drop", "refuse"]
SKIPS = ("skip_rows", "skip_after_header", "skip_footer")


class DataWarning(UserWarning):
    """The data were read, but rows were left out or something had to be assumed."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What is not given comes from the model file's [read] table, or else the data decide.

    Each field is also a command-line option.
    """

    missing: Missing = "drop"
    encoding: str | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    dates: Dates | None = None
    sheet: str | None = None
    member: str | None = None
    missing_codes: Sequence[str | float] = ()  # each is CODE, or COLUMN=CODE
    carry: Sequence[str] = ()
    carry_within: str | None = None
    skip_rows: int | None = None
    skip_after_header: int | None = None
    skip_footer: int | None = None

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
        for name in SKIPS:
            if (value := getattr(self, name)) is not None and not (isinstance(value, int) and 0 <= value <= 10**6):
                raise RvgalError(f"{name} is {value!r}. Give a number of rows, from 0 to 1,000,000.")
        for name in ("missing_codes", "carry"):
            object.__setattr__(self, name, tuple(_listed(getattr(self, name))))

    def codes_of(self, column: str, *, is_id: bool = False) -> frozenset[str]:
        """The column's missing codes. Those that name no column leave ids alone: patient 999 is a patient."""
        pairs = map(_column_and_code, self.missing_codes)
        return frozenset(code for name, code in pairs if name == column or not (name or is_id))

    def over(self, read: Read) -> "ReadOptions":
        """These options, with the model file's in place of those not given. Missing codes add up."""
        stated = {name: getattr(read, name) for name in read.model_fields_set & _NAMES}
        if not stated:
            return self
        unset: dict[str, Any] = {name: value for name, value in stated.items() if getattr(self, name) in (None, ())}
        unset["missing_codes"] = tuple(dict.fromkeys((*self.missing_codes, *map(str, read.missing_codes))))
        return replace(self, **unset)

    def lasting(self) -> dict[str, Any]:
        """What a model file should keep, since later files from the same source would be misread without it."""
        # Day or month first is left to each file, which is refused if it does not show it.
        dates = [] if self.dates in ("day-first", "month-first") else ["dates"]
        names = ("missing_codes", "carry", "carry_within", *SKIPS, *dates)
        return {name: value for name in names if (value := getattr(self, name))}

    def check_columns(self, columns: Sequence[str], response: Sequence[str]) -> None:
        coded = (name for name, _ in map(_column_and_code, self.missing_codes) if name)
        for option, names in (("missing code", coded), ("carry", (*self.carry, *filter(None, [self.carry_within])))):
            for name in names:
                if name not in columns:
                    raise RvgalError(
                        f"The {option} option names {name!r}, which the model does not use.{suggest(name, columns)}"
                    )
        for name in set(self.carry) & set(response):
            raise RvgalError(f"Carrying the response {name!r} forward would invent observations. Leave it out.")


def _column_and_code(entry: object) -> tuple[str, str]:
    match = re.fullmatch(r"([^=]*[^<>=])=(.+)", str(entry))  # <=LOD is a code
    return (match[1].strip(), match[2].strip()) if match else ("", str(entry).strip())


def _listed(given: Any) -> list[str]:
    """One value, several, or some for each column."""
    if isinstance(given, Mapping):
        return [f"{column}={code}" for column, codes in given.items() for code in _listed(codes)]
    return list(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else [str(given)]


DEFAULT_OPTIONS = ReadOptions()
_NAMES = {field.name for field in fields(ReadOptions)}


def options_for(spec: ModelSpec, options: ReadOptions = DEFAULT_OPTIONS) -> ReadOptions:
    merged = options.over(spec.settings.read)
    merged.check_columns(spec.columns, spec.design.response_columns)
    return merged
