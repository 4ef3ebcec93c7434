"""Rules that refuse a well-formed record because of what the model already holds."""

import time
from collections.abc import Iterator

import numpy as np

from rvgal_engine.posterior.posteriors import Posteriors
from rvgal_engine.rows.batch import Batch, Flags, Rejection, hash_all, split_name
from rvgal_engine.rows.ledger import Ledger, record_hashes
from rvgal_model.design.matrix import ONE

FURTHEST_FUTURE_SECONDS = 10 * 365 * 86400
# No probability or rate survives exp() of a predictor this large.
IMPOSSIBLE_PREDICTOR = 700.0

Refusal = tuple[Flags, Rejection]


def refusals(batch: Batch, posteriors: Posteriors, ledger: Ledger) -> Iterator[Refusal]:
    """Rules that look at each record alone."""
    spec = posteriors.spec
    if spec.method == "paper":
        message = "Method paper keeps no rows, so it cannot withdraw any. Use method adaptive."
        yield batch.count == 0, Rejection("frozen", message)
    if ledger:
        message = (
            "This record was counted and then frozen, so it can no longer be corrected or withdrawn. If it is a "
            "plain resend nothing is lost. To change it, produce the data again under a new model name."
        )
        yield (
            ledger.holds(record_hashes(hash_all(batch.names), batch.ids)) & ~batch.clears,
            Rejection("frozen", message),
        )
    if spec.window_is_duration and spec.design.time is not None:
        message = f"The column {spec.time!r} is more than ten years ahead. Give dates, or seconds since 1970."
        ahead = batch.rows[:, spec.design.time] > time.time() + FURTHEST_FUTURE_SECONDS
        yield _any_row(batch, ahead), Rejection("future", message)
    if spec.family != "gaussian" and spec.method != "paper":
        yield from _overflows(batch, posteriors)


def _any_row(batch: Batch, rows: Flags) -> Flags:
    found = np.zeros(len(batch), bool)
    if rows.any():
        found[batch.record_of_row[rows]] = True
    return found


def _overflows(batch: Batch, posteriors: Posteriors) -> Iterator[Refusal]:
    """Rows whose predictor is beyond floating point however the posterior's uncertainty falls."""
    design, estimator = posteriors.spec.design, posteriors.estimator
    size = len(design.fixed)
    if not (size and len(batch.rows) and len(estimator.estimate)):
        return
    mean = estimator.estimate.mean[:, :size].numpy()
    largest = max(batch.rows.max(), -batch.rows.min()) + 1
    if np.abs(mean).sum(1).max() * largest < IMPOSSIBLE_PREDICTOR:
        return
    posterior = np.repeat([posteriors.index.get(split_name(name)[0], -1) for name in batch.names], batch.count)
    x = np.where(np.array(design.fixed) == ONE, 1.0, batch.rows[:, design.fixed])
    reach = np.abs((x * mean[posterior]).sum(1))
    informed = (estimator.status.trusted & ~estimator.status.stale).numpy()
    owner = batch.record_of_row
    for row in np.flatnonzero((reach > IMPOSSIBLE_PREDICTOR) & (posterior >= 0) & informed[posterior]):
        sd = np.linalg.norm(x[row] @ estimator.estimate.root[posterior[row], :size].numpy())
        if reach[row] - 5 * sd > IMPOSSIBLE_PREDICTOR:
            name = design.fixed_names[int(np.abs(x[row] * mean[posterior[row]]).argmax())]
            message = f"The value of {name!r} puts the linear predictor beyond floating point. Check it and its units."
            yield np.arange(len(batch)) == owner[row], Rejection("numerics", message)


def beyond_posterior_limit(batch: Batch, posteriors: Posteriors) -> Refusal:
    spec, known = posteriors.spec, set(posteriors.index)
    refused = np.zeros(len(batch), bool)
    for position, name in enumerate(batch.names if spec.by else ()):
        if (by := split_name(name)[0]) not in known and batch.count[position]:
            if len(known) < spec.limits.posteriors:
                known.add(by)
            else:
                refused[position] = True
    message = f"The column {spec.by!r} has more than {spec.limits.posteriors:,} values. Raise limits.posteriors."
    return refused, Rejection("too_many_posteriors", message)


def beyond_level_limit(batch: Batch, posteriors: Posteriors) -> Refusal:
    spec, refused = posteriors.spec, np.zeros(len(batch), bool)
    crossed = spec.design.crossed

    def with_rows(known: list[set[float]], rows: np.ndarray) -> list[set[float]]:
        return [codes | set(rows[:, factor.code].tolist()) for factor, codes in zip(crossed, known, strict=True)]

    def effects(known: list[set[float]]) -> int:
        return sum(len(factor.terms) * len(codes) for factor, codes in zip(crossed, known, strict=True))

    known = [set(levels) for levels in posteriors.levels]
    if effects(with_rows(known, batch.rows)) > spec.limits.levels:
        for position, rows in enumerate(np.split(batch.rows, batch.count.cumsum()[:-1])):
            grown = with_rows(known, rows)
            refused[position] = effects(grown) > max(spec.limits.levels, effects(known))
            known = known if refused[position] else grown
    message = (
        f"The crossed factor {' and '.join(repr(factor.name) for factor in crossed)} would have more than "
        f"{spec.limits.levels} effects (limits.levels). Each is carried in a dense covariance matrix, and only the "
        f"unit, now {spec.design.unit.name!r}, may grow without bound. Name the factor with most levels as `unit` "
        "in the model file, or merge levels."
    )
    return refused, Rejection("too_many_levels", message)


def group_too_large(limit: int) -> Rejection:
    return Rejection(
        "group_too_large", f"The group would pass {limit:,} rows. Set a window, or raise limits.group_rows."
    )
