"""What a user should know before trusting a posterior, in words."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rvgal_engine.posterior.importance import Gaussian, Refined, prior_whitening
from rvgal_model.columns import Floats
from rvgal_model.design.matrix import Factor
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.outputs import Diagnostic, Marginal

PRIOR_FRACTION, UNINFORMED_FRACTION = 0.5, 0.97
# A conflict is a mean this many prior sds out. A small sd must also be pulled up by this many of the posterior's.
CONFLICT_SDS, CONFLICT_PULL = 3.0, 0.5
# These are set where a Gaussian begins to miss the exact answer: `benchmarks/accuracy diagnostics`.
FEW_GROUPS, GROUPS_PER_COVARIANCE_ENTRY, WRONG_DEPARTURE = 12, 3, 1.3
# How much further one end of an interval is from the mean than the other, as a part of its width.
LOPSIDED = 0.1
# Half the 5% point of the likelihood-ratio test of a zero variance, which lies on the boundary.
LEAST_FALL_TO_ZERO, CLEAR_OF_ZERO_SDS = 1.35, 3.0
HIGH_CORRELATION = 0.85
FROZEN_ERROR, CONDENSING_ERROR = 0.25, 0.1
NODE_ERROR = 0.05
ARITHMETIC = ("not_converged", "not_gaussian", "few_groups", "integration", "uncentred_slope")
"""The warnings that a figure may not be the model's exact posterior's."""


@dataclass(frozen=True)
class Evidence:
    """One posterior and how it was reached."""

    spec: ModelSpec
    gaussian: Gaussian
    parameters: list[Marginal]
    level_counts: dict[str, int]  # by factor name; an upper bound for an inner factor
    departures: Floats  # from a Gaussian, by parameter; 1 calls for refining
    refinable: bool
    refined: Refined | None
    node_error: float
    effective_samples: float
    settled: bool
    stuck: bool
    returned_groups: int
    evicted_rows: int
    frozen_error: float  # expected, in sds
    condensed_rows: int
    condensing_error: float  # likewise
    forgotten_ids: int


def diagnose(evidence: Evidence, of_method: Iterable[Diagnostic]) -> list[Diagnostic]:
    if evidence.stuck:  # the other checks would read meaning into figures that have none
        return [*of_method, *_bounded_state(evidence)]
    checks = (_prior_weight, _prior_conflict, _scales, _lopsided, _shape, _bounded_state)
    return [*of_method, *(finding for check in checks for finding in check(evidence))]


def warning(code: str, names: Iterable[str], message: str) -> Diagnostic:
    names = list(names)
    return Diagnostic(code=code, warning=True, parameters=names, message=message.replace("{}", ", ".join(names), 1))


def note(code: str, message: str, names: Iterable[str] = ()) -> Diagnostic:
    found = warning(code, names, message)
    found["warning"] = False
    return found


def _names(evidence: Evidence, flagged: np.ndarray) -> list[str]:
    return [evidence.parameters[index]["name"] for index in np.flatnonzero(flagged)]


def convergence(evidence: Evidence) -> Iterator[Diagnostic]:
    spec, error = evidence.spec, evidence.node_error
    if evidence.stuck:
        names = _names(evidence, evidence.departures > WRONG_DEPARTURE)
        message = (
            f"The updates did not converge, so do not trust these figures{', least of all {}' if names else ''}. "
            "Let `rvgal init` derive the priors, which also centres random slopes, or tighten the priors on their sds."
        )
        yield warning("not_converged", names, message)
    elif not evidence.settled:
        yield note(
            "unsettled", "Earlier groups are being revisited or the intervals refined, so figures may still move."
        )
    if spec.family == "gaussian" and spec.design.censoring is None:
        yield note("integration", "The random effects are integrated exactly.")
    elif error > NODE_ERROR:
        names = [parameter.natural for parameter in spec.parameters if parameter.kind == "log_scale"]
        message = f"Even the finest quadrature may be {error:.2g} sd out. Check {{}} against MCMC."
        yield warning("integration", names, message)
    elif spec.design.process:
        yield note("integration", "The process is integrated by expectation propagation, a close approximation.")
    elif evidence.settled:
        yield note("integration", f"Finer quadrature moves no mean by more than {max(error, 0.001):.1g} sd.")


def _prior_weight(evidence: Evidence) -> Iterator[Diagnostic]:
    """Look along every direction, since a duplicated column leaves only a difference unknown."""
    whitening, covariance = prior_whitening(evidence.spec), evidence.gaussian.covariance
    if np.trace(relative := whitening @ covariance @ whitening.T) < PRIOR_FRACTION:
        return
    fractions, axes = np.linalg.eigh(relative)
    part = np.linalg.solve(whitening, axes) ** 2 * fractions / covariance.diagonal()[:, None]
    uninformed = part[:, np.abs(fractions - 1) < 1 - UNINFORMED_FRACTION].sum(1) > 0.5
    if uninformed.any():
        together = ", or only about their sum" if uninformed.sum() > 1 else ""
        message = (
            f"The data say next to nothing about {{}}{together}: what you see is the prior. Look for "
            "a column that is constant, a copy of another, far from zero, or on a scale that the prior does not suit."
        )
        yield warning("not_identified", _names(evidence, uninformed), message)
    dominated = (part[:, fractions > PRIOR_FRACTION].sum(1) > 0.5) & ~uninformed
    fixed, message = _kinds(evidence) == "fixed", "The prior weighs more than the data for {}."
    if (dominated & fixed).any():
        yield warning("prior_dominates", _names(evidence, dominated), f"{message} Check that it says what you believe.")
    elif dominated.any():  # as is usual for a small sd, or with few groups
        yield note("prior_dominates", message, _names(evidence, dominated))


def _kinds(evidence: Evidence) -> np.ndarray:
    return np.array([parameter.kind for parameter in evidence.spec.parameters])


def _prior_conflict(evidence: Evidence) -> Iterator[Diagnostic]:
    spec = evidence.spec
    gap = evidence.gaussian.mean - spec.prior_mean
    if np.linalg.norm(prior_whitening(spec) @ gap) < CONFLICT_SDS:  # which bounds both measures below
        return
    # Each parameter alone, and given those after it: a centred intercept is narrow only given the slopes.
    alone = gap / np.sqrt(spec.prior_covariance.diagonal())
    given = np.linalg.solve(np.linalg.cholesky(spec.prior_covariance[::-1, ::-1]), gap[::-1])[::-1]
    pull = np.abs(evidence.gaussian.covariance @ np.linalg.solve(spec.prior_covariance, gap)) / np.sqrt(
        evidence.gaussian.covariance.diagonal()
    )
    # An sd that may be zero lies as low as its prior lets it, which `variance_near_zero` says.
    vague = np.array([each["mean"] < CLEAR_OF_ZERO_SDS * each["sd"] for each in evidence.parameters])
    harmless = (gap < 0) & np.isin(_kinds(evidence), ("log_scale", "log_sigma")) & (vague | (pull < CONFLICT_PULL))
    if (conflict := (np.maximum(np.abs(alone), np.abs(given)) > CONFLICT_SDS) & ~harmless).any():
        message = (
            "The data put {} more than three prior sds from the prior's mean, and the prior holds the answer back. "
            "Widen that prior unless you believe it; `rvgal init` writes priors in the data's units."
        )
        if spec.family in ("bernoulli", "binomial"):
            message += " A column that separates the responses perfectly also does this."
        yield warning("prior_conflict", _names(evidence, conflict), message)


def _sds(evidence: Evidence) -> Iterator[tuple[int, Factor, str]]:
    """Each random term, with the place of its sd."""
    places = {parameter.natural: index for index, parameter in enumerate(evidence.spec.parameters)}
    for factor in evidence.spec.design.factors:
        for term in factor.terms:
            yield places[f"sd({term}|{factor.name})"], factor, term


def _scales(evidence: Evidence) -> Iterator[Diagnostic]:
    """Notes, since a term that turns out small does no harm, and the intervals allow for it."""
    for index, factor, _ in _sds(evidence):
        found = evidence.parameters[index]
        # A slope's Cholesky diagonal is also small when the slope is large but follows the intercept.
        small = found["mean"] < CLEAR_OF_ZERO_SDS * found["sd"]
        if small and _fall_to_zero(evidence, index, evidence.level_counts[factor.name]) < LEAST_FALL_TO_ZERO:
            message = "The data cannot tell {} from zero, so the prior sets its lower end."
            yield note("variance_near_zero", message, [found["name"]])
    for kind, found in zip(_kinds(evidence), evidence.parameters, strict=True):
        if kind == "off_diagonal" and abs(found["mean"]) > HIGH_CORRELATION:
            message = "{} is close to 1 or -1. With an intercept, that is usual for a column that is far from zero."
            yield note("correlation_near_one", message, [found["name"]])


def _fall_to_zero(evidence: Evidence, index: int, levels: int) -> float:
    """How much the log-likelihood would fall if this scale were zero.

    Take it to be that of `levels` equally noisy measurements of the effects, with the slope and curvature that the
    posterior implies. `reliability` is the fraction of such a measurement's variance that is the effect's own.
    """
    spec, levels = evidence.spec, max(levels, 1)
    prior_variance = spec.prior_covariance[index, index]
    curvature = 1 / evidence.gaussian.covariance[index, index] - 1 / prior_variance
    slope = (evidence.gaussian.mean[index] - spec.prior_mean[index]) / prior_variance
    reliability = (np.sqrt(max(slope**2 + levels * (curvature / 2 + slope), 0)) - slope) / levels
    reliability = np.clip(reliability, 0, 0.999)
    return float(levels * np.log1p(-reliability) + (levels * reliability + slope) / (1 - reliability)) / 2


def _lopsided(evidence: Evidence) -> Iterator[Diagnostic]:
    """A likelihood that is flat on one side leaves that end of an interval to the prior."""
    kinds, far = _kinds(evidence), evidence.departures > WRONG_DEPARTURE
    if evidence.refined and evidence.refined.draws:
        ends = np.array([[each["lower"] - each["mean"], each["upper"] - each["mean"]] for each in evidence.parameters])
        far &= np.abs(ends.sum(1)) > LOPSIDED * (ends[:, 1] - ends[:, 0])
    else:  # wide variances skew a coefficient too, and only draws tell that from a flat likelihood
        far &= (kinds != "fixed") | (evidence.departures > 2 * WRONG_DEPARTURE)
    if (separating := far & (kinds == "fixed")).any() and evidence.spec.link != "identity":
        message = (
            "The data bound {} far better on one side, so the prior decides much of the other. The usual causes are "
            "a column that separates the responses perfectly, or very few events."
        )
        yield warning("one_sided", _names(evidence, separating), message)
    if (unbounded := far & (kinds == "log_shape")).any() and "negative_binomial" in evidence.spec.family:
        message = "The prior sets the upper end of {}: the counts may vary no more than Poisson ones do."
        yield note("one_sided", message, _names(evidence, unbounded))


def _shape(evidence: Evidence) -> Iterator[Diagnostic]:
    """Whether the intervals follow the posterior's shape."""
    refined, spec = evidence.refined, evidence.spec
    if refined and refined.is_reliable:
        yield note(
            "refined",
            f"Refined by importance sampling, with {round(refined.effective_draws, -2):,.0f} effective draws.",
        )
        return
    if evidence.refinable and not refined:
        return  # there is no need, or the first refinement is yet to come
    cause = "Refining needs every group's rows, and some are not kept." if spec.settings.refine else "Refining is off."
    if refined:
        cause = "Refining left too much weight on a few draws. Check against MCMC."
        cause = cause if refined.effective_draws else "Refining so large a model would take too long."
    scarce = [
        name
        for index, factor, term in _sds(evidence)
        if evidence.level_counts[factor.name] < max(FEW_GROUPS, GROUPS_PER_COVARIANCE_ENTRY * len(factor.entries))
        for name in [*([term] if term in spec.design.fixed_names else []), evidence.parameters[index]["name"]]
    ]
    if scarce:
        message = (
            "There are too few groups to pin down how much they differ. The intervals of {}, and of any column "
            "that is constant within groups, may be too narrow. "
        )
        yield warning("few_groups", dict.fromkeys(scarce), message + cause)
    # Weights that came out uneven are themselves a measure of how wrong the Gaussian is.
    failed = bool(refined and refined.effective_draws)
    if (wrong := evidence.departures >= (min(1, evidence.departures.max()) if failed else WRONG_DEPARTURE)).any():
        message = "The posterior of {} is far from bell-shaped, so its interval is only rough. "
        yield warning("not_gaussian", _names(evidence, wrong), message + cause)
    if (mild := (evidence.departures >= 1) & ~wrong).any():
        message = "The posterior of {} is somewhat skewed, so the ends of its interval are approximate."
        yield note("skewed", message, _names(evidence, mild))


def _bounded_state(evidence: Evidence) -> Iterator[Diagnostic]:
    if count := evidence.returned_groups:
        message = f"Frozen groups came back {count:,} times and were counted as new ones. Raise limits.kept_rows."
        yield warning("frozen_returned", [], message)
    if evidence.frozen_error > FROZEN_ERROR:
        message = (
            "Groups were frozen under a posterior much unlike this one, so their terms may be wrong. Raise "
            "limits.kept_rows, or set a window if the process drifts."
        )
        yield warning("frozen_drift", [], message)
    if (error := evidence.condensing_error) > CONDENSING_ERROR:
        amount = f"{error:.1g} sd" if error < 2 else "several sds"
        message = (
            f"Rows were condensed under estimates much unlike these, which may put a mean {amount} out. "
            "Raise limits.kept_rows, or set a window if the process drifts."
        )
        if evidence.spec.design.process:
            message += " If the process's sd may be zero, or its timescale is vague, drop it or tighten its priors."
        yield warning("condensed_drift", [], message)
    elif count := evidence.condensed_rows:
        cost = (
            f"moves a mean by about {evidence.condensing_error:.1g} sd"
            if evidence.condensing_error > 1e-3
            else "loses next to nothing"
        )
        yield note("condensed", f"{count:,} rows are condensed, which {cost}. They can no longer be corrected.")
    if count := evidence.forgotten_ids:
        yield note(
            "ids_forgotten", f"{count:,} old ids are no longer remembered. Their records would count again if resent."
        )
    if count := evidence.evicted_rows:
        yield warning(
            "window_cut", [], f"{count:,} rows left the window early for want of room. Raise kept_rows or group_rows."
        )
