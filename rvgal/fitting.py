"""Fitting a whole file."""

from typing import Any

import numpy as np

from rvgal.batching import group_names, join_chunks, take_rows
from rvgal.model import Model
from rvgal_model.errors import RvgalError
from rvgal_model.spec import ModelSpec
from rvgal_tables import Chunk, ReadOptions

TRACE_STEPS = 24
MOST_TRACED_ROWS = 100_000


def fit_file(data: Any, spec: ModelSpec, options: ReadOptions, device: str, trace: bool = False) -> Model:
    """Read a chunk at a time, in file order. With `trace`, settle on the way too, so that there is a trajectory."""
    model = Model(spec, device=device)
    chunks = model._read(data, options)
    if spec.method == "paper" and (whole := join_chunks(list(chunks))):  # it needs each group in one piece
        chunks = iter([whole])
    if trace:
        for number, chunk in enumerate(chunks):
            for part in _in_steps(spec, chunk) if number == 0 and chunk.columns.count <= MOST_TRACED_ROWS else [chunk]:
                model._absorb([part])
    else:
        model._absorb(chunks)
    if not any(tally.rows + tally.frozen_rows for tally in (shard.tally for shard in model._live.posteriors.shards)):
        raise RvgalError("No complete rows are left to fit. Check the columns named above for missing values.")
    return model


def _in_steps(spec: ModelSpec, chunk: Chunk) -> list[Chunk]:
    """Whole groups in order of appearance, in about equal steps."""
    if spec.window is not None or chunk.columns.count > spec.limits.kept_rows:
        return [chunk]  # which rows expire or freeze may depend on the steps, and a trace must not change the fit
    places: dict[str, int] = {}
    member = np.array([places.setdefault(name, len(places)) for name in group_names(spec, chunk)])
    step = member * TRACE_STEPS // len(places)
    return [take_rows(chunk, np.flatnonzero(step == each)) for each in np.unique(step)]
