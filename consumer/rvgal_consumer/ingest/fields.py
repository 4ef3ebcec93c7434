"""From another team's messages to the cells of named fields, not yet interpreted."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from confluent_kafka import Message
from fastavro.schema import fingerprint, to_parsing_canonical_form

from rvgal_consumer.ingest.inputs import Fetched, header
from rvgal_consumer.ingest.json_columns import MAX_DEPTH, integers, look_up, read_alike
from rvgal_model.columns import Ints
from rvgal_model.errors import RvgalError
from rvgal_model.input_settings import KEY, TIMESTAMP, Input
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.registry import MAGIC, SCHEMA_HEADER, RegistryUnavailable, WriterSchemas
from rvgal_schemas.records.framing import HEADER_BYTES, MARKER, UnreadableRecord
from rvgal_schemas.records.observation import MAX_RECORD_BYTES
from rvgal_schemas.records.writer_schema import parse_writer_schema, read_body
from rvgal_tables.table import BadCell, Block, Cells, distinct, to_numpy
from rvgal_tables.values.labels import as_text

LAST_MILLISECOND = 253_402_300_799_999  # of the year 9999, where Python's dates end


class TooLarge(UnreadableRecord):
    pass


@dataclass
class Extracted:
    blocks: list[Block] = field(default_factory=list)  # cells by path; a row's place is that of its message
    unreadable: dict[int, UnreadableRecord] = field(default_factory=dict)
    waiting: dict[int, RegistryUnavailable] = field(default_factory=dict)
    filtered: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # the place of each row left out


class Fields:
    def __init__(self, settings: Input, paths: Sequence[str], labels: Sequence[str], kafka: KafkaSettings) -> None:
        """`labels` are the paths whose whole numbers must stay exact."""
        self._settings, self._labels = settings, {*labels, *settings.where}
        self._paths = list(dict.fromkeys([*paths, *settings.where]))
        self._in_value = [path for path in self._paths if path not in (KEY, TIMESTAMP)]
        self._wanted = {
            path: set(map(as_text, each if isinstance(each, list) else [each])) for path, each in settings.where.items()
        }
        self._avro = _Avro(settings, kafka) if settings.format == "avro" else None

    def extract(self, fetched: Fetched) -> Extracted:
        found, rest = Extracted(), np.arange(len(fetched))
        if self._avro:
            self._avro.schemas.begin_batch()
        elif not self._settings.rows:
            values = [value or b"" for value in map(Message.value, fetched.messages)]
            if alike := read_alike(values, self._in_value, self._labels):
                rest = np.delete(rest, self._take_complete(Block(*alike), fetched, found))
        cells, places = [], []
        for place in rest.tolist():
            try:
                rows = self.rows_of(fetched.messages[place])
            except UnreadableRecord as error:
                found.unreadable[place] = error
            except RegistryUnavailable as error:
                found.waiting[place] = error
            else:
                cells += [[_first(path, scopes) for path in self._in_value] for scopes in rows]
                places += [place] * len(rows)
        if places:
            columns = dict(zip(self._in_value, map(list, zip(*cells, strict=True)), strict=True))
            block = self._with_envelope(Block(columns, np.array(places)), fetched)
            self._keep(block, self._passes(block), found)
        return found

    def _take_complete(self, block: Block, fetched: Fetched, found: Extracted) -> Ints:
        """Arrow gives null for a field that is spelt another way, so such messages are left to be read singly."""
        absent = {path: to_numpy(cells.is_null(), np.uint8) == 1 for path, cells in block.cells.items()}
        block = self._with_envelope(block, fetched)
        passes, sure = self._passes(block), np.ones(len(block.places), bool)
        for path, gaps in absent.items():
            sure &= ~(gaps if path in self._wanted else gaps & passes)
        self._keep(take_rows(block, sure), passes[sure], found)
        return block.places[sure]

    @staticmethod
    def _keep(block: Block, passes: np.ndarray, found: Extracted) -> None:
        found.filtered = np.concatenate([found.filtered, block.places[~passes]])
        if passes.any():
            found.blocks.append(take_rows(block, passes))

    def _with_envelope(self, block: Block, fetched: Fetched) -> Block:
        cells = dict(block.cells)
        if TIMESTAMP in self._paths:
            cells[TIMESTAMP] = integers(fetched.origins["time"][block.places].clip(0, LAST_MILLISECOND)).cast(
                pa.timestamp("ms")
            )
        if KEY in self._paths:
            keys = list(map(Message.key, fetched.messages))
            texts = {key: _key_text(key) for key in set(keys)}
            cells[KEY] = [texts[keys[place]] for place in block.places.tolist()]
        return Block(cells, block.places)

    def _passes(self, block: Block) -> np.ndarray:
        passes = np.ones(len(block.places), bool)
        for path, wanted in self._wanted.items():
            values, codes = distinct(block.cells[path])
            passes &= np.array([_is_among(value, wanted) for value in values], bool)[codes]
        return passes

    def rows_of(self, message: Message) -> list[tuple[Any, ...]]:
        """For each row, the objects in which its fields are looked for, the innermost first."""
        if not (value := message.value()):
            raise UnreadableRecord("The message has no value. To withdraw rows, use `rvgal forget`.")
        if len(value) > MAX_RECORD_BYTES:
            raise TooLarge(f"The message is over {MAX_RECORD_BYTES:,} bytes. Split its rows among several.")
        whole = self._avro.read(value, header(message, SCHEMA_HEADER)) if self._avro else _read_json(value)
        rows: list[tuple[Any, ...]] = [(item,) for item in whole] if isinstance(whole, list) else [(whole,)]
        if path := self._settings.rows:
            rows = [(item, {path: item}, outer) for (outer,) in rows for item in self._items(outer, path)]
        if not all(isinstance(scopes[-1], Mapping) for scopes in rows):
            raise UnreadableRecord("The message must be an object with named fields, or an array of them.")
        return rows

    def _items(self, outer: Any, path: str) -> list[Any]:
        if isinstance(items := look_up(outer, path)[1], list):
            return items
        if self._wanted:  # perhaps another kind of message: the filter will tell, or else a missing field
            return [None]
        raise UnreadableRecord(f"The field {path!r}, which [input] rows names, is missing or is not an array.")


def take_rows(block: Block, keep: np.ndarray) -> Block:
    if keep.all():
        return block
    rows = np.flatnonzero(keep)

    def taken(cells: Cells) -> Cells:
        return [cells[row] for row in rows.tolist()] if isinstance(cells, list) else cells.take(integers(rows))

    return Block({path: taken(cells) for path, cells in block.cells.items()}, block.places[rows])


def paths_in(value: Any, start: str = "") -> Iterator[str]:
    """The path of every field that holds no further fields."""
    for name, inner in value.items() if isinstance(value, Mapping) else ():
        yield from paths_in(inner, f"{start}{name}.") if isinstance(inner, Mapping) else [f"{start}{name}"]


def _first(path: str, scopes: tuple[Any, ...]) -> Any:
    for scope in scopes:
        keys, value = look_up(scope, path)
        if keys:
            return value
    return None


def _is_among(value: Any, wanted: set[str]) -> bool:
    try:
        return as_text(value) in wanted
    except BadCell:
        return False


def _key_text(key: bytes | None) -> str | bytes | None:
    """Bytes, which no column accepts, if the key is not plain text."""
    text = (key or b"").decode(errors="surrogateescape")
    return key if "\0" in text or not text.strip().isprintable() else text


def _read_json(value: bytes) -> Any:
    too_deep = UnreadableRecord(f"The message nests more than {MAX_DEPTH} deep. Flatten it.")
    try:
        whole = json.loads(value.decode("utf-8-sig"))
    except json.JSONDecodeError as error:
        avro = ' If it is Avro, set format = "avro" under [input].' if value.startswith(MAGIC) else ""
        raise UnreadableRecord(f"The message is not JSON: {error.msg} at character {error.pos + 1}.{avro}") from None
    except RecursionError:
        raise too_deep from None
    except ValueError:
        raise UnreadableRecord("The message is not JSON in UTF-8, or a number is too long.") from None
    level = [whole] if value.count(b"{") + value.count(b"[") > MAX_DEPTH else []
    for _ in range(MAX_DEPTH if level else 0):
        inner = (each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list))
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return whole


class _Avro:
    """With a schema file, a message is a bare body or in single-object framing. Otherwise it names its schema."""

    def __init__(self, settings: Input, kafka: KafkaSettings) -> None:
        self.schemas, self._own = WriterSchemas(kafka, settings.topic, logical_types=True), None
        if path := settings.schema_file:
            try:
                text = Path(path).read_text(encoding="utf-8-sig")
            except (OSError, UnicodeError) as error:
                raise RvgalError(f"Cannot read the schema file {path}: {getattr(error, 'strerror', error)}.") from None
            self._own = parse_writer_schema(text, path, logical_types=True)
            self._header = MARKER + bytes.fromhex(
                fingerprint(to_parsing_canonical_form(json.loads(text)), "CRC-64-AVRO")
            )
        elif not kafka.registry_url:
            raise RvgalError(f"{settings.topic} is read as Avro. Give --schema-registry-url, or [input] schema_file.")

    def read(self, value: bytes, schema_id: bytes | None) -> Any:
        if self._own is None:
            schema, label, body = self.schemas.split(value, schema_id)
            return read_body(body, schema, label)
        return read_body(
            value[HEADER_BYTES:] if value.startswith(self._header) else value, self._own, "the schema file"
        )
