"""A batch of records for one model, coded as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from rvgal_schemas.columns import Columns, Floats, Ints
from rvgal_schemas.model import ModelSpec
from rvgal_schemas.observation import MAX_NAME_CHARACTERS, Observation

Hashes = NDArray[np.uint64]
Flags = NDArray[np.bool_]

BY_SEPARATOR = "\0"


class Rejection(NamedTuple):
    reason: str
    message: str


def group_name(by: str, group: str) -> str:
    """One string for a group of one posterior."""
    return f"{by}{BY_SEPARATOR}{group}" if by else group


def split_name(name: str) -> tuple[str, str]:
    by, _, group = name.rpartition(BY_SEPARATOR)
    return by, group


def hash_all(texts: Sequence[str]) -> Hashes:
    return np.fromiter(map(xxh3_64_intdigest, map(str.encode, texts)), np.uint64, len(texts))


def mix(values: Hashes) -> Hashes:
    """Spread every bit of a word over all of it."""
    values = (values ^ values >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ values >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return values ^ values >> np.uint64(32)


def spans(start: Ints, count: Ints) -> Ints:
    """The ranges `start[i] : start[i] + count[i]`, end to end."""
    shifts: Ints = np.repeat(start - (count.cumsum() - count), count)
    return shifts + np.arange(len(shifts))


@dataclass(frozen=True)
class Batch:
    """N records in order of arrival. One with no rows withdraws its id, or with `clears` its whole group."""

    names: list[str]  # [N], as from `group_name`
    partition: Ints  # [N]
    ids: Hashes  # [N]
    clears: Flags  # [N]
    count: Ints  # [N]
    rows: Floats  # [sum of count, width]
    level_names: dict[str, dict[float, str]]
    origin: Ints  # [N]: the caller's number for each record

    def __len__(self) -> int:
        return len(self.names)

    @property
    def record_of_row(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.count)

    def take(self, keep: Flags) -> "Batch":
        if keep.all():
            return self
        return Batch(
            [name for name, kept in zip(self.names, keep.tolist(), strict=True) if kept],
            *(self.partition[keep], self.ids[keep], self.clears[keep], self.count[keep]),
            self.rows[np.repeat(keep, self.count)],
            self.level_names,
            self.origin[keep],
        )


def code_observations(
    spec: ModelSpec, records: Sequence[Observation], partitions: Sequence[int]
) -> tuple[Batch, dict[int, Rejection]]:
    """Code the usable records, and say by position why each of the others is not."""
    design, rejections, counts = spec.design, {}, []
    numeric, textual = design.numeric_columns, design.label_columns
    numbers: list[list[list[float]]] = []
    labels: list[list[list[str]]] = []
    for position, record in enumerate(records):
        count, problem = 0, _naming_problem(spec, record)
        if problem is None and record["action"] == "UPSERT":
            try:
                own_numbers = [record["numbers"][column] for column in numeric]
                own_labels = [record["labels"][column] for column in textual] if textual else []
            except KeyError as error:
                part = "numbers" if error.args[0] in numeric else "labels"
                problem = f"The column {error.args[0]!r} is missing from the record's {part}. Send it there."
            else:
                if len({*map(len, own_numbers), *map(len, own_labels)}) == 1 and own_numbers[0]:
                    count = len(own_numbers[0])
                    numbers.append(own_numbers)
                    labels.append(own_labels)
                else:
                    problem = "The columns are empty or differ in length. Give each the same number of rows."
        if problem:
            rejections[position] = Rejection("malformed", problem)
        counts.append(count)

    total = sum(counts)
    columns = Columns(
        total,
        {
            column: np.fromiter(chain.from_iterable([own[index] for own in numbers]), np.float64, total)
            for index, column in enumerate(numeric)
        },
        {column: [label for own in labels for label in own[index]] for index, column in enumerate(textual)},
    )
    coded = design.code(columns)
    batch = Batch(
        [group_name(record["by"], record["group"]) for record in records],
        np.array(partitions, np.int64),
        hash_all([record["id"] for record in records]),
        np.array([record["action"] == "FORGET_GROUP" for record in records], bool),
        np.array(counts, np.int64),
        coded.matrix,
        coded.level_names,
        np.arange(len(records)),
    )
    if coded.problems:
        owner, first = batch.record_of_row, batch.count.cumsum() - batch.count
        for row, found in sorted(coded.problems.items(), reverse=True):
            rejections[int(owner[row])] = Rejection(
                "invalid_value", f"Row {row - first[owner[row]] + 1}: {found.message}"
            )
    return batch.take(~np.isin(batch.origin, list(rejections))), rejections


def _naming_problem(spec: ModelSpec, record: Observation) -> str | None:
    by, group, record_id = record["by"], record["group"], record["id"]
    if not group or not (record_id or record["action"] == "FORGET_GROUP"):
        return "The group or the id is empty. Give both."
    if max(len(by), len(group) // len(spec.design.unit.columns), len(record_id)) > MAX_NAME_CHARACTERS:
        return f"The group, by or id is longer than {MAX_NAME_CHARACTERS} characters. Shorten it."
    if BY_SEPARATOR in group or BY_SEPARATOR in by:
        return "The group or by holds a NUL character. Remove it."
    if bool(by) != bool(spec.by):
        return f"The by field must hold the column {spec.by!r}." if spec.by else "The model has no by. Leave it empty."
    return None
