"""Avro single-object framing: `C3 01`, the schema's 8-byte fingerprint, then the body."""

import json
from collections.abc import Callable, Mapping
from importlib.resources import files
from io import BytesIO
from typing import Any, Generic, TypeVar, cast

from fastavro import parse_schema, schemaless_reader, schemaless_writer
from fastavro.schema import fingerprint, to_parsing_canonical_form

from rvgal_model.errors import RvgalError

MARKER = b"\xc3\x01"
HEADER_BYTES = 10

Record = TypeVar("Record", bound=Mapping[str, Any])
Upgrade = Callable[[dict[str, Any]], dict[str, Any]]


class UnreadableRecord(RvgalError):
    """The bytes are not a record of the expected schema. The message never quotes them."""


class UnknownSchema(UnreadableRecord):
    """The framing is right, but this release does not know the schema."""


class _Version:
    """One `.avsc` file, named as in `share.v2`."""

    def __init__(self, name: str) -> None:
        self.name, self.number = name, int(name.rpartition(".v")[2])
        self.text = (files("rvgal_schemas") / "avro" / f"{name}.avsc").read_text(encoding="utf-8")
        self.schema = parse_schema(json.loads(self.text))
        self._reader = parse_schema(json.loads(self.text))
        for field in cast(dict[str, Any], self._reader)["fields"]:
            if isinstance(field["type"], dict) and "symbols" in field["type"]:
                # In a list, fastavro would take a damaged, negative index from the end: FORGET_GROUP.
                field["type"]["symbols"] = dict(enumerate(field["type"]["symbols"]))
        self.header = MARKER + bytes.fromhex(fingerprint(to_parsing_canonical_form(self.schema), "CRC-64-AVRO"))

    def read(self, value: bytes) -> dict[str, Any]:
        stream = BytesIO(value)
        stream.seek(HEADER_BYTES)
        try:
            record = cast(dict[str, Any], schemaless_reader(stream, self._reader))
        except Exception:  # fastavro reports damage under many types
            raise UnreadableRecord(f"The body is cut short or does not follow {self.name}.avsc.") from None
        if stream.tell() != len(value):
            raise UnreadableRecord(f"Bytes follow the end of the {self.name} record. Send one record a message.")
        if record.get("format", 0) > self.number:
            raise UnknownSchema(f"The record has format {record['format']}. Upgrade rvgal.")
        return record


class Codec(Generic[Record]):
    """Writes one kind of record in its newest version, and reads every version.

    `older` maps each earlier `.avsc` file, oldest first, to the function that turns its record into the next one's:
    `Codec("share.v2", older={"share.v1": share_from_v1})`. A record's `format` field is its own kind's version.
    """

    def __init__(self, name: str, older: Mapping[str, Upgrade] | None = None) -> None:
        newest, upgrades = _Version(name), list((older or {}).values())
        self.name, self.format = name, newest.number
        self.text, self.schema, self.header = newest.text, newest.schema, newest.header
        versions = [*map(_Version, older or ()), newest]
        self._readers = {version.header: (version, upgrades[place:]) for place, version in enumerate(versions)}

    def encode(self, record: Record) -> bytes:
        stream = BytesIO()
        stream.write(self.header)
        schemaless_writer(stream, self.schema, record)
        return stream.getvalue()

    def decode(self, value: bytes) -> Record:
        if (reader := self._readers.get(value[:HEADER_BYTES])) is None:
            raise self._wrong_header(value)
        version, upgrades = reader
        record = version.read(value)
        for upgrade in upgrades:
            record = upgrade(record)
        if upgrades and "format" in record:
            record["format"] = self.format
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
