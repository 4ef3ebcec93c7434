"""Rows under the model's column names, checked against the model."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from rvgal_model.columns import Columns, Ints
from rvgal_model.design.matrix import Coded
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.formula.terms import parse_formula
from rvgal_model.spec import ModelSpec
from rvgal_tables.formats.files import open_table, rereadable
from rvgal_tables.formats.header import Wanted
from rvgal_tables.options import DEFAULT_OPTIONS, ReadOptions
from rvgal_tables.scratch import FirstPlaces
from rvgal_tables.table import Block, Table, quoted
from rvgal_tables.values.labels import read_ids, read_levels, refuse_measurements
from rvgal_tables.values.numbers import NumberReader


@dataclass(frozen=True)
class Roles:
    """How each column that the model uses is read."""

    numbers: tuple[str, ...]
    levels: Mapping[str, Sequence[str]]
    ids: tuple[str, ...]
    sloped_groups: tuple[str, ...] = ()  # grouping columns of terms that could have been written the wrong way round
    binary: tuple[str, ...] = ()
    time: str | None = None  # the time column, if it must be in seconds
    optional: tuple[str, ...] = ()

    def wanted(self) -> Wanted:
        names = dict.fromkeys((*self.numbers, *self.levels, *self.ids))
        levels = tuple(level for levels in self.levels.values() for level in levels)
        return Wanted(tuple(name for name in names if name not in self.optional), self.optional, levels)


@dataclass(frozen=True)
class Rows:
    """The complete rows of one block. It can be empty, if all were dropped."""

    columns: Columns
    positions: Ints  # each row's index among the source's data rows, dropped ones included
    dropped: Mapping[str, int]  # rows left out, each under the first column that it lacks
    places: Ints
    table: Table

    def where(self, row: int) -> str:
        return self.table.where(self.places[row])


@dataclass(frozen=True)
class Chunk(Rows):
    coded: Coded


def read_rows(
    data: Any, spec: ModelSpec, options: ReadOptions = DEFAULT_OPTIONS, *, response: bool = True
) -> Iterator[Chunk]:
    """Read a path, "-", a frame, an Arrow table, a dict of columns, a list of row dicts or one row dict.

    With `response=False` the rows are for prediction: they need no response, time or row id, and a group that is
    not given is "".
    """
    roles = _roles(spec, response)
    with rereadable(data) as source, closing(FirstPlaces()) as row_ids:
        for rows in complete_rows(open_table(source, roles.wanted(), options), roles, options):
            coded = _code(rows, spec, response)
            if response and spec.row_id:
                _refuse_repeated_ids(rows, spec, spec.row_id, row_ids)
            yield Chunk(rows.columns, rows.positions, rows.dropped, rows.places, rows.table, coded)


def describe_dropped(dropped: Mapping[str, int]) -> str:
    """A sentence about the sum of chunks' `dropped`, or "" if nothing was."""
    total = sum(dropped.values())
    counts = ", ".join(f"{count:,} in {column!r}" for column, count in Counter(dropped).most_common() if count)
    return f"Dropped {total:,} {'row' if total == 1 else 'rows'} with missing values ({counts})." if total else ""


def join(pieces: Sequence[Columns]) -> Columns:
    if len(pieces) < 2:
        return pieces[0] if pieces else Columns(0, {}, {})
    return Columns(
        sum(piece.count for piece in pieces),
        {name: np.concatenate([piece.numbers[name] for piece in pieces]) for name in pieces[0].numbers},
        {name: list(chain.from_iterable(piece.labels[name] for piece in pieces)) for name in pieces[0].labels},
    )


def complete_rows(table: Table, roles: Roles, options: ReadOptions) -> Iterator[Rows]:
    reader = NumberReader(table, roles.numbers, options, binary=roles.binary, time=roles.time)
    done = 0
    for block in table.blocks():
        yield _complete(table, block, roles, reader, options, done)
        done += len(block.places)
    if not done and table.is_file:
        raise RvgalError(f"{table.name} has no rows of data.")


def _complete(table: Table, block: Block, roles: Roles, reader: NumberReader, options: ReadOptions, done: int) -> Rows:
    count = len(block.places)
    labels = {name: read_levels(table, block, name, levels) for name, levels in roles.levels.items()}
    for name in roles.ids:
        if name in block.cells and name not in labels:
            labels[name] = read_ids(table, block, name)
            if name in roles.sloped_groups and not done:
                refuse_measurements(table, block, name, labels[name])
    numbers = {name: reader.read(block, name) for name in roles.numbers if name in block.cells}
    for name in roles.optional:
        if name in numbers and np.isnan(numbers[name]).all():
            del numbers[name]

    gaps = [(name, np.isnan(values)) for name, values in numbers.items()]
    gaps += [
        (name, gap) for name in labels if name not in roles.optional and (gap := labels[name].missing()) is not None
    ]
    gaps = [(name, gap) for name, gap in gaps if gap.any()]
    if gaps and options.missing == "refuse":
        name, gap = min(gaps, key=lambda pair: int(pair[1].argmax()))
        raise RvgalError(
            f"{table.where(block.places[gap.argmax()])}, column {name!r}: the value is missing. "
            "Fill it in, or leave such rows out with --missing drop."
        )
    complete, dropped = np.ones(count, dtype=bool), {}
    for name, gap in gaps:
        if lost := int((gap & complete).sum()):
            dropped[name] = lost
            complete &= ~gap
    kept = complete if dropped else slice(None)
    places = block.places[kept]
    texts = {name: [""] * len(places) for name in roles.ids if name not in labels}
    texts.update({name: column.texts(kept) for name, column in labels.items()})
    columns = Columns(len(places), {name: values[kept] for name, values in numbers.items()}, texts)
    return Rows(columns, np.arange(done, done + count)[kept], dropped, places, table)


def _roles(spec: ModelSpec, response: bool) -> Roles:
    design = spec.design
    groups = tuple(dict.fromkeys(name for factor in design.factors for name in factor.columns))
    roles = Roles(
        numbers=design.numeric_columns,
        levels=spec.levels,
        ids=(*groups, *filter(None, (spec.by, spec.row_id if response else None))),
        sloped_groups=_sloped_groups(spec.formula),
        binary=(design.binary_response,) if design.binary_response else (),
        time=spec.time if spec.window_is_duration else None,
    )
    if response:
        return roles
    levels = {name: each for name, each in spec.levels.items() if name not in design.response_columns}
    trials = () if design.trials is None else design.coder.recipes[design.trials].inputs
    needed = (*design.predictor_columns, *levels, spec.by)
    return replace(
        roles,
        numbers=tuple(dict.fromkeys((*design.predictor_columns, *trials))),
        levels=levels,
        optional=tuple(name for name in (*groups, *trials) if name not in needed),
    )


@lru_cache(maxsize=64)
def _sloped_groups(formula: str) -> tuple[str, ...]:
    """Writing factor(group) after the bar says that the author is sure."""
    terms = (term for term in parse_formula(formula).random if term.terms.products)
    return tuple(term.grouping[0] for term in terms if term.source.arguments[1].operator == "column")


def _code(rows: Rows, spec: ModelSpec, response: bool) -> Coded:
    columns = rows.columns
    if not response:
        # The design refuses an empty label. No real label is a NUL, so this one is always a new group.
        named = {name: [label or "\0" for label in each] for name, each in columns.labels.items()}
        columns = replace(columns, labels=named)
    coded = spec.design.code(columns, response=response)
    for row, problem in coded.problems.items():
        message = f"{problem.message[0].upper()}{problem.message[1:]}"
        if levels := spec.levels.get(problem.column, ()):
            message += suggest(problem.value, levels) or f" The levels are: {', '.join(map(quoted, levels[:20]))}."
        raise RvgalError(f"{rows.where(row)}, column {problem.column!r}, value {quoted(problem.value)}: {message}")
    return coded


def _refuse_repeated_ids(rows: Rows, spec: ModelSpec, column: str, seen: FirstPlaces) -> None:
    labels = rows.columns.labels
    groups = spec.design.group_labels(rows.columns)
    posteriors = labels[spec.by] if spec.by else [""] * rows.columns.count
    keys = list(map(repr, zip(posteriors, groups, labels[column], strict=True)))
    if repeat := seen.first_repeat(keys, rows.places.tolist()):
        row, earlier = repeat
        raise rows.table.error(
            rows.places[row],
            column,
            labels[column][row],
            f"is also the row id on {rows.table.place} {earlier}, in the same group {groups[row]!r}, so one row "
            "would replace the other. Give each row of a group its own id, or delete one.",
        )
