"""A posterior as readers want it, and its history."""

import time
from itertools import islice

import numpy as np

from rvgal_engine.posterior.posteriors import Posteriors
from rvgal_engine.results.diagnostics import Evidence, diagnose
from rvgal_engine.rows.freezing import frozen_error
from rvgal_model.columns import Floats
from rvgal_model.parameters.natural import describe, unconstrained_names
from rvgal_schemas.records.checkpoints import FORMAT
from rvgal_schemas.records.outputs import Marginal, Point, Posterior

MOST_POINTS = 120
POINT_GROWTH, POINT_MILLISECONDS = 1.05, 60_000


def now() -> int:
    return int(time.time() * 1000)


def marginal(posteriors: Posteriors, index: int) -> tuple[Floats, Floats]:
    """The mean and covariance of the model's parameters, without the crossed effects."""
    posteriors.refresh()
    structure = posteriors.estimator.structure
    mean, covariance = (part.numpy() for part in posteriors.estimator.joint_posterior(index))
    keep = np.r_[: structure.core_size, structure.size : len(mean)]
    return mean[keep], covariance[keep][:, keep]


def observation_count(posteriors: Posteriors, index: int) -> int:
    return sum(tally.rows + tally.frozen_rows for tally in posteriors.tallies(index))


def summarise(posteriors: Posteriors, index: int) -> Posterior:
    spec, estimator = posteriors.spec, posteriors.estimator
    mean, covariance = marginal(posteriors, index)
    parameters = _parameters(posteriors, mean, covariance)
    tallies, shards = posteriors.tallies(index), posteriors.shards_of[index]
    frozen = sum(tally.frozen_groups for tally in tallies)
    groups, rows = frozen + sum(tally.groups for tally in tallies), observation_count(posteriors, index)
    settled = spec.method != "paper" and bool(estimator.settled[index])

    local, skew, node_error = posteriors.local, np.zeros(len(mean)), 0.0
    for shard in shards:
        if posteriors.shards[shard].tally.rows:
            anchor, place = (estimator.anchor, index) if local[shard] else (estimator.remote_anchor, shard)
            own = anchor.skew.numpy()[place, : estimator.structure.core_size]
            skew[: len(own)] = np.maximum(skew[: len(own)], own)
            node_error = max(node_error, anchor.node_error.numpy()[place])
    # Other workers' inner groups are not known here, so their number is estimated.
    sizes = [len(names) for names in islice(posteriors.inner_names.values(), 1000)] or [rows // max(2 * groups, 1)]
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
        effective_samples=sum(tally.effective_samples for tally in tallies) / max(frozen, 1),
        settled=settled,
        stuck=is_stuck(posteriors, index),
        returned_groups=sum(tally.returned_groups for tally in tallies),
        evicted_rows=sum(tally.evicted_rows for tally in tallies),
        frozen_error=frozen_error(posteriors, index) if frozen else 0,
    )
    return Posterior(
        format=FORMAT,
        model=spec.name,
        by=posteriors.shards[shards[0]].by,
        fingerprint=spec.fingerprint,
        method=spec.method,
        updated_at=now(),
        groups=groups,
        observations=rows,
        frozen_groups=frozen,
        digest=digest(posteriors, index),
        settled=settled,
        parameters=parameters,
        diagnostics=diagnose(evidence) if rows else [],
        names=unconstrained_names(spec),
        mean=mean.tolist(),
        covariance=covariance.ravel().tolist(),
    )


def digest(posteriors: Posteriors, index: int) -> str:
    return f"{sum(tally.digest for tally in posteriors.tallies(index)) % 2**64:016x}"


def is_stuck(posteriors: Posteriors, index: int) -> bool:
    remote = (posteriors.shards[shard] for shard in posteriors.shards_of[index] if not posteriors.local[shard])
    return bool(posteriors.estimator.stuck[index]) or any(shard.stuck for shard in remote)


def _parameters(posteriors: Posteriors, mean: Floats, covariance: Floats) -> list[Marginal]:
    return [
        Marginal(name=row["name"], mean=row["mean"], sd=row["sd"], lower=row["q2.5"], upper=row["q97.5"])
        for row in describe(posteriors.spec, mean, covariance)
    ]


def extend_history(points: list[Point], posteriors: Posteriors, index: int, always: bool = False) -> bool:
    """Add a point if the rows have grown or shrunk enough, or time has passed. Returns whether one was added."""
    rows, moment = observation_count(posteriors, index), now()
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
