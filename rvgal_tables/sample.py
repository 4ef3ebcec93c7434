"""Reading data for which there is only a formula, to make a model file from."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from rvgal_model.columns import Columns
from rvgal_model.derive import derive_model, formula_columns, refuse_reversed
from rvgal_model.errors import RvgalError
from rvgal_model.settings import Settings, read_settings
from rvgal_model.spec import ModelSpec
from rvgal_tables.formats.files import open_table, rereadable
from rvgal_tables.formats.header import Wanted
from rvgal_tables.options import DEFAULT_OPTIONS, DataWarning, ReadOptions
from rvgal_tables.rows import Roles, Rows, complete_rows, describe_dropped, join
from rvgal_tables.table import BadCell, Table, distinct, is_absent
from rvgal_tables.values import spellings
from rvgal_tables.values.labels import level_key

SAMPLE_ROWS = 200_000
MAX_LEVELS = 1_000
_ROWS_TO_TELL_KIND = 2_000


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
    if isinstance(data, str | os.PathLike) and (stem := re.sub(r"[^\w.-]+", "-", Path(data).stem, flags=re.ASCII)):
        settings.setdefault("name", stem[:100].strip(".-") or "model")
    sample = read_sample(data, formula, family, options, warn_of_dropped=warn_of_dropped, **settings)
    return derive_model(formula, family, sample, **settings)


def read_sample(
    data: Any,
    formula: str,
    family: str,
    options: ReadOptions = DEFAULT_OPTIONS,
    *,
    warn_of_dropped: bool = False,
    **settings: Any,
) -> Columns:
    """Complete rows from all over the data, among them every level of every categorical column."""
    given = read_settings({**settings, "formula": formula, "family": family})
    extra = filter(None, (given.by, given.row_id, given.time))
    names = tuple(dict.fromkeys((*formula_columns(formula).all, *extra)))
    with rereadable(data) as source:
        table = open_table(source, Wanted(names), options)
        roles = _infer_roles(table, given)
        open_levels = [name for name, declared in roles.levels.items() if not declared]
        sample, counts, dropped = _draw(complete_rows(table, roles, options), open_levels)
    if not sample.count:
        raise RvgalError(f"{table.name} has no complete rows. {describe_dropped(dropped)}".strip())
    if dropped and warn_of_dropped:
        warnings.warn(describe_dropped(dropped), DataWarning, stacklevel=2)
    if any("," in label for name in roles.ids for label in sample.labels[name][:100]):  # perhaps decimal commas
        pointed = {name: [label.replace(",", ".") for label in sample.labels[name]] for name in roles.ids}
        refuse_reversed(formula, Columns(sample.count, sample.numbers, {**sample.labels, **pointed}))
    respelt = {name: _one_spelling(name, sample.labels[name], counts[name]) for name in open_levels}
    return Columns(sample.count, sample.numbers, {**sample.labels, **respelt})


def _infer_roles(table: Table, given: Settings) -> Roles:
    used = formula_columns(given.formula)
    binary = used.response if given.family in ("bernoulli", "binomial") and len(used.response) == 1 else ()
    open_kinds = [name for name in (*used.either, *binary) if name not in given.levels]
    categorical = [*used.categorical, *_text_columns(table, open_kinds, binary)]
    categorical += [name for name in (*used.either, *binary) if name in given.levels]
    numbers = [name for name in (*used.response, *used.either) if name not in categorical]
    return Roles(
        numbers=tuple(dict.fromkeys((*numbers, *used.numeric, *filter(None, [given.time])))),
        levels={name: given.levels.get(name, ()) for name in categorical},
        ids=(*used.grouping, *filter(None, (given.by, given.row_id))),
        binary=binary,
        time=given.time if isinstance(given.window, str) else None,
    )


def _text_columns(table: Table, names: Sequence[str], binary: Sequence[str]) -> list[str]:
    """Those whose first values are mostly words. A stray word among numbers is then an error, not a level."""
    is_text: dict[str, bool] = {}
    for block in table.blocks():
        for name in names:
            cells = block.cells[name]
            if isinstance(cells, np.ndarray):
                is_text.setdefault(name, False)
            for start in range(0, len(cells), _ROWS_TO_TELL_KIND):
                if name in is_text:
                    break
                values, codes = distinct(cells[start : start + _ROWS_TO_TELL_KIND])
                words = [_is_word(value, name in binary) for value in values]
                rows = Counter(words[code] for code in codes.tolist())
                if name in binary and rows[True]:  # two named outcomes, such as alive and dead, or F and M
                    outcomes = {
                        level_key(str(each)) for each, word in zip(values, words, strict=True) if word is not None
                    }
                    is_text[name] = len(outcomes) <= 2 and not outcomes & {"0", "1", "yes", "no"}
                elif rows[True] or rows[False]:
                    is_text[name] = rows[True] >= rows[False]
        if len(is_text) == len(set(names)):
            break
    return [name for name in names if is_text.get(name)]


def _is_word(value: object, binary: bool) -> bool | None:
    """None for a missing value."""
    if not isinstance(value, str):
        return None if is_absent(value) else False
    text = spellings.tidy(value)
    if text in spellings.MISSING:
        return None
    truths = (*spellings.TRUTH_WORDS, *spellings.TRUTH_LETTERS) if binary else ("true", "false")
    if text.casefold() in truths or spellings.decimal_marks(text):
        return False
    try:
        return spellings.parse_date(text, lambda: True) is None
    except BadCell:  # a date, though not one that can be read yet
        return False


def _draw(blocks: Iterable[Rows], categorical: Sequence[str]) -> tuple[Columns, dict[str, Counter[str]], Counter[str]]:
    """Keep the rows with the lowest random tickets. The first row of each level gets one that cannot lose."""
    random = np.random.default_rng(0)
    sample, tickets = Columns(0, {}, {}), np.empty(0)
    counts: dict[str, Counter[str]] = {name: Counter() for name in categorical}
    dropped: Counter[str] = Counter()
    for rows in blocks:
        dropped.update(rows.dropped)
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
    return sample, counts, dropped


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
