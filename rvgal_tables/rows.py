"""Rows under the model's column names, checked against the model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvgal_model.columns import Columns, Floats, Ints
from rvgal_model.design.matrix import Coded
from rvgal_model.design.response import marked_columns
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.formula.terms import parse_formula
from rvgal_model.spec import ModelSpec
from rvgal_tables import scrutiny
from rvgal_tables.carrying import Carrier
from rvgal_tables.formats.files import open_tables, rereadable
from rvgal_tables.formats.header import Wanted
from rvgal_tables.notes import Notes
from rvgal_tables.options import DEFAULT_OPTIONS, SKIPS, ReadOptions, options_for
from rvgal_tables.scratch import FirstPlaces
from rvgal_tables.table import Block, Table, quoted
from rvgal_tables.values.dates import unit_for
from rvgal_tables.values.labels import Labels, read_ids, read_levels, refuse_measurements
from rvgal_tables.values.marks import refuse_words, without_marks
from rvgal_tables.values.numbers import NumberReader

_PLACES_A_TABLE = 2**40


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
    dates: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()  # the ids that name groups or posteriors
    response: tuple[str, ...] = ()  # empty when the rows are for prediction
    marked: Mapping[str, str] = field(default_factory=dict)  # numbers that are not read, but made of another's marks
    sides: str | None = None  # the column that says which rows are censored

    def wanted(self) -> Wanted:
        names = dict.fromkeys(name for name in (*self.numbers, *self.levels, *self.ids) if name not in self.marked)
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
    data: Any,
    spec: ModelSpec,
    options: ReadOptions = DEFAULT_OPTIONS,
    *,
    response: bool = True,
    notes: Notes | None = None,
) -> Iterator[Chunk]:
    """Read a path, "-", a list of paths, a frame, an Arrow table, a dict of columns, or one or more row dicts.

    With `response=False` the rows are for prediction: they need no response, time or row id, and a group that is
    not given is "". What the reader does goes into `notes`.
    """
    roles, given, options = roles_of(spec, response), options, options_for(spec, options)
    if not response:  # the model file's margins are those of its data files, not of a list of cases to predict
        options = replace(options, **{name: getattr(given, name) for name in SKIPS})
    with rereadable(data) as source, closing(FirstPlaces()) as row_ids:
        tables: list[Table] = []
        for rows in complete_rows(open_tables(source, roles.wanted(), options, notes or Notes()), roles, options):
            coded = _code(rows, spec, response)
            if response and spec.row_id:
                tables += [] if tables and tables[-1] is rows.table else [rows.table]
                _refuse_repeated_ids(rows, spec, spec.row_id, row_ids, tables)
            yield Chunk(rows.columns, rows.positions, rows.dropped, rows.places, rows.table, coded)


def join(pieces: Sequence[Columns]) -> Columns:
    if len(pieces) < 2:
        return pieces[0] if pieces else Columns(0, {}, {})
    return Columns(
        sum(piece.count for piece in pieces),
        {name: np.concatenate([piece.numbers[name] for piece in pieces]) for name in pieces[0].numbers},
        {name: list(chain.from_iterable(piece.labels[name] for piece in pieces)) for name in pieces[0].labels},
    )


def complete_rows(tables: Iterable[Table], roles: Roles, options: ReadOptions) -> Iterator[Rows]:
    """The tables are one input, and share their notes."""
    reading, table = _Reading(roles, options), None
    for table in tables:
        yield from reading.rows(table)
    if table:
        reading.finish(table.notes)


class _Reading:
    """One pass over an input."""

    def __init__(self, roles: Roles, options: ReadOptions) -> None:
        self._roles, self._options, self._done = roles, options, 0
        self._carrier = Carrier(options.carry, [options.carry_within] if options.carry_within else roles.groups)
        self._ids = [scrutiny.Ids(name) for name in dict.fromkeys(roles.groups) if roles.response]
        self._spans: dict[str, tuple[float, float]] = {}

    def rows(self, table: Table) -> Iterator[Rows]:
        roles, start = self._roles, self._done
        reader = NumberReader(
            table, roles.numbers, self._options, binary=roles.binary, time=roles.time, dates=roles.dates
        )
        watched = [scrutiny.Numbers(name) for name in roles.numbers if roles.response]
        for block in table.blocks():
            refuse_words(table, block, None if roles.marked else roles.sides)
            numbers, labels = self._values(table, without_marks(block, roles.marked), reader)
            self._carrier.fill(numbers, labels)
            gaps = self._gaps(table, block, numbers, labels)
            rows, kept = self._complete(table, block, numbers, labels, gaps)
            if self._done == start and roles.response:
                predictors = {name: gap for name, gap in gaps.items() if name not in (*roles.response, *roles.ids)}
                scrutiny.suggest_carrying(table.notes, predictors, [labels[name] for name in roles.groups])
            self._done += len(block.places)
            # A stream's updates of a few rows have no pattern to find, and must stay quick.
            if self._done >= scrutiny.FEWEST_ROWS or table.is_file:
                for column in watched:
                    column.see(numbers[column.name], block.places, kept)
                for ids in self._ids:
                    ids.see(labels[ids.name])
            yield rows
        if self._done == start:
            if table.is_file:
                raise RvgalError(f"{table.name} has no rows of data.")
            return
        for column in watched:
            column.finish(table, reader.holds_dates(column.name))
        for ids in self._ids:
            ids.check_foot(table, labels[ids.name], block.places)

    def finish(self, notes: Notes) -> None:
        for ids in self._ids:
            ids.finish(notes)
        for name, count in self._carrier.filled.items():
            if count:
                notes.record("carried", name, f"Carried {name!r} forward to {count:,} later rows of its groups.")
        notes.date_columns |= {name: unit_for(high - low) for name, (low, high) in self._spans.items()}

    def _values(self, table: Table, block: Block, reader: NumberReader) -> tuple[dict[str, Floats], dict[str, Labels]]:
        roles, codes_of = self._roles, self._options.codes_of
        labels = {name: read_levels(table, block, name, each, codes_of(name)) for name, each in roles.levels.items()}
        for name in roles.ids:
            if name in block.cells and name not in labels:
                labels[name] = read_ids(table, block, name, codes_of(name, is_id=True))
                if name in roles.sloped_groups and not self._done:
                    refuse_measurements(table, block, name, labels[name])
        numbers = {name: reader.read(block, name) for name in roles.numbers if name in block.cells}
        for name, values in list(numbers.items()):
            if name in roles.optional and np.isnan(values).all():
                del numbers[name]
            elif reader.holds_dates(name) and name not in roles.response:
                low, high = self._spans.get(name, (np.inf, -np.inf))
                self._spans[name] = np.fmin.reduce(values, initial=low), np.fmax.reduce(values, initial=high)
        return numbers, labels

    def _gaps(
        self, table: Table, block: Block, numbers: Mapping[str, Floats], labels: Mapping[str, Labels]
    ) -> dict[str, NDArray[np.bool_]]:
        """The rows that lack a value, for each column that has any."""
        found: list[tuple[str, NDArray[np.bool_] | None]] = [
            (name, np.isnan(values)) for name, values in numbers.items()
        ]
        found += [(name, each.missing()) for name, each in labels.items() if name not in self._roles.optional]
        gaps = {name: gap for name, gap in found if gap is not None and gap.any()}
        if gaps and self._options.missing == "refuse":
            name = min(gaps, key=lambda name: int(gaps[name].argmax()))
            raise RvgalError(
                f"{table.where(block.places[gaps[name].argmax()])}, column {name!r}: the value is missing. "
                "Fill it in, or leave such rows out with --missing drop."
            )
        return gaps

    def _complete(
        self,
        table: Table,
        block: Block,
        numbers: Mapping[str, Floats],
        labels: Mapping[str, Labels],
        gaps: Mapping[str, NDArray[np.bool_]],
    ) -> tuple[Rows, NDArray[np.bool_]]:
        count = len(block.places)
        complete, dropped = np.ones(count, dtype=bool), {}
        for name, gap in gaps.items():
            if lost := int((gap & complete).sum()):
                dropped[name] = lost
                complete &= ~gap
        table.notes.rows += count
        table.notes.dropped.update(dropped)
        kept = complete if dropped else slice(None)
        places = block.places[kept]
        texts = {name: [""] * len(places) for name in self._roles.ids if name not in labels}
        texts.update({name: column.texts(kept) for name, column in labels.items()})
        columns = Columns(len(places), {name: values[kept] for name, values in numbers.items()}, texts)
        return Rows(columns, np.arange(self._done, self._done + count)[kept], dropped, places, table), complete


def roles_of(spec: ModelSpec, response: bool = True) -> Roles:
    design = spec.design
    groups = tuple(dict.fromkeys(name for factor in design.factors for name in factor.columns))
    roles = Roles(
        numbers=design.numeric_columns,
        levels=spec.levels,
        ids=(*groups, *filter(None, (spec.by, spec.row_id if response else None))),
        sloped_groups=_sloped_groups(spec.formula),
        binary=(design.binary_response,) if design.binary_response else (),
        time=spec.time if spec.window_is_duration else None,
        dates=tuple(spec.settings.read.date_columns),
        groups=(*groups, *filter(None, [spec.by])),
    )
    if response:
        return replace(
            roles, response=design.response_columns, marked=marked_columns(spec.settings), sides=spec.settings.censored
        )
    levels = {name: each for name, each in spec.levels.items() if name not in design.response_columns}
    trials = () if design.trials is None else design.coder.recipes[design.trials].inputs
    needed = (*design.predictor_columns, *levels, spec.by)
    return replace(
        roles,
        numbers=tuple(dict.fromkeys((*design.predictor_columns, *trials))),
        levels=levels,
        optional=tuple(name for name in (*groups, *trials) if name not in needed),
    )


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


def _refuse_repeated_ids(rows: Rows, spec: ModelSpec, column: str, seen: FirstPlaces, tables: Sequence[Table]) -> None:
    labels = rows.columns.labels
    groups = spec.design.group_labels(rows.columns)
    posteriors = labels[spec.by] if spec.by else [""] * rows.columns.count
    keys = list(map(repr, zip(posteriors, groups, labels[column], strict=True)))
    if repeat := seen.first_repeat(keys, (rows.places + (len(tables) - 1) * _PLACES_A_TABLE).tolist()):
        row, (number, place) = repeat[0], divmod(repeat[1], _PLACES_A_TABLE)
        earlier = f"{rows.table.place} {place}" if tables[number] is rows.table else tables[number].where(place)
        raise rows.table.error(
            rows.places[row],
            column,
            labels[column][row],
            f"is also the row id on {earlier}, in the same group {groups[row]!r}, so one row "
            "would replace the other. Give each row of a group its own id, or delete one.",
        )
