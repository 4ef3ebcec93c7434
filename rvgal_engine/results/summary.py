"""A posterior as readers want it."""

import time
from functools import partial
from itertools import islice

import numpy as np

from rvgal_engine.live_model import LiveModel
from rvgal_engine.posterior.importance import Refined, gaussian_evidence
from rvgal_engine.posterior.posteriors import Posteriors
from rvgal_engine.results import checks
from rvgal_engine.results.diagnostics import Evidence, diagnose
from rvgal_engine.rows.freezing import frozen_error
from rvgal_kernels.tuning import BACKLOG_ERROR, UNSETTLING_ERROR
from rvgal_model.parameters.draws import WeightedDraws
from rvgal_model.parameters.natural import describe, unconstrained_names
from rvgal_schemas.records.outputs import DETAILS, POSTERIOR, Details, Marginal, Posterior, Refinement


def now() -> int:
    return int(time.time() * 1000)


def summarise(model: LiveModel, index: int) -> Posterior:
    spec, posteriors = model.spec, model.posteriors
    checks.update_checks(model)
    draws = model.refinements.draws(index)
    evidence = _evidence(model, index, marginals(posteriors, index, draws))
    mean, covariance = draws.moments() if draws else evidence.gaussian
    rows = posteriors.total(index, "rows", "frozen_rows")
    findings = [*model.method.findings(evidence), *checks.findings(model, index)]
    return Posterior(
        format=POSTERIOR.format,
        model=spec.name,
        by=posteriors.by_values[index],
        fingerprint=spec.fingerprint,
        method=spec.method,
        updated_at=now(),
        groups=posteriors.total(index, "groups", "frozen_groups"),
        observations=rows,
        frozen_groups=posteriors.total(index, "frozen_groups"),
        digest=digest(posteriors, index),
        settled=evidence.settled and evidence.condensing_error <= UNSETTLING_ERROR,
        parameters=evidence.parameters,
        diagnostics=diagnose(evidence, findings) if rows else [],
        names=unconstrained_names(spec),
        mean=mean.tolist(),
        covariance=covariance.ravel().tolist(),
        details=Details(
            format=DETAILS.format,
            condensed_rows=evidence.condensed_rows,
            condensing_error=evidence.condensing_error,
            log_marginal_likelihood=_log_marginal_likelihood(posteriors, index, evidence),
            refinement=_refinement(posteriors.refined[index], draws) if draws else None,
        ),
    )


def _evidence(model: LiveModel, index: int, parameters: list[Marginal]) -> Evidence:
    posteriors, refinements = model.posteriors, model.refinements
    own, total = posteriors.shares.table[posteriors.shares_of[index]], partial(posteriors.total, index)
    wanted, rows = refinements.is_wanted(index), total("rows", "frozen_rows")
    refining = wanted and refinements.carry_used(index) > 1
    return Evidence(
        model.spec,
        posteriors.marginal(index),
        parameters,
        level_counts=_level_counts(model, total("groups", "frozen_groups"), rows),
        departures=refinements.departures(index),
        refinable=refinements.is_possible(index),
        refined=posteriors.refined.get(index) if wanted else None,
        node_error=float(posteriors.worst(index, "node_error")),
        effective_samples=own["effective_samples"].sum() / max(total("frozen_groups"), 1),
        settled=model.spec.traits.keeps_rows and bool(posteriors.settled[index]) and not refining,
        stuck=posteriors.is_stuck(index),
        returned_groups=total("returned_groups"),
        evicted_rows=total("evicted_rows"),
        frozen_error=frozen_error(posteriors, index),
        condensed_rows=total("condensed_rows"),
        condensing_error=posteriors.condensing_error(index),
        forgotten_ids=total("forgotten_ids"),
    )


def _level_counts(model: LiveModel, groups: int, rows: int) -> dict[str, int]:
    """Other workers' inner groups are not known here, so their number is estimated."""
    design, counts = model.spec.design, [groups]
    if design.inner:
        sizes = [len(names) for names in islice(model.groups.inner_names.values(), 1000)]
        counts.append(round(groups * (sum(sizes) / len(sizes) if sizes else rows // max(2 * groups, 1))))
    counts += map(len, model.posteriors.levels)
    return {factor.name: count for factor, count in zip(design.factors, counts, strict=True)}


def digest(posteriors: Posteriors, index: int) -> str:
    return f"{posteriors.total(index, 'digest'):016x}"


def _log_marginal_likelihood(posteriors: Posteriors, index: int, evidence: Evidence) -> float | None:
    """None while the terms do not describe the rows, and for terms that an earlier release stored."""
    status, centre = posteriors.status[index], posteriors.estimates.state.mean[index, None]
    if not evidence.spec.traits.keeps_rows or max(status["error"], status["remote_error"]) > BACKLOG_ERROR:
        return None
    shares = np.array(posteriors.shares_of[index])
    terms = posteriors.likelihood(shares, centre) if posteriors.structure.crossed else None
    value = posteriors.log_likelihood(shares, centre)
    found = gaussian_evidence(evidence.spec, posteriors.structure, evidence.gaussian, terms, value)
    found += evidence.refined.evidence_correction if evidence.refined else 0
    return round(found, 3) if np.isfinite(found) else None


def _refinement(refined: Refined, draws: WeightedDraws) -> Refinement:
    proposal, log_weights = draws.to_bytes()
    return Refinement(
        effective_draws=refined.effective_draws,
        pareto_shape=refined.pareto_shape,
        proposal=proposal,
        log_weights=log_weights,
    )


def marginals(posteriors: Posteriors, index: int, draws: WeightedDraws | None) -> list[Marginal]:
    return [
        Marginal(name=row["name"], mean=row["mean"], sd=row["sd"], lower=row["q2.5"], upper=row["q97.5"])
        for row in (
            draws.describe(posteriors.spec) if draws else describe(posteriors.spec, *posteriors.marginal(index))
        )
    ]
