"""Sending, correcting and withdrawing rows."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from types import TracebackType
from typing import Any, Self
from uuid import uuid4

from rvgal_model.errors import RvgalError
from rvgal_model.labels import MAX_NAME_CHARACTERS
from rvgal_model.spec import ModelSpec, load_model
from rvgal_producer import records
from rvgal_producer.delivery import Delivery
from rvgal_producer.digests import RowDigest
from rvgal_producer.progress import counted
from rvgal_producer.sources import SOURCE, Candidate, Source, identify, load_sources, records_sent
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.registry import observation_encoder
from rvgal_schemas.kafka.topics import require_topics
from rvgal_schemas.records.keys import source_key
from rvgal_schemas.records.observation import FOR_GOOD, Observation
from rvgal_schemas.records.partitioning import observation_key
from rvgal_tables import Chunk, DataWarning, Notes, ReadOptions, describe_dropped, read_rows, rereadable
from rvgal_tables.formats.files import Spooled
from rvgal_tables.options import DEFAULT_OPTIONS
from rvgal_tables.rows import join
from rvgal_tables.table import BadCell
from rvgal_tables.values.labels import as_text

MAX_ID_CHARACTERS = MAX_NAME_CHARACTERS - 32  # leaves room for :WINDOW:PART


@dataclass(frozen=True)
class Receipt:
    rows: int
    records: int
    dropped: Mapping[str, int]  # rows with missing values, by column
    id: str | None  # the id or the source's name; None when each row has its own
    resent: int = 0  # leading rows of a file that had been sent before
    withdrawn: int = 0  # records of a replaced source that the file no longer has
    notes: tuple[str, ...] = ()  # what the reader did to a file


class Producer:
    """Sends one model's rows. Leaving a `with` block waits until Kafka has confirmed them. Use it from one thread."""

    def __init__(self, model: ModelSpec | str | os.PathLike[str], kafka: KafkaSettings | None = None) -> None:
        self.spec = model if isinstance(model, ModelSpec) else load_model(model)
        self._kafka = kafka or KafkaSettings.from_env()
        require_topics(self._kafka, self._kafka.topics.observations)
        self._encode = observation_encoder(self._kafka)
        self._delivery = Delivery(self._kafka)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        if kind is None or issubclass(kind, Exception):  # earlier sends still count when a later one is refused
            self.close()
        else:
            self._delivery.close()

    def send(self, data: Any, *, id: str | int | None = None, options: ReadOptions = DEFAULT_OPTIONS) -> Receipt:
        """Queue rows, having checked them all. `flush` confirms them.

        With no `id` and no row id in the model, each call is new data. With an `id`, the rows replace those that
        their groups were last sent under it. A path goes to `send_file`, with `id` as its source.
        """
        if isinstance(data, str | os.PathLike):
            return self.send_file(data, source=None if id is None else _name("id", id), options=options)
        self._refuse_second_id("id", id)
        chunks = list(read_rows(data, self.spec, options))
        columns = join([chunk.columns for chunk in chunks])
        if records.has_row_ids(self.spec):
            name, batch = None, list(records.row_records(self.spec, columns)) if columns.count else []
        else:
            name = uuid4().hex if id is None else _name("id", id, MAX_ID_CHARACTERS)
            may_split = id is None and not self.spec.traits.sequential
            batch = list(records.group_records(self.spec, columns, name, may_split=may_split))
        dropped = sum((Counter(chunk.dropped) for chunk in chunks), Counter[str]())
        _warn_of(dropped)
        return Receipt(columns.count, self._put(batch), dict(dropped), name)

    def send_file(
        self,
        path: str | os.PathLike[str],
        *,
        source: str | None = None,
        options: ReadOptions = DEFAULT_OPTIONS,
        progress: bool = False,
    ) -> Receipt:
        """Check a whole file, or "-", then send it and wait for confirmation. Sending it again changes nothing.

        `source` says which earlier file this one replaces, or names a new one. `progress` draws bars on a terminal.
        """
        self._refuse_second_id("source", source)
        source = None if source is None else _name("source", source, MAX_ID_CHARACTERS)
        known = {} if records.has_row_ids(self.spec) else self._known_sources()
        with rereadable(path) as data:
            # 1. Read to the end, so that a bad row means that nothing is sent.
            digest = RowDigest(version["rows"] for other in known.values() for version in other["versions"])
            dropped: Counter[str] = Counter()
            chunks = records.within_limits(self.spec, read_rows(data, self.spec, options, notes=(notes := Notes())))
            for chunk in counted(chunks, "Checking", None, lambda chunk: chunk.columns.count, shown=progress):
                digest.add(chunk.columns, chunk.positions)
                dropped.update(chunk.dropped)
            is_stream = isinstance(data, Spooled)
            file = Candidate(
                self.spec.name, data.name if is_stream else str(path), None if is_stream else Path(path), digest
            )
            if not digest.rows:
                raise RvgalError(f"{file.label} has no complete rows. {describe_dropped(dropped)}")
            _warn_of(dropped)

            def observations(name: str) -> Iterator[Observation]:
                return records.file_records(self.spec, _as_checked(read_rows(data, self.spec, options), file), name)

            # 2. Settle the ids, and record them before any row goes: a run that is cut short can then be repeated.
            name, resent, withdrawn = None, 0, 0
            if not records.has_row_ids(self.spec):
                name = source or identify(file, known)
                if self.spec.traits.sequential:
                    sum(1 for _ in observations(name))  # refuses a group that does not fit in a record
                if (earlier := known.get(name)) and file.continues(earlier):
                    resent = earlier["versions"][-1]["rows"]
                elif earlier:
                    withdrawn = self._withdraw_leftovers(name, observations(name))
                self._save(file.manifest(name, earlier))

            # 3. Send the rows.
            sent = self._put(counted(observations(name or ""), "Sending", digest.rows, _row_count, shown=progress))
        self.flush()
        return Receipt(digest.rows, sent, dict(dropped), name, resent, withdrawn, notes.messages())

    def forget(
        self, group: str | int, *, record: str | int | None = None, by: str | int = "", for_good: bool = False
    ) -> None:
        """Queue the withdrawal of a whole group, or of its record with this id. `flush` confirms it.

        With `for_good`, no row of the group ever counts again, however it is sent, replayed or read.
        """
        self._refuse_paper("withdrawn")
        if for_good and record is not None:
            raise RvgalError("Only a whole group can be forgotten for good. Leave out --record (record=).")
        if self.spec.by and by == "":
            raise RvgalError(f"The model keeps a posterior for each {self.spec.by!r}. Say which with --by (by=).")
        if not self.spec.by and by != "":
            raise RvgalError("The model has no by column. Leave out --by (by=).")
        record_id = None if record is None else _name("record", record)
        posterior = _name("by", by) if self.spec.by else ""
        request = records.withdrawal(self.spec, posterior, _name("group", group), record_id)
        self._put([request | {"id": FOR_GOOD} if for_good else request])

    def flush(self) -> None:
        """Return once Kafka has confirmed every record so far, or raise NotDelivered."""
        self._delivery.flush()

    def close(self) -> None:
        try:
            self.flush()
        finally:
            self._delivery.close()

    def _put(self, observations: Iterable[Observation]) -> int:
        topic, count = self._kafka.topics.observations, 0
        for record in observations:
            self._delivery.put(topic, observation_key(self.spec, record["by"], record["group"]), self._encode(record))
            count += 1
        return count

    def _known_sources(self) -> dict[str, Source]:
        require_topics(self._kafka, self._kafka.topics.sources)
        return load_sources(self._kafka, self.spec.name)

    def _save(self, source: Source) -> None:
        key = source_key(source["model"], source["name"])
        self._delivery.put(self._kafka.topics.sources, key, SOURCE.encode(source), partition=0)
        self.flush()

    def _withdraw_leftovers(self, source: str, observations: Iterable[Observation]) -> int:
        """A replacement overwrites only the records that it has too."""
        self._refuse_paper("replaced")
        self.flush()
        leftovers = records_sent(self._kafka, self.spec.name, source)
        leftovers.difference_update((record["by"], record["group"], record["id"]) for record in observations)
        count = self._put(records.withdrawal(self.spec, *leftover) for leftover in sorted(leftovers))
        self.flush()
        return count

    def _refuse_second_id(self, setting: str, value: object) -> None:
        if value is not None and records.has_row_ids(self.spec):
            raise RvgalError(f"Each row takes its id from the column {self.spec.row_id!r}. Leave out the {setting}.")

    def _refuse_paper(self, verb: str) -> None:
        if self.spec.traits.sequential:
            raise RvgalError(f"Method paper keeps no rows, so none can be {verb}. Use method adaptive.")


def _as_checked(chunks: Iterable[Chunk], file: Candidate) -> Iterator[Chunk]:
    """The rows that the first reading saw. Any that have been appended since wait for the next run."""
    again = RowDigest()
    for chunk in chunks:
        count = min(chunk.columns.count, file.rows.rows - again.rows)
        checked = replace(chunk, columns=records.cut(chunk.columns, 0, count), positions=chunk.positions[:count])
        again.add(checked.columns, checked.positions)
        yield checked
        if again.rows == file.rows.rows:
            break
    if again.digest != file.rows.digest:
        raise RvgalError(f"{file.label} changed while it was being sent. Send it again once it is still.")


def _name(setting: str, value: object, limit: int = MAX_NAME_CHARACTERS) -> str:
    """Spelt as the same value in a table would be."""
    try:
        text = as_text(value)
        text.encode()
    except (BadCell, UnicodeError):
        text = ""
    if not 0 < len(text) <= limit:
        raise RvgalError(f"The {setting} must be a whole number, or text of 1 to {limit} characters.")
    return text


def _row_count(record: Observation) -> int:
    return max(chain(map(len, record["numbers"].values()), map(len, record["labels"].values())))


def _warn_of(dropped: Mapping[str, int]) -> None:
    if dropped:
        warnings.warn(describe_dropped(dropped), DataWarning, stacklevel=3)
