"""From checked rows to observation records, and the rule for their ids."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from rvgal_model.columns import Columns
from rvgal_model.errors import RvgalError
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.observation import MAX_RECORD_BYTES, Observation
from rvgal_tables import Chunk
from rvgal_tables.rows import join

# These three decide which rows a record id stands for. Changing one would count resent files twice.
WINDOW_ROWS = 100_000
PART_ROWS = 1_000
PART_BYTES = 250_000

WHOLE_GROUP_BYTES = MAX_RECORD_BYTES * 9 // 10  # leaves room for names and framing
MAX_PAPER_ROWS = 5_000_000

Group = tuple[str, str]  # the by value, then the group


def has_row_ids(spec: ModelSpec) -> bool:
    return bool(spec.row_id) and not spec.traits.sequential


def file_records(spec: ModelSpec, chunks: Iterable[Chunk], source: str) -> Iterator[Observation]:
    """With no row ids: SOURCE:WINDOW:PART, which appending to the file leaves as it is."""
    if has_row_ids(spec):
        for chunk in chunks:
            yield from row_records(spec, chunk.columns)
    elif spec.traits.sequential:
        yield from group_records(spec, join([chunk.columns for chunk in chunks]), f"{source}:0:0", may_split=False)
    else:
        for window, pieces in groupby(_cut_at_windows(chunks), key=lambda piece: piece[0]):
            columns = join([piece for _, piece in pieces])
            for group, parts in _parts(spec, columns, PART_ROWS, PART_BYTES):
                for part, rows in enumerate(parts):
                    yield _record(spec, columns, group, f"{source}:{window}:{part}", rows)


def row_records(spec: ModelSpec, columns: Columns) -> Iterator[Observation]:
    assert spec.row_id
    for row, (group, row_id) in enumerate(zip(groups_of(spec, columns), columns.labels[spec.row_id], strict=True)):
        yield _record(spec, columns, group, row_id, [row])


def group_records(spec: ModelSpec, columns: Columns, record_id: str, *, may_split: bool) -> Iterator[Observation]:
    """One record a group, so that a resend with fewer rows leaves none of the old ones behind."""
    for group, parts in _parts(spec, columns, columns.count, WHOLE_GROUP_BYTES):
        if len(parts) > 1 and not may_split:
            remedy = "Use method adaptive." if spec.traits.sequential else "Send them in pieces, each with its own id."
            raise RvgalError(
                f"Group {group[1]!r} has {sum(map(len, parts)):,} rows, which must go in one record, "
                f"and only {len(parts[0]):,} fit. {remedy}"
            )
        for part, rows in enumerate(parts):
            yield _record(spec, columns, group, f"{record_id}:{part}" if part else record_id, rows)


def withdrawal(spec: ModelSpec, by: str, group: str, record_id: str | None) -> Observation:
    return Observation(
        model=spec.name,
        by=by,
        group=group,
        id=record_id or "",
        action="FORGET_GROUP" if record_id is None else "FORGET_RECORD",
        numbers={},
        labels={},
    )


def groups_of(spec: ModelSpec, columns: Columns) -> Iterator[Group]:
    if not columns.count:
        return iter(())
    posteriors = columns.labels[spec.by] if spec.by else [""] * columns.count
    return zip(posteriors, spec.design.group_labels(columns), strict=True)


def within_limits(spec: ModelSpec, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Pass the chunks on, and refuse an input that is too large to gather."""
    total = 0
    for chunk in chunks:
        total += chunk.columns.count
        if spec.traits.sequential and total > MAX_PAPER_ROWS:
            raise RvgalError(
                f"{chunk.table.name} has over {MAX_PAPER_ROWS:,} rows, and method paper gathers its groups in "
                "memory. Split it between groups, or use method adaptive."
            )
        yield chunk


def cut(columns: Columns, start: int, stop: int) -> Columns:
    return Columns(
        stop - start,
        {name: values[start:stop] for name, values in columns.numbers.items()},
        {name: values[start:stop] for name, values in columns.labels.items()},
    )


def _cut_at_windows(chunks: Iterable[Chunk]) -> Iterator[tuple[int, Columns]]:
    for chunk in chunks:
        windows, starts, counts = np.unique(chunk.positions // WINDOW_ROWS, return_index=True, return_counts=True)
        for window, start, count in zip(windows.tolist(), starts.tolist(), counts.tolist(), strict=True):
            yield window, cut(chunk.columns, start, start + count)


def _parts(spec: ModelSpec, columns: Columns, max_rows: int, max_bytes: int) -> Iterator[tuple[Group, list[list[int]]]]:
    """Each group in order of first appearance, with its rows filled into parts from the first."""
    members: dict[Group, list[int]] = {}
    for row, group in enumerate(groups_of(spec, columns)):
        members.setdefault(group, []).append(row)
    if not members:
        return
    sizes = np.full(columns.count, 8 * len(spec.design.numeric_columns))
    for name in spec.design.label_columns:
        sizes += [len(label.encode()) + 2 for label in columns.labels[name]]
    always_fit = min(max_rows, max_bytes // int(sizes.max()))
    for group, rows in members.items():
        parts = []
        while len(rows) > always_fit:
            count = max(1, int(np.searchsorted(sizes[rows[:max_rows]].cumsum(), max_bytes, side="right")))
            parts.append(rows[:count])
            rows = rows[count:]
        yield group, [*parts, rows] if rows else parts


def _record(spec: ModelSpec, columns: Columns, group: Group, record_id: str, rows: list[int]) -> Observation:
    index = np.array(rows)
    return Observation(
        model=spec.name,
        by=group[0],
        group=group[1],
        id=record_id,
        action="UPSERT",
        numbers={name: columns.numbers[name][index].tolist() for name in spec.design.numeric_columns},
        labels={name: [columns.labels[name][row] for row in rows] for name in spec.design.label_columns},
    )
