"""From decoded observations to a batch."""

from collections.abc import Sequence

import numpy as np

from rvgal_engine.rows.batch import BY_SEPARATOR, Batch, Rejection, group_name, hash_all
from rvgal_model.columns import Columns, Ints
from rvgal_model.design.matrix import Design
from rvgal_model.labels import MAX_NAME_CHARACTERS
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.columns import ABSENT, FORGET_GROUP, UPSERT, Observations, by_column
from rvgal_schemas.records.observation import Observation


def code_observations(
    spec: ModelSpec, records: Observations | Sequence[Observation], partitions: Ints | Sequence[int]
) -> tuple[Batch, dict[int, Rejection]]:
    """Code the usable records, and say by position why each of the others is not."""
    design = spec.design
    if not isinstance(records, Observations):
        records = by_column(records, design.numeric_columns, design.label_columns)
    groups, values, ids = records.group.tolist(), records.by.tolist(), records.id.tolist()
    clears = records.action == FORGET_GROUP
    problems = _naming_problems(spec, groups, values, np.where(clears, "-", records.id).tolist())
    count, columns = _gather(design, records, problems)
    coded = design.code(columns)
    batch = Batch(
        list(map(group_name, values, groups)) if spec.by else groups,
        np.array(partitions, np.int64),
        hash_all(ids),
        clears,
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


def _naming_problems(spec: ModelSpec, groups: list[str], values: list[str], ids: list[str]) -> dict[int, str]:
    def problem(groups: list[str], values: list[str], ids: list[str]) -> str | None:
        if not (all(groups) and all(ids)):
            return "The group or the id is empty. Give both."
        longest = max(map(len, groups)) // len(spec.design.unit.columns), max(map(len, values)), max(map(len, ids))
        if max(longest) > MAX_NAME_CHARACTERS:
            return f"The group, by or id is longer than {MAX_NAME_CHARACTERS} characters. Shorten it."
        if BY_SEPARATOR in "".join(groups + values):
            return "The group or by holds a NUL character. Remove it."
        if spec.by:
            return None if all(values) else f"The by field must hold the column {spec.by!r}."
        return "The model has no by. Leave it empty." if any(values) else None

    if not groups or problem(groups, values, ids) is None:  # one look at all of them is far quicker
        return {}
    found = (problem([group], [by], [name]) for group, by, name in zip(groups, values, ids, strict=True))
    return {position: message for position, message in enumerate(found) if message}


def _gather(design: Design, records: Observations, problems: dict[int, str]) -> tuple[Ints, Columns]:
    """Each record's count of rows, and all their columns. Adds to `problems` those whose columns do not fit."""
    wanted = [("numbers", name, records.numbers[name].count) for name in design.numeric_columns]
    wanted += [("labels", name, records.labels[name].count) for name in design.label_columns]
    counts = np.stack([count for _, _, count in wanted])
    has_rows = records.action == UPSERT
    for position in np.flatnonzero(has_rows & ((counts[0] <= 0) | (counts != counts[0]).any(0))).tolist():
        missing = (
            f"The column {name!r} is missing from the record's {part}. Send it there."
            for part, name, count in wanted
            if count[position] == ABSENT
        )
        uneven = "The columns are empty or differ in length. Give each the same number of rows."
        problems.setdefault(position, next(missing, uneven))
    has_rows[list(problems)] = False
    count, chosen = counts[0] * has_rows, np.flatnonzero(has_rows)
    numbers = {name: records.numbers[name].gather(chosen) for name in design.numeric_columns}
    labels = {name: records.labels[name].gather(chosen).tolist() for name in design.label_columns}
    return count, Columns(int(count.sum()), numbers, labels)
