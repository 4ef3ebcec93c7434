"""The groups and posteriors that a caller names."""

import unicodedata
from collections.abc import Collection
from contextlib import suppress

from rvgal_model.errors import RvgalError


class NotPublished(RvgalError):
    """There is no such posterior, or none yet."""


def label(value: object) -> str:
    """A group, id or `by` value as it is read from data, where 7.0 is "7"."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip())
    from rvgal_tables.table import BadCell
    from rvgal_tables.values.labels import as_text  # loads Arrow, which `show` can do without

    with suppress(BadCell):
        return as_text(value)
    raise RvgalError(f"A group, id or `by` value is text or a number, not a {type(value).__name__}. Give one.")


def choose_by(model: str, by: object, values: Collection[str]) -> str:
    """Check that a posterior exists for this value of the `by` column."""
    if (wanted := label(by)) in values:
        return wanted
    values = sorted(values)
    if values == [""]:
        raise RvgalError(f"The model {model!r} has a single posterior. Leave out --by (by=).")
    listed = ", ".join(map(repr, values[:10])) + (", ..." if len(values) > 10 else "")
    if not values:
        raise NotPublished(f"The model {model!r} has no posterior yet. One appears with its first rows.")
    if not wanted:
        raise RvgalError(f"The model {model!r} has a posterior for each of: {listed}. Choose one with --by (by=).")
    raise NotPublished(f"The model {model!r} has no posterior for {wanted!r}. It has: {listed}.")
