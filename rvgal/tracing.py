"""A file's rows in steps, to show how the posterior moves as groups are added."""

from collections.abc import Iterable, Iterator

import numpy as np

from rvgal.batching import group_names, take_rows
from rvgal_model.spec import ModelSpec
from rvgal_tables import Chunk

TRACE_STEPS = 24
ENOUGH_ROWS = 50_000


def noting_first(chunks: Iterable[Chunk], first: list[Chunk]) -> Iterator[Chunk]:
    """Pass the chunks on, and add to `first` those that a trace will use."""
    rows = 0
    for chunk in chunks:
        if rows < ENOUGH_ROWS:
            first.append(chunk)
        rows += chunk.columns.count
        yield chunk


def in_steps(spec: ModelSpec, chunk: Chunk) -> list[Chunk]:
    """Whole groups in order of appearance, in about equal steps. Under a window, rows in the order of the file."""
    if spec.window is not None:
        step = np.arange(chunk.columns.count) * TRACE_STEPS // chunk.columns.count
    else:
        places: dict[str, int] = {}
        member = np.array([places.setdefault(name, len(places)) for name in group_names(spec, chunk)])
        step = member * TRACE_STEPS // len(places)
    return [take_rows(chunk, np.flatnonzero(step == each)) for each in np.unique(step)]
