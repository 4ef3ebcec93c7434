"""Admits another party's Avro schema only if decoding with it takes time in proportion to a record's size."""

import json
from io import BytesIO
from typing import Any

from fastavro import parse_schema, schemaless_reader
from fastavro.read import SchemaResolutionError
from fastavro.schema import to_parsing_canonical_form

from rvgal_schemas.records.framing import Codec, UnreadableRecord
from rvgal_schemas.records.observation import OBSERVATION

MAX_TYPES = 1000
MAX_DEPTH = 12

_OURS = to_parsing_canonical_form(OBSERVATION.schema)


def parse_writer_schema(text: str, label: str, logical_types: bool = False) -> Any:
    """The parsed schema, which is `OBSERVATION.schema` itself if the two encode alike."""
    try:
        canonical = to_parsing_canonical_form(json.loads(text))
        schema = json.loads(canonical)
    except Exception:  # fastavro reports a bad schema under many types
        raise UnreadableRecord(f"{label} is not a valid Avro schema.") from None
    if canonical == _OURS:
        return OBSERVATION.schema
    _Walk(label).visit(schema, (), repeated=False)
    named: dict[str, Any] = {}
    parsed = parse_schema(json.loads(text) if logical_types else schema, named)
    for definition in named.values():
        if definition["type"] == "enum":
            # In a list, fastavro would count a damaged, negative index from the end, and so read a withdrawal.
            definition["symbols"] = dict(enumerate(definition["symbols"]))
    return parsed


def read_body(body: bytes, writer: Any, label: str, reader: Codec[Any] | None = None) -> Any:
    """Decode with a schema from `parse_writer_schema`, resolving to one of ours if it is given."""
    stream = _StrictStream(body)
    try:
        record = schemaless_reader(stream, writer, reader.schema if reader else None)
    except Exception as error:  # fastavro reports damage under many types
        if reader and isinstance(error, SchemaResolutionError):
            raise UnreadableRecord(
                f"{label.capitalize()} does not resolve to {reader.name}.avsc. Keep its name and its fields' types."
            ) from None
        raise UnreadableRecord(f"The body is cut short or does not follow {label}.") from None
    if stream.tell() != len(body):
        raise UnreadableRecord("Bytes follow the end of the record. Send one record a message.")
    return record


class _StrictStream(BytesIO):
    """fastavro skips an unknown field without noticing the end of the data, however many items it declares."""

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        if len(data) != size:
            raise EOFError
        return data


class _Walk:
    """Visits a schema in canonical form, with every use of a named type written out."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._named: dict[str, Any] = {}
        self._visited = 0

    def visit(self, schema: Any, parents: tuple[Any, ...], *, repeated: bool) -> None:
        if isinstance(schema, str):
            schema = self._named.get(schema, {"type": schema})
        elif isinstance(schema, dict) and "name" in schema:
            self._named[schema["name"]] = schema
        self._visited += 1
        if any(schema is parent for parent in parents):
            raise self._refusal("is recursive")
        if self._visited > MAX_TYPES or len(parents) > MAX_DEPTH:
            raise self._refusal(f"holds more than {MAX_TYPES} types or nests more than {MAX_DEPTH} deep")
        inside = (*parents, schema)
        if isinstance(schema, list):
            for branch in schema:
                if branch != "null":  # the branch's index takes a byte
                    self.visit(branch, inside, repeated=repeated)
        elif schema["type"] in ("array", "map"):
            self.visit(schema.get("items", schema.get("values")), inside, repeated=True)
        elif schema.get("fields"):
            for field in schema["fields"]:
                self.visit(field["type"], inside, repeated=repeated)
        elif repeated and (schema["type"] in ("null", "record") or schema.get("size") == 0):
            raise self._refusal("repeats a value that takes no bytes")

    def _refusal(self, why: str) -> UnreadableRecord:
        return UnreadableRecord(f"{self._label} {why}, so a small record could take for ever to read. Simplify it.")
