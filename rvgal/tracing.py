"""A file's rows in steps, to show how the posterior moves as groups are added."""

import numpy as np

from rvgal.batching import group_names, take_rows
from rvgal_model.spec import ModelSpec
from rvgal_tables import Chunk

TRACE_STEPS = 24


def in_steps(spec: ModelSpec, chunk: Chunk) -> list[Chunk]:
    """Whole groups in order of appearance, in about equal steps. Under a window, rows in the order of the file."""
    if spec.window is not None:
        step = np.arange(chunk.columns.count) * TRACE_STEPS // chunk.columns.count
    else:
        places: dict[str, int] = {}
        member = np.array([places.setdefault(name, len(places)) for name in group_names(spec, chunk)])
        step = member * TRACE_STEPS // len(places)
    return [take_rows(chunk, np.flatnonzero(step == each)) for each in np.unique(step)]
