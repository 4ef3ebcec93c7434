"""Telling whether a file with no row ids is new, sent before, grown or edited."""

import os
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

from xxhash import xxh3_128_digest

from rvgal_model.errors import RvgalError
from rvgal_producer.digests import RowDigest, shared_fractions
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.kafka.registry import MAGIC, RegistryDecoder
from rvgal_schemas.records.framing import Codec, UnreadableRecord
from rvgal_schemas.records.keys import source_key
from rvgal_schemas.records.observation import OBSERVATION
from rvgal_tables import DataWarning

# Two short files can be equal by chance, as two visits can.
MIN_MATCHING_ROWS = 20
MAX_VERSIONS = 100


class Version(TypedDict):
    location: bytes
    rows: int
    digest: bytes


class Source(TypedDict):
    model: str
    name: str
    columns: list[str]
    versions: list[Version]
    sketch: list[int]


SOURCE = Codec[Source]("source.v1")


def load_sources(kafka: KafkaSettings, model: str) -> dict[str, Source]:
    prefix, sources = source_key(model, ""), {}
    for message in read_to_end(kafka, kafka.topics.sources, [0]):
        key, value = message.key() or b"", message.value()
        if key.startswith(prefix):
            sources[key] = value
    try:
        return {source["name"]: source for source in map(SOURCE.decode, filter(None, sources.values()))}
    except UnreadableRecord as error:
        raise RvgalError(f"Cannot tell which files were sent before, from {kafka.topics.sources}. {error}") from None


def records_sent(kafka: KafkaSettings, model: str, source: str) -> set[tuple[str, str, str]]:
    """The by value, group and id of each of a source's records that is still waiting, or kept by a worker.

    Read from the records themselves: a list in the manifest would keep a group's id after it had been forgotten.
    """
    pattern, found = re.compile(rf"{re.escape(source)}:\d+:\d+"), set()
    registry = RegistryDecoder(kafka)
    # In this order, a record that moves on while the topics are read is still seen.
    for topic in (kafka.topics.observations, kafka.topics.groups):
        for message in read_to_end(kafka, topic):
            if (value := message.value()) and f"{source}:".encode() in value:
                if value.startswith(MAGIC) and not kafka.registry_url:
                    raise RvgalError(f"{source!r} was sent in Schema Registry framing. Give --schema-registry-url.")
                with suppress(UnreadableRecord):
                    record = registry.decode(value) if value.startswith(MAGIC) else OBSERVATION.decode(value)
                    if record["model"] == model and record["action"] == "UPSERT" and pattern.fullmatch(record["id"]):
                        found.add((record["by"], record["group"], record["id"]))
    return found


@dataclass(frozen=True)
class Candidate:
    """A file that has been read through once. `path` is None for standard input."""

    model: str
    label: str
    path: Path | None
    rows: RowDigest

    @property
    def location(self) -> bytes:
        return xxh3_128_digest(os.fsencode(self.path.resolve())) if self.path else b""

    def starts_with(self, version: Version) -> bool:
        return self.rows.prefixes.get(version["rows"]) == version["digest"]

    def continues(self, source: Source) -> bool:
        return self.starts_with(source["versions"][-1])

    def was_at(self, source: Source) -> bool:
        location = self.location
        return bool(location) and any(version["location"] == location for version in source["versions"])

    def manifest(self, name: str, earlier: Source | None) -> Source:
        version = Version(location=self.location, rows=self.rows.rows, digest=self.rows.digest)
        versions = earlier["versions"] if earlier and self.continues(earlier) else []
        versions = [*(other for other in versions if other != version), version]
        if len(versions) > MAX_VERSIONS:
            del versions[MAX_VERSIONS // 2]
        sketch = self.rows.sketch.tolist()
        return Source(model=self.model, name=name, columns=self.rows.columns, versions=versions, sketch=sketch)


def identify(file: Candidate, known: Mapping[str, Source]) -> str:
    """The name of the earlier source that this file is, or else a new name."""

    def is_proof(source: Source, version: Version) -> bool:
        return file.starts_with(version) and (version["rows"] >= MIN_MATCHING_ROWS or file.was_at(source))

    if matches := [source for source in known.values() if is_proof(source, source["versions"][-1])]:
        return max(matches, key=lambda source: (source["versions"][-1]["rows"], file.was_at(source)))["name"]
    for source in known.values():
        if any(is_proof(source, version) for version in source["versions"]):
            raise _in_doubt(file, source, "starts as that source once did, but lacks or alters rows sent since")
        if file.was_at(source) and source["columns"] != file.rows.columns:
            raise _in_doubt(file, source, "cannot be compared with it, since the model then used other columns")
        if file.was_at(source) and _overlaps(file, source):
            raise _in_doubt(file, source, "looks edited: it shares many rows with it, but has not simply grown")
    for source in known.values():
        if source["versions"][-1]["rows"] >= MIN_MATCHING_ROWS and _overlaps(file, source):
            message = (
                f"{file.label} counts as new data, though it shares many rows with the source {source['name']!r}. "
                "If it is a corrected copy, those rows now count twice: see docs/producing.md."
            )
            warnings.warn(message, DataWarning, stacklevel=4)
            break
    return _new_name(file, known)


def _overlaps(file: Candidate, source: Source) -> bool:
    still_there, not_new = shared_fractions(source["sketch"], file.rows.sketch.tolist())
    return still_there > 0.5 or (not_new > 0.5 and file.rows.rows >= MIN_MATCHING_ROWS)


def _in_doubt(file: Candidate, source: Source, finding: str) -> RvgalError:
    return RvgalError(
        f"{file.label} resembles the source {source['name']!r}, which was sent before, and {finding}. Nothing was "
        f"sent. To replace the earlier rows, give --source {source['name']}. To count this file as well, give "
        "--source and a new name. Files that are edited often are better sent with a row id (row_id in the model "
        "file) from the start."
    )


def _new_name(file: Candidate, known: Mapping[str, Source]) -> str:
    """Derived from the file, so that two runs that send it at the same moment choose the same name."""
    stem = re.sub(r"[^A-Za-z0-9_.]+", "-", file.path.stem if file.path else "stdin").strip("-")[:60] or "file"
    digest = file.location + file.rows.digest
    while True:
        digest = xxh3_128_digest(digest)
        if (name := f"{stem}-{digest[:6].hex()}") not in known:
            return name
