"""From decoded observations to a batch."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from rvgal_engine.rows.batch import BY_SEPARATOR, Batch, Rejection, group_name, hash_all, spans
from rvgal_model.columns import Columns, Ints
from rvgal_model.design.matrix import Design
from rvgal_model.labels import MAX_NAME_CHARACTERS
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.bulk import Lifted
from rvgal_schemas.records.observation import Observation


def code_observations(
    spec: ModelSpec, records: Sequence[Observation], partitions: Sequence[int]
) -> tuple[Batch, dict[int, Rejection]]:
    """Code the usable records, and say by position why each of the others is not."""
    groups, values, ids = ([record[field] for record in records] for field in ("group", "by", "id"))
    problems = _naming_problems(spec, records, groups, values, ids)
    count, columns = _gather(spec.design, records, problems)
    coded = spec.design.code(columns)
    batch = Batch(
        list(map(group_name, values, groups)) if spec.by else groups,
        np.array(partitions, np.int64),
        hash_all(ids),
        np.array([record["action"] == "FORGET_GROUP" for record in records], bool),
        count,
        coded.matrix,
        coded.level_names,
        np.arange(len(records)),
    )
    rejections = {position: Rejection("malformed", problem) for position, problem in problems.items()}
    if coded.problems:
        owner, first = batch.record_of_row, count.cumsum() - count
        for row, found in coded.problems.items():
            message = f"Row {row - first[owner[row]] + 1}: {found.message}"
            rejections.setdefault(int(owner[row]), Rejection("invalid_value", message))
    return batch.take(~np.isin(batch.origin, list(rejections))) if rejections else batch, rejections


def _naming_problems(
    spec: ModelSpec, records: Sequence[Observation], groups: list[str], values: list[str], ids: list[str]
) -> dict[int, str]:
    def problem(groups: list[str], values: list[str], ids: list[str]) -> str | None:
        if not (all(groups) and all(ids)):
            return "The group or the id is empty. Give both."
        if (
            max(max(map(len, groups)) // len(spec.design.unit.columns), *map(len, {*values, *ids}))
            > MAX_NAME_CHARACTERS
        ):
            return f"The group, by or id is longer than {MAX_NAME_CHARACTERS} characters. Shorten it."
        if BY_SEPARATOR in "".join(groups + values):
            return "The group or by holds a NUL character. Remove it."
        if spec.by:
            return None if all(values) else f"The by field must hold the column {spec.by!r}."
        return "The model has no by. Leave it empty." if any(values) else None

    if not records or problem(groups, values, ids) is None:  # one look at all of them is far quicker
        return {}
    found = (
        problem([record["group"]], [record["by"]], ["-" if record["action"] == "FORGET_GROUP" else record["id"]])
        for record in records
    )
    return {position: message for position, message in enumerate(found) if message}


def _gather(design: Design, records: Sequence[Observation], problems: dict[int, str]) -> tuple[Ints, Columns]:
    """Each record's count of rows, and all their columns. Adds to `problems` those whose columns do not fit."""
    count, alone = np.zeros(len(records), np.int64), list[int]()
    together: defaultdict[int, list[int]] = defaultdict(list)
    for position, record in enumerate(records):
        if record["action"] == "UPSERT" and position not in problems:
            numbers = record["numbers"]
            (together[id(numbers.block)] if type(numbers) is Lifted else alone).append(position)
    for positions in (*together.values(), *([position] for position in alone)):
        record = records[positions[0]]
        if isinstance(size := _row_count(design, record["numbers"], record["labels"]), str):
            problems |= dict.fromkeys(positions, size)
        else:
            count[positions if len(positions) > 1 else positions[0]] = size

    first, total = count.cumsum() - count, int(count.sum())
    columns = {column: np.empty(total) for column in design.numeric_columns}
    for positions in together.values():
        if count[positions[0]]:
            lifted = [numbers for position in positions if type(numbers := records[position]["numbers"]) is Lifted]
            rows, places = spans(first[positions], count[positions]), np.array([each.place for each in lifted])
            for column, values in columns.items():
                values[rows] = lifted[0].block[column][places].ravel()
    alone = [position for position in alone if position not in problems]
    rows, plain = spans(first[alone], count[alone]), [records[position]["numbers"] for position in alone]
    for column, values in columns.items():
        values[rows] = np.fromiter(chain.from_iterable([numbers[column] for numbers in plain]), np.float64, len(rows))
    labels = {
        column: [label for position in np.flatnonzero(count).tolist() for label in records[position]["labels"][column]]
        for column in design.label_columns
    }
    return count, Columns(total, columns, labels)


def _row_count(design: Design, numbers: Mapping[str, list[float]], labels: Mapping[str, list[str]]) -> int | str:
    """How many rows a record has, or what is wrong with its columns."""
    lengths = set()
    for part, given, wanted in (("numbers", numbers, design.numeric_columns), ("labels", labels, design.label_columns)):
        for column in wanted:
            if column not in given:
                return f"The column {column!r} is missing from the record's {part}. Send it there."
            lengths.add(len(given[column]))
    if len(lengths) != 1 or 0 in lengths:
        return "The columns are empty or differ in length. Give each the same number of rows."
    return lengths.pop()
