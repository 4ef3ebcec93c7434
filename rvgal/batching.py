"""From the rows of a table to a batch of records, with no Avro in between."""

from collections.abc import Iterator
from dataclasses import replace
from uuid import uuid4

import numpy as np

from rvgal_engine.rows.batch import Batch, group_name, hash_all, spans
from rvgal_model.columns import Columns, Ints
from rvgal_model.design.matrix import Coded
from rvgal_model.spec import ModelSpec
from rvgal_tables import Chunk

LEAST_RECORD_ROWS = 16


def join_chunks(chunks: list[Chunk]) -> Chunk | None:
    if len(chunks) < 2:
        return chunks[0] if chunks else None
    first, matrix = chunks[0], np.concatenate([chunk.coded.matrix for chunk in chunks])
    labels = {
        name: [label for chunk in chunks for label in chunk.columns.labels[name]] for name in first.columns.labels
    }
    levels = {
        factor: {code: label for chunk in chunks for code, label in chunk.coded.level_names[factor].items()}
        for factor in first.coded.level_names
    }
    places = np.concatenate([chunk.places for chunk in chunks])
    return replace(first, columns=Columns(len(matrix), {}, labels), places=places, coded=Coded(matrix, levels, {}))


def gathered(spec: ModelSpec, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Method paper needs whole groups. A series needs its rows in order of time, so it sorts as many as fit."""
    most, waiting = np.inf if spec.traits.sequential else spec.limits.kept_rows * bool(spec.design.process), []
    for chunk in chunks:
        waiting.append(chunk)
        if sum(each.columns.count for each in waiting) > most and (whole := join_chunks(waiting)):
            yield whole
            waiting = []
    if whole := join_chunks(waiting):
        yield whole


def take_rows(chunk: Chunk, rows: Ints) -> Chunk:
    labels = {name: [values[row] for row in rows.tolist()] for name, values in chunk.columns.labels.items()}
    coded = replace(chunk.coded, matrix=chunk.coded.matrix[rows])
    return replace(chunk, columns=Columns(len(rows), {}, labels), places=chunk.places[rows], coded=coded)


def group_names(spec: ModelSpec, chunk: Chunk) -> list[str]:
    """Each row's group, within its posterior."""
    labels = spec.design.group_labels(chunk.columns)
    return list(map(group_name, chunk.columns.labels[spec.by], labels)) if spec.by else list(labels)


def as_batch(spec: ModelSpec, chunk: Chunk, record_id: str | None) -> Batch:
    """A record for each row if rows have ids, or else for each group. Its origin is its first row.

    With no id at all, a long group takes several records, so that a limit can drop its oldest rows alone.
    """
    names, rows = group_names(spec, chunk), chunk.coded.matrix
    if spec.row_id and not spec.traits.sequential:
        ids, count, origin = (
            hash_all(chunk.columns.labels[spec.row_id]),
            np.ones(len(names), np.int64),
            np.arange(len(names)),
        )
    else:
        places = {name: place for place, name in enumerate(dict.fromkeys(names))}
        member = np.fromiter(map(places.__getitem__, names), np.int64, len(names))
        order, count = member.argsort(kind="stable"), np.bincount(member)
        longest = max(LEAST_RECORD_ROWS, min(spec.limits.group_rows, spec.limits.kept_rows // len(count)) // 16)
        names, part = list(places), 0 * count
        if record_id is None and not spec.traits.sequential and count.max() > longest:
            if (time := spec.design.time) is not None:
                order = np.lexsort((rows[:, time], member))
            group = np.repeat(np.arange(len(count)), parts := -(-count // longest))
            part = spans(0 * parts, parts)
            turns = (part / parts[group]).argsort(kind="stable")  # so that every group's oldest rows come first
            group, part = group[turns], part[turns]
            first, sizes = (
                (count.cumsum() - count)[group] + part * longest,
                np.minimum(longest, count[group] - part * longest),
            )
            names, count, order = [names[each] for each in group.tolist()], sizes, order[spans(first, sizes)]
        rows, origin = rows.take(order, axis=0), order[count.cumsum() - count]
        ids = hash_all([record_id or uuid4().hex]) + part.astype(np.uint64)
    return Batch(names, 0 * count, ids, np.zeros(len(names), bool), count, rows, chunk.coded.level_names, origin)


def withdrawal(spec: ModelSpec, name: str, record_id: str | None) -> Batch:
    zero, clears = np.zeros(1, np.int64), np.array([record_id is None])
    return Batch([name], zero, hash_all([record_id or ""]), clears, zero, np.empty((0, spec.design.width)), {}, zero)
