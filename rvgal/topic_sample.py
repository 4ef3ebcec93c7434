"""A model file for a topic that exists already, from a sample of its messages."""

import json
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import replace
from statistics import median
from typing import Any

from rvgal_consumer.ingest.fields import Fields, paths_in
from rvgal_consumer.ingest.inputs import Fetched, Reader, origins_of
from rvgal_consumer.ops.deployment import topic_partitions
from rvgal_model.derive import formula_columns
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.input_settings import KEY, TIMESTAMP, Input
from rvgal_model.labels import MAX_NAME_CHARACTERS
from rvgal_model.settings import read_settings
from rvgal_model.spec import ModelSpec
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.records.framing import UnreadableRecord
from rvgal_tables import DataWarning, ReadOptions, model_from_data

SAMPLE_MESSAGES = 20_000
LISTED_FIELDS = 60


def sample_messages(kafka: KafkaSettings, topic: str, most: int) -> Fetched:
    """The oldest and the newest messages of each partition."""
    partitions = range(topic_partitions(kafka, topic))
    each = max(1, most // (2 * len(partitions)))
    with closing(Reader(kafka, topic)) as reader:
        extents = {partition: reader.extent(partition) for partition in partitions}
    middles = {partition: min(first + each, end) for partition, (first, end) in extents.items()}
    newest = {partition: max(middles[partition], end - each) for partition, (_, end) in extents.items()}
    messages = [*read_to_end(kafka, topic, stops=middles), *read_to_end(kafka, topic, starts=newest)]
    return Fetched(messages, origins_of(messages))


def model_from_topic(
    kafka: KafkaSettings, source: dict[str, Any], formula: str, family: str, options: ReadOptions, **settings: Any
) -> ModelSpec:
    """`source` is the [input] table so far. The format is found, and so is a nested field that has a column's name."""
    settings = {name: value for name, value in settings.items() if value is not None}
    topic = _checked(source, formula, family).topic
    if not (messages := sample_messages(kafka, topic, SAMPLE_MESSAGES)):
        raise RvgalError(f"{topic} has no messages to take levels and priors from. Run this again once it has some.")
    if "format" not in source:
        source = source | {"format": "json" if _mostly_json(each.value() for each in messages.messages) else "avro"}
    used = formula_columns(formula)
    names = list(dict.fromkeys((*used.all, *filter(None, map(settings.get, ("by", "row_id", "time"))))))
    source = source | _located(_checked(source, formula, family), names, messages, kafka)
    table = _checked(source, formula, family)
    paths = [table.path(name) for name in names]
    found = Fields(table, paths, paths, kafka).extract(messages)
    for outage in found.waiting.values():
        raise outage
    columns = {
        name: [cell for block in found.blocks for cell in _as_list(block.cells[path])]
        for name, path in zip(names, paths, strict=True)
    }
    if not found.blocks:
        raise RvgalError(f"None of {len(messages):,} messages of {topic} passes --where. Check its value.")
    odd = set().union(
        *(_odd_rows(cells) for name, cells in columns.items() if name in (*used.response, *used.either, *used.numeric))
    )
    odd |= {row for cells in columns.values() for row, cell in enumerate(cells) if _is_unusable(cell)}
    if left_out := len(found.unreadable) + len(odd):
        message = f"Left out of the sample: {left_out:,} (unreadable, or with a value of the wrong kind)."
        warnings.warn(message, DataWarning, stacklevel=2)
    rows = {name: [cell for row, cell in enumerate(cells) if row not in odd] for name, cells in columns.items()}
    if (
        isinstance(settings.get("window"), str)
        and not options.dates
        and _are_milliseconds(rows.get(settings.get("time", ""), []))
    ):
        options = replace(options, dates="milliseconds")
    if read := {name: value for name in ("dates", "decimal") if (value := getattr(options, name))}:
        settings["read"] = read  # a worker has no such options
    settings.setdefault("name", topic[:100].strip(".") or "model")
    try:
        return model_from_data(rows, formula, family, options, warn_of_dropped=True, **settings).replace(input=source)
    except RvgalError as error:
        raise RvgalError(str(error).replace("The data", f"The sample of {topic}")) from None


def _checked(source: dict[str, Any], formula: str, family: str) -> Input:
    table = read_settings({"formula": formula, "family": family, "input": source}).input
    assert table
    return table


def _mostly_json(values: Iterable[bytes | None]) -> bool:
    verdicts = Counter[bool]()
    for value in filter(None, values):
        is_json = False
        with suppress(ValueError, RecursionError):
            is_json = isinstance(json.loads(value.decode("utf-8-sig")), dict | list)
        verdicts[is_json] += 1
    return verdicts[True] * 10 > verdicts[False]


def _located(table: Input, names: list[str], messages: Fetched, kafka: KafkaSettings) -> dict[str, Any]:
    """The `columns` that the messages call for, if any. A field that none of them has is an error."""
    fields, seen, failure = Fields(table, [], [], kafka), Counter[str](), ""
    for message in messages.messages:
        try:
            for scopes in fields.rows_of(message):
                seen.update({path for scope in scopes for path in paths_in(scope)})
        except UnreadableRecord as error:
            failure = failure or str(error)
    if not seen:
        raise RvgalError(f"No message of {table.topic} can be read as {table.format}. {failure}")
    columns = dict(table.columns)
    for name in names:
        nested = [path for path in seen if path.endswith(f".{name}")]
        if name not in columns and name not in seen and len(nested) == 1:
            columns[name] = nested[0]
    for name, path in [*((name, columns.get(name, name)) for name in names), *(("", path) for path in table.where)]:
        if path not in (*seen, KEY, TIMESTAMP):
            listed = ", ".join(sorted(each for each, _ in seen.most_common(LISTED_FIELDS)))
            remedy = f" Say where it is, as in --column {name}=PATH; or if it is in an array, name that with --rows."
            raise RvgalError(
                f"The messages of {table.topic} have no field {path!r}.{suggest(path, seen) or remedy * bool(name)} "
                f"Their fields are: {listed}; and {KEY} and {TIMESTAMP}."
            )
    return {"columns": columns} if columns else {}


def _are_milliseconds(times: list[Any]) -> bool:
    """As seconds, these would be fifteen thousand years ahead."""
    return bool(numbers := [each for each in times if isinstance(each, int | float)]) and 5e11 < median(numbers) < 5e12


def _is_unusable(cell: Any) -> bool:
    if isinstance(cell, str):
        return len(cell) > MAX_NAME_CHARACTERS or bool(re.search(r"[\ud800-\udfff]", cell))
    return isinstance(cell, dict | list | bytes)


def _as_list(cells: Any) -> list[Any]:
    return cells if isinstance(cells, list) else list(cells.to_pylist())


def _odd_rows(cells: list[Any]) -> set[int]:
    """Words among numbers, or numbers among words. A worker would reject those; they must not stop `init`."""

    def kind(cell: Any) -> str:
        if isinstance(cell, float) and not math.isfinite(cell):
            return "infinite"
        if isinstance(cell, str):
            return "number" if re.fullmatch(r"\s*[-+]?[\d.,]+(e[-+]?\d+)?\s*", cell, re.IGNORECASE) else "word"
        return "number" if isinstance(cell, int | float) else "word"

    kinds = {row: kind(cell) for row, cell in enumerate(cells) if cell is not None}
    ((usual, count),) = Counter(kinds.values()).most_common(1) or [("", 0)]
    is_clear = count > 0.8 * len(kinds)  # or else levels such as 1, 2 and "3+"
    return {row for row, each in kinds.items() if each == "infinite" or (is_clear and each != usual)}
