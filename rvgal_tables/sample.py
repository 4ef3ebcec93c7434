"""Reading data for which there is only a formula, to make a model file from."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain, compress, tee
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rvgal_model.columns import Columns
from rvgal_model.derive import derive_model, formula_columns, refuse_reversed
from rvgal_model.design.response import marked_columns, whole_formula
from rvgal_model.errors import RvgalError
from rvgal_model.families import FAMILIES
from rvgal_model.formula.terms import parse_formula
from rvgal_model.outcomes import failure_first
from rvgal_model.settings import Settings, read_settings
from rvgal_model.spec import ModelSpec
from rvgal_tables.formats.files import Files, open_tables, paths_in, rereadable
from rvgal_tables.formats.header import Wanted
from rvgal_tables.kinds import declared_order, tell_kinds
from rvgal_tables.notes import Notes, describe_dropped
from rvgal_tables.options import DEFAULT_OPTIONS, DataWarning, ReadOptions
from rvgal_tables.rows import Roles, Rows, complete_rows, join
from rvgal_tables.table import Table
from rvgal_tables.values.labels import level_key

SAMPLE_ROWS = 200_000
MAX_LEVELS = 1_000
_PACKED = re.compile(r"\.(gz|bz2|xz|zst|lz4)$", re.IGNORECASE)


class Sample(NamedTuple):
    columns: Columns
    settings: dict[str, Any]  # the given ones, with what the data declare added under `levels` and `read`


def model_from_data(
    data: Any,
    formula: str,
    family: str,
    options: ReadOptions = DEFAULT_OPTIONS,
    *,
    warn_of_dropped: bool = False,
    **settings: Any,
) -> ModelSpec:
    """`settings` are those of a model file; None means unset. To read "-" again afterwards, use `rereadable`."""
    settings = {name: value for name, value in settings.items() if value is not None}
    for path in [data.name] if type(data) is Files else paths_in(data)[:1]:
        if stem := re.sub(r"[^\w.-]+", "-", Path(_PACKED.sub("", os.fspath(path))).stem, flags=re.ASCII):
            settings.setdefault("name", stem[:100].strip(".-") or "model")
    with rereadable(data) as source:
        if "pi" in formula_columns(formula).numeric and not _has_column(source, "pi", formula, options):
            formula = re.sub(r"(`[^`]*`)|(?<![\w.])pi(?![\w.(])", lambda match: match[1] or "pi()", formula)
        sample = read_sample(source, formula, family, options, warn_of_dropped=warn_of_dropped, **settings)
    return derive_model(formula, family, sample.columns, **sample.settings)


def _has_column(data: Any, name: str, formula: str, options: ReadOptions) -> bool:
    wanted = Wanted(formula_columns(formula).response, optional=(name,))
    block = next(next(open_tables(data, wanted, options, Notes(silent=True))).blocks(), None)
    return block is not None and any(cell is not None for cell in block.cells.get(name, ())[:100])


def read_sample(
    data: Any,
    formula: str,
    family: str,
    options: ReadOptions = DEFAULT_OPTIONS,
    *,
    warn_of_dropped: bool = False,
    **settings: Any,
) -> Sample:
    """Complete rows from all over the data, among them every level of every categorical column."""
    given = read_settings({**settings, "formula": formula, "family": family})
    used, marked = formula_columns(whole_formula(given)), marked_columns(given)
    named = dict.fromkeys((*used.all, *filter(None, (given.by, given.row_id, given.time))))
    names = tuple(name for name in named if name not in marked)
    options, notes = options.over(given.read), Notes()
    options.check_columns(names, used.response)
    with rereadable(data) as source:
        tables = open_tables(source, Wanted(names), options, notes)
        table = next(tables)
        for_kinds, for_rows = tee(chain([table], tables))
        roles, orders = _infer_roles(table, for_kinds, given, options)
        del for_kinds  # or it would hold on to every table
        sample, counts = _draw(complete_rows(_agreeing(for_rows, roles, formula), roles, options), list(orders))
    for name, labelled in table.value_labels.items():
        if (
            name in orders
            and name in table.categories
            and set(map(level_key, counts[name])) & (labelled.keys() - labelled.values())
        ):
            raise _labelled_in_some(table, name)
    if not sample.count:
        raise RvgalError(f"{table.name} has no complete rows. {describe_dropped(notes.dropped)}".strip())
    if notes.dropped and warn_of_dropped:
        warnings.warn(describe_dropped(notes.dropped), DataWarning, stacklevel=2)
    if any("," in label for name in roles.ids for label in sample.labels[name][:100]):  # perhaps decimal commas
        pointed = {name: [label.replace(",", ".") for label in sample.labels[name]] for name in roles.ids}
        refuse_reversed(formula, Columns(sample.count, sample.numbers, {**sample.labels, **pointed}))
    labels = {**sample.labels, **{name: _one_spelling(name, sample.labels[name], counts[name]) for name in orders}}

    levels = {
        name: _in_order(seen, order, name in roles.binary)
        for name, order in orders.items()
        if order is not None and len(seen := set(labels[name])) > 1
    }
    for name in levels.keys() & set(roles.binary):
        if len(levels[name]) == 2 and (plain := failure_first(levels[name])) != levels[name]:
            message = f"The categories of {name!r} end with {plain[0]!r}, so that is modelled, and not {plain[1]!r}."
            warnings.warn(f"{message} Reorder them, or give [levels].", DataWarning, stacklevel=2)
    read = given.given().get("read", {}) | options.lasting()
    if dates := notes.date_columns | given.read.date_columns:
        read["date_columns"] = dates
    found = {"levels": levels | given.levels, **({"read": read} if read else {})}
    return Sample(Columns(sample.count, sample.numbers, labels), settings | found)


def _agreeing(tables: Iterable[Table], roles: Roles, formula: str) -> Iterator[Table]:
    """The first file decides each column's kind, so a later one's labels would be lost."""
    numbers = set(roles.numbers) & set(formula_columns(formula).either)
    for index, table in enumerate(tables):
        for name in numbers & table.value_labels.keys() & table.categories.keys() if index else ():
            raise _labelled_in_some(table, name)
        yield table


def _labelled_in_some(table: Table, name: str) -> RvgalError:
    return RvgalError(
        f"Column {name!r} has value labels in {table.name}, and bare codes in another file. Export them alike, or "
        "list the codes under [levels] in a model file."
    )


def _infer_roles(
    first: Table, tables: Iterable[Table], given: Settings, options: ReadOptions
) -> tuple[Roles, dict[str, list[str] | None]]:
    """The roles, and each categorical column that the settings give no levels, with the order that the data give."""
    used, support, marked = formula_columns(whole_formula(given)), FAMILIES[given.family].support, marked_columns(given)
    binary = used.response if support == "binary" and len(used.response) == 1 else ()
    factors = (*used.categorical, *(used.response[:1] if support == "ordered" else ()))
    binary = () if parse_formula(given.formula).response.is_test else binary
    is_duration = isinstance(given.window, str)
    timed = [given.time] if given.time else []
    open_kinds = [name for name in (*used.either, *binary) if name not in (*given.levels, *given.read.date_columns)]
    # A window that is a plain number is in the time column's own units.
    dated = [
        name for name in (*used.either, *used.numeric, *timed) if name not in timed or is_duration or not given.window
    ]
    kinds = tell_kinds(tables, open_kinds, binary, [name for name in dated if name not in marked], options)
    orders = {name: declared_order(first, name) for name in factors if name not in given.levels}
    for name in orders.keys() & used.response:
        if (order := orders[name]) is not None and order == sorted(order):
            orders[name] = None  # categories are alphabetical by default, which says nothing of an ordinal response
    orders |= kinds.categorical
    categorical = [*factors, *orders, *(name for name in (*used.either, *binary) if name in given.levels)]
    numbers = [name for name in (*used.response, *used.either) if name not in categorical]
    roles = Roles(
        numbers=tuple(dict.fromkeys((*numbers, *used.numeric, *timed))),
        levels={name: given.levels.get(name, ()) for name in categorical},
        ids=(*used.grouping, *filter(None, (given.by, given.row_id))),
        binary=binary,
        time=given.time if is_duration else None,
        dates=(*kinds.digit_dates, *given.read.date_columns),
        groups=(*used.grouping, *filter(None, [given.by])),
        response=used.response,
        marked=marked,
        sides=given.censored,
    )
    return roles, orders


def _in_order(seen: Collection[str], declared: Sequence[str], is_response: bool) -> list[str]:
    """Levels that never occur are left out, as in lme4. Any without a declared place go by their leading number."""
    places = {level_key(level): place for place, level in reversed(list(enumerate(declared)))}

    def rank(level: str) -> tuple[float, float, bool, str]:
        number = re.match(r"[<>=≤≥ ]*(-?\d+(\.\d+)?)", level)
        return places.get(level_key(level), np.inf), float(number[1]) if number else np.inf, level[0] not in "<≤", level

    levels = sorted(seen, key=rank)
    return failure_first(levels, declared=bool(declared)) if is_response and len(levels) == 2 else levels


def _draw(blocks: Iterable[Rows], categorical: Sequence[str]) -> tuple[Columns, dict[str, Counter[str]]]:
    """Keep the rows with the lowest random tickets. The first row of each level gets one that cannot lose."""
    random = np.random.default_rng(0)
    sample, tickets = Columns(0, {}, {}), np.empty(0)
    counts: dict[str, Counter[str]] = {name: Counter() for name in categorical}
    for rows in blocks:
        drawn = random.random(rows.columns.count)
        for name, seen in counts.items():
            labels = rows.columns.labels[name]
            new = set(labels) - seen.keys()
            seen.update(labels)
            if len(seen) > MAX_LEVELS:
                raise RvgalError(
                    f"{rows.table.name}: column {name!r} has over {MAX_LEVELS:,} different values, too many for a "
                    f"categorical predictor. If it identifies groups, it goes after the bar: (1 | {name})."
                )
            drawn[[labels.index(label) for label in new]] = -1
        sample = join([sample, rows.columns]) if sample.count else rows.columns
        tickets = np.concatenate([tickets, drawn])
        if sample.count > SAMPLE_ROWS:
            kept = tickets <= np.partition(tickets, SAMPLE_ROWS - 1)[SAMPLE_ROWS - 1]
            numbers = {name: values[kept] for name, values in sample.numbers.items()}
            texts = {name: list(compress(values, kept.tolist())) for name, values in sample.labels.items()}
            sample, tickets = Columns(int(kept.sum()), numbers, texts), tickets[kept]
    return sample, counts


def _one_spelling(name: str, labels: Sequence[str], counts: Mapping[str, int]) -> Sequence[str]:
    commonest: dict[str, str] = {}
    spelling = {
        label: commonest.setdefault(level_key(label), label) for label in sorted(counts, key=lambda each: -counts[each])
    }
    merged = [f"{label!r} as {level!r}" for label, level in spelling.items() if label != level]
    if not merged:
        return labels
    message = f"In column {name!r}, read {', '.join(merged[:5])}. If they differ, list each under [levels]."
    warnings.warn(message, DataWarning, stacklevel=3)
    return [spelling[label] for label in labels]
