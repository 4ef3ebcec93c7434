"""A posterior as readers want it, and its history."""

import time
from itertools import islice

import numpy as np

from rvgal_engine.live_model import LiveModel
from rvgal_engine.posterior.posteriors import Posteriors
from rvgal_engine.results import checks
from rvgal_engine.results.diagnostics import Evidence, diagnose
from rvgal_engine.rows.freezing import frozen_error
from rvgal_model.columns import Floats
from rvgal_model.parameters.natural import describe, unconstrained_names
from rvgal_schemas.records.outputs import DETAILS, POSTERIOR, Details, Marginal, Point, Posterior

MOST_POINTS = 120
POINT_GROWTH, POINT_MILLISECONDS = 1.05, 60_000


def now() -> int:
    return int(time.time() * 1000)


def marginal(posteriors: Posteriors, index: int) -> tuple[Floats, Floats]:
    """The mean and covariance of the model's parameters, without the crossed effects."""
    posteriors.refresh()
    structure, estimates = posteriors.structure, posteriors.estimates
    mean, covariance = estimates.mean.numpy()[index], estimates.covariance.numpy()[index]
    keep = np.r_[: structure.core_size, structure.size : len(mean)]
    return mean[keep], covariance[keep][:, keep]


def summarise(model: LiveModel, index: int) -> Posterior:
    spec, posteriors = model.spec, model.posteriors
    checks.update_checks(model)
    mean, covariance = marginal(posteriors, index)
    parameters = _parameters(posteriors, mean, covariance)
    shares = posteriors.shares_of[index]
    own, frozen = posteriors.shares.table[shares], posteriors.total(index, "frozen_groups")
    groups, rows = frozen + posteriors.total(index, "groups"), posteriors.total(index, "rows", "frozen_rows")
    settled = spec.traits.keeps_rows and bool(posteriors.settled[index])
    skew, node_error, size = np.zeros(len(mean)), 0.0, posteriors.structure.core_size
    for share, entry in zip(shares, own, strict=True):
        if entry["rows"]:
            anchors, place = (posteriors.anchors, index) if entry["local"] else (posteriors.shares.anchors, share)
            skew[:size] = np.maximum(skew[:size], anchors.skew.numpy()[place, :size])
            node_error = max(node_error, anchors.node_error.numpy()[place])
    # Other workers' inner groups are not known here, so their number is estimated.
    sizes = [len(names) for names in islice(model.groups.inner_names.values(), 1000)] or [rows // max(2 * groups, 1)]
    counts = [
        groups,
        *([round(groups * sum(sizes) / len(sizes))] if spec.design.inner else []),
        *map(len, posteriors.levels),
    ]
    evidence = Evidence(
        spec,
        mean,
        covariance,
        parameters,
        level_counts={factor.name: count for factor, count in zip(spec.design.factors, counts, strict=True)},
        skew=skew,
        node_error=node_error,
        effective_samples=own["effective_samples"].sum() / max(frozen, 1),
        settled=settled,
        stuck=is_stuck(posteriors, index),
        returned_groups=posteriors.total(index, "returned_groups"),
        evicted_rows=posteriors.total(index, "evicted_rows"),
        frozen_error=frozen_error(posteriors, index),
        condensed_rows=posteriors.total(index, "condensed_rows"),
        condensing_error=float(np.sqrt(max(own["condensing_error"].sum(), 0) / max(rows, 1))),
        forgotten_ids=posteriors.total(index, "forgotten_ids"),
    )
    return Posterior(
        format=POSTERIOR.format,
        model=spec.name,
        by=posteriors.by_values[index],
        fingerprint=spec.fingerprint,
        method=spec.method,
        updated_at=now(),
        groups=groups,
        observations=rows,
        frozen_groups=frozen,
        digest=digest(posteriors, index),
        settled=settled,
        parameters=parameters,
        diagnostics=diagnose(evidence, [*model.method.findings(evidence), *checks.findings(model, index)])
        if rows
        else [],
        names=unconstrained_names(spec),
        mean=mean.tolist(),
        covariance=covariance.ravel().tolist(),
        details=Details(
            format=DETAILS.format, condensed_rows=evidence.condensed_rows, condensing_error=evidence.condensing_error
        ),
    )


def digest(posteriors: Posteriors, index: int) -> str:
    return f"{posteriors.total(index, 'digest'):016x}"


def is_stuck(posteriors: Posteriors, index: int) -> bool:
    own = posteriors.shares.table[posteriors.shares_of[index]]
    return bool(posteriors.stuck[index] or (own["stuck"] & ~own["local"]).any())


def _parameters(posteriors: Posteriors, mean: Floats, covariance: Floats) -> list[Marginal]:
    return [
        Marginal(name=row["name"], mean=row["mean"], sd=row["sd"], lower=row["q2.5"], upper=row["q97.5"])
        for row in describe(posteriors.spec, mean, covariance)
    ]


def extend_history(points: list[Point], posteriors: Posteriors, index: int, always: bool = False) -> bool:
    """Add a point if the rows have grown or shrunk enough, or time has passed. Returns whether one was added."""
    rows, moment = posteriors.total(index, "rows", "frozen_rows"), now()
    if points and not always:
        before = points[-1]["observations"]
        alike = before / POINT_GROWTH <= rows <= before * POINT_GROWTH
        if alike and moment - points[-1]["updated_at"] < POINT_MILLISECONDS:
            return False
    parameters = _parameters(posteriors, *marginal(posteriors, index))
    mean, lower, upper = zip(*((each["mean"], each["lower"], each["upper"]) for each in parameters), strict=True)
    points.append(Point(updated_at=moment, observations=rows, mean=list(mean), lower=list(lower), upper=list(upper)))
    if len(points) > MOST_POINTS:
        del points[1 : MOST_POINTS // 2 : 2]  # thin the older half
    return True
