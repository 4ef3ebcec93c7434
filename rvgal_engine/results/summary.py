"""A posterior as readers want it, and its history."""

import time
from itertools import islice

import numpy as np

from rvgal_engine.live_model import LiveModel
from rvgal_engine.posterior.importance import Refined, gaussian_evidence
from rvgal_engine.posterior.posteriors import Posteriors
from rvgal_engine.posterior.refinements import departures
from rvgal_engine.results import checks
from rvgal_engine.results.diagnostics import UNSETTLING_ERROR, Evidence, diagnose
from rvgal_engine.rows.freezing import frozen_error
from rvgal_kernels.tuning import BACKLOG_ERROR
from rvgal_model.parameters.draws import WeightedDraws
from rvgal_model.parameters.natural import describe, unconstrained_names
from rvgal_schemas.records.outputs import DETAILS, POSTERIOR, Details, Marginal, Point, Posterior, Refinement

MOST_POINTS = 120
POINT_GROWTH, POINT_MILLISECONDS = 1.05, 60_000


def now() -> int:
    return int(time.time() * 1000)


def summarise(model: LiveModel, index: int) -> Posterior:
    spec, posteriors = model.spec, model.posteriors
    checks.update_checks(model)
    gaussian, draws, refinements = posteriors.marginal(index), model.refinements.draws(index), model.refinements
    mean, covariance = draws.moments() if draws else gaussian
    parameters, wanted = _parameters(posteriors, index, draws), refinements.is_wanted(index)
    shares = posteriors.shares_of[index]
    own, frozen = posteriors.shares.table[shares], posteriors.total(index, "frozen_groups")
    groups, rows = frozen + posteriors.total(index, "groups"), posteriors.total(index, "rows", "frozen_rows")
    refining = wanted and refinements.carry_used(index) > 1
    condensing_error = float(np.sqrt(max(own["condensing_error"].sum(), 0) / max(rows, 1)))
    settled = spec.traits.keeps_rows and bool(posteriors.settled[index]) and not refining
    # Other workers' inner groups are not known here, so their number is estimated.
    sizes = [len(names) for names in islice(model.groups.inner_names.values(), 1000)] or [rows // max(2 * groups, 1)]
    counts = [
        groups,
        *([round(groups * sum(sizes) / len(sizes))] if spec.design.inner else []),
        *map(len, posteriors.levels),
    ]
    evidence = Evidence(
        spec,
        gaussian.mean,
        gaussian.covariance,
        parameters,
        level_counts={factor.name: count for factor, count in zip(spec.design.factors, counts, strict=True)},
        departures=departures(posteriors, index),
        refinable=refinements.is_possible(index),
        refined=posteriors.refined.get(index) if wanted else None,
        node_error=float(posteriors.anchors_of(index).node_error.numpy().max(initial=0)),
        effective_samples=own["effective_samples"].sum() / max(frozen, 1),
        settled=settled,
        stuck=posteriors.is_stuck(index),
        returned_groups=posteriors.total(index, "returned_groups"),
        evicted_rows=posteriors.total(index, "evicted_rows"),
        frozen_error=frozen_error(posteriors, index),
        condensed_rows=posteriors.total(index, "condensed_rows"),
        condensing_error=condensing_error,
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
        settled=settled and condensing_error <= UNSETTLING_ERROR,
        parameters=parameters,
        diagnostics=diagnose(evidence, [*model.method.findings(evidence), *checks.findings(model, index)])
        if rows
        else [],
        names=unconstrained_names(spec),
        mean=mean.tolist(),
        covariance=covariance.ravel().tolist(),
        details=Details(
            format=DETAILS.format,
            condensed_rows=evidence.condensed_rows,
            condensing_error=evidence.condensing_error,
            log_marginal_likelihood=log_marginal_likelihood(model, index),
            refinement=_refinement(posteriors.refined[index], draws) if draws else None,
        ),
    )


def digest(posteriors: Posteriors, index: int) -> str:
    return f"{posteriors.total(index, 'digest'):016x}"


def log_marginal_likelihood(model: LiveModel, index: int) -> float | None:
    """None while the terms do not describe the rows, and for terms that an earlier release stored."""
    posteriors, status = model.posteriors, model.posteriors.status[index]
    if not model.spec.traits.keeps_rows or max(status["error"], status["remote_error"]) > BACKLOG_ERROR:
        return None
    terms = posteriors.likelihood(np.array(posteriors.shares_of[index]), posteriors.estimates.state.mean[index, None])
    found = gaussian_evidence(model.spec, posteriors.structure, posteriors.marginal(index), *terms)
    if index in posteriors.refined and model.refinements.is_wanted(index):
        found += posteriors.refined[index].evidence_correction
    return round(found, 3) if np.isfinite(found) else None


def _refinement(refined: Refined, draws: WeightedDraws) -> Refinement:
    proposal, log_weights = draws.to_bytes()
    return Refinement(
        effective_draws=refined.effective_draws,
        pareto_shape=refined.pareto_shape,
        proposal=proposal,
        log_weights=log_weights,
    )


def _parameters(posteriors: Posteriors, index: int, draws: WeightedDraws | None) -> list[Marginal]:
    return [
        Marginal(name=row["name"], mean=row["mean"], sd=row["sd"], lower=row["q2.5"], upper=row["q97.5"])
        for row in (
            draws.describe(posteriors.spec) if draws else describe(posteriors.spec, *posteriors.marginal(index))
        )
    ]


def _point(model: LiveModel, index: int) -> Point:
    parameters = _parameters(model.posteriors, index, model.refinements.draws(index))
    mean, lower, upper = zip(*((each["mean"], each["lower"], each["upper"]) for each in parameters), strict=True)
    rows = model.posteriors.total(index, "rows", "frozen_rows")
    return Point(updated_at=now(), observations=rows, mean=list(mean), lower=list(lower), upper=list(upper))


def amend_history(points: list[Point], model: LiveModel, index: int) -> bool:
    """Replace a last point that was made before its rows were refined. Returns whether there was one."""
    rows = model.posteriors.total(index, "rows", "frozen_rows")
    if points[-1]["observations"] != rows or model.refinements.carry_used(index):
        return False
    if (point := _point(model, index))["mean"] == points[-1]["mean"]:
        return False
    point["updated_at"] = points[-1]["updated_at"]
    points[-1] = point
    return True


def extend_history(points: list[Point], model: LiveModel, index: int, always: bool = False) -> bool:
    """Add a point if the rows have grown or shrunk enough, or time has passed. Returns whether the points changed."""
    if points and not always:
        rows, before = model.posteriors.total(index, "rows", "frozen_rows"), points[-1]["observations"]
        alike = before / POINT_GROWTH <= rows <= before * POINT_GROWTH
        if alike and now() - points[-1]["updated_at"] < POINT_MILLISECONDS:
            return amend_history(points, model, index)
    points.append(_point(model, index))
    if len(points) > MOST_POINTS:
        del points[1 : MOST_POINTS // 2 : 2]  # thin the older half
    return True
