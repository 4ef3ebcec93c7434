"""Avro single-object framing: `C3 01`, the schema's 8-byte fingerprint, then the body."""

import json
from collections.abc import Mapping
from importlib.resources import files
from io import BytesIO
from typing import Any, Generic, TypeVar, cast

from fastavro import parse_schema, schemaless_reader, schemaless_writer
from fastavro.schema import fingerprint, to_parsing_canonical_form

from rvgal_model.errors import RvgalError

MARKER = b"\xc3\x01"
HEADER_BYTES = 10

Record = TypeVar("Record", bound=Mapping[str, Any])


class UnreadableRecord(RvgalError):
    """The bytes are not a record of the expected schema. The message never quotes them."""


class UnknownSchema(UnreadableRecord):
    """The framing is right, but this release does not know the schema."""


class Codec(Generic[Record]):
    """Reads and writes the records of one `.avsc` file."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.text = (files("rvgal_schemas") / "avro" / f"{name}.avsc").read_text(encoding="utf-8")
        self.schema = parse_schema(json.loads(self.text))
        self._reader = parse_schema(json.loads(self.text))
        for field in cast(dict[str, Any], self._reader)["fields"]:
            if isinstance(field["type"], dict) and "symbols" in field["type"]:
                # In a list, fastavro would take a damaged, negative index from the end: FORGET_GROUP.
                field["type"]["symbols"] = dict(enumerate(field["type"]["symbols"]))
        self.header = MARKER + bytes.fromhex(fingerprint(to_parsing_canonical_form(self.schema), "CRC-64-AVRO"))

    def encode(self, record: Record) -> bytes:
        stream = BytesIO()
        stream.write(self.header)
        schemaless_writer(stream, self.schema, record)
        return stream.getvalue()

    def decode(self, value: bytes) -> Record:
        if not value.startswith(self.header):
            raise self._wrong_header(value)
        stream = BytesIO(value)
        stream.seek(HEADER_BYTES)
        try:
            record = schemaless_reader(stream, self._reader)
        except Exception:  # fastavro reports damage under many types
            raise UnreadableRecord(f"The body is cut short or does not follow {self.name}.avsc.") from None
        if stream.tell() != len(value):
            raise UnreadableRecord(f"Bytes follow the end of the {self.name} record. Send one record a message.")
        return cast(Record, record)

    def _wrong_header(self, value: bytes) -> UnreadableRecord:
        if value.startswith(MARKER) and len(value) >= HEADER_BYTES:
            return UnknownSchema(
                f"The schema fingerprint {value[2:HEADER_BYTES].hex()} is not that of {self.name}.avsc. "
                "Write with that schema, or upgrade rvgal if a newer release wrote the record."
            )
        return UnreadableRecord(
            f"The value does not start with the single-object header {self.header.hex()} of {self.name}.avsc."
        )
