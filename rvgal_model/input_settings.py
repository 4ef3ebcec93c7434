"""The `[input]` table of a model file: a topic that exists already, and where in its messages each column is."""

import re
from datetime import UTC, date, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from rvgal_model.errors import suggest

KEY, TIMESTAMP = "@key", "@timestamp"

_Path = Annotated[str, Field(min_length=1, max_length=1000)]


class Input(BaseModel):
    """None of this is part of the fingerprint: a field can be renamed upstream without a rebuild."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", defer_build=True)

    topic: str
    format: Literal["json", "avro"] = "json"
    schema_file: _Path | None = None
    rows: _Path | None = None
    start: Any = "beginning"
    allow_compacted: bool = False
    columns: dict[str, _Path] = {}
    where: dict[_Path, Any] = {}

    def path(self, column: str) -> str:
        return self.columns.get(column, column)

    @property
    def start_milliseconds(self) -> int | None:
        """None for the beginning or the end. A time with no zone is in UTC."""
        if self.start in ("beginning", "end"):
            return None
        moment = datetime.fromisoformat(str(self.start))
        return round(1000 * moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())

    @model_validator(mode="before")
    @classmethod
    def _check_table(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        for key in given.keys() - cls.model_fields.keys():
            listing = f" The settings here are {', '.join(cls.model_fields)}; others go above the first [table]."
            raise ValueError(f"unknown setting {key!r}.{suggest(key, cls.model_fields) or listing}")
        if given.get("format", "json") not in ("json", "avro"):
            raise ValueError('format must be "json" or "avro".')
        if "schema_file" in given and given.get("format") != "avro":
            raise ValueError('schema_file is for format = "avro".')
        return given

    @field_validator("topic")
    @classmethod
    def _check_topic(cls, topic: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic):
            raise ValueError("a topic's name has 1 to 249 ASCII letters, digits, '.', '_' or '-'.")
        return topic

    @field_validator("start")
    @classmethod
    def _check_start(cls, start: Any) -> Any:
        try:
            if start in ("beginning", "end") or isinstance(start, date) or datetime.fromisoformat(start):
                return start
        except (TypeError, ValueError):
            raise ValueError('give "beginning", "end", or a time such as "2025-01-31T14:30:00Z".') from None

    @field_validator("columns")
    @classmethod
    def _check_paths(cls, columns: dict[str, str]) -> dict[str, str]:
        for path in columns.values():
            if path not in (KEY, TIMESTAMP) and path.startswith("@") and (hint := suggest(path, (KEY, TIMESTAMP))):
                raise ValueError(f"{path!r} is not part of a message.{hint}")
        return columns

    @field_validator("where")
    @classmethod
    def _check_filter(cls, where: dict[str, Any]) -> dict[str, Any]:
        for path, wanted in where.items():
            values = wanted if isinstance(wanted, list) else [wanted]
            if not values or not all(isinstance(value, str | int | float) for value in values):
                raise ValueError(f'give {path!r} a value or a list of values. Quote a path, as in "meta.kind" = "a".')
        return where
