"""What a user should know before trusting a posterior, in words."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.outputs import Diagnostic, Marginal

PRIOR_FRACTION, UNINFORMED_FRACTION = 0.5, 0.97
CONFLICT_SDS = 3.0
# These are set where answers begin to miss exact ones by 0.1 sd, or 15% of an sd: `benchmarks/accuracy diagnostics`.
FEW_GROUPS, GROUPS_PER_COVARIANCE_ENTRY, WIDE_LOG_SCALE = 12, 3, 0.4
MILD_SKEW, SKEW, SCALE_SKEW = 0.35, 0.55, 0.7
# Half the 5% point of the likelihood-ratio test of a zero variance, which lies on the boundary.
LEAST_FALL_TO_ZERO = 1.35
HIGH_CORRELATION = 0.85
FROZEN_ERROR, CONDENSING_ERROR = 0.25, 0.1
NODE_ERROR = 0.05
_SKEWING = ("variance_near_zero", "few_groups", "correlation_near_one")


@dataclass(frozen=True)
class Evidence:
    """One posterior, on the unconstrained scale, and how it was reached."""

    spec: ModelSpec
    mean: Floats
    covariance: Floats
    parameters: list[Marginal]
    level_counts: dict[str, int]  # by factor name; an upper bound for an inner factor
    skew: Floats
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
    found = [
        *of_method,
        *(finding for check in (_prior_weight, _prior_conflict, _scales) for finding in check(evidence)),
    ]
    explained = {name for each in found if each["code"] in _SKEWING for name in each["parameters"]}
    return [*found, *_shape(evidence, explained), *_bounded_state(evidence)]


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
        names = _names(evidence, evidence.skew > SKEW)
        message = (
            f"The updates did not converge, so do not trust these figures{', least of all {}' if names else ''}. "
            "Centre the columns of random slopes, as in center(year), drop a random term, or tighten priors."
        )
        yield warning("not_converged", names, message)
    elif not evidence.settled:
        yield note("unsettled", "Earlier groups are being revisited, so these figures may still move.")
    if spec.family == "gaussian":
        yield note("integration", "The random effects are integrated exactly.")
    elif error > NODE_ERROR:
        names = [parameter.natural for parameter in spec.parameters if parameter.kind == "log_scale"]
        message = f"Even the finest quadrature may be {error:.2g} sd out. Check {{}} against MCMC, or drop a term."
        yield warning("integration", names, message)
    elif evidence.settled:
        yield note("integration", f"Finer quadrature moves no mean by more than {max(error, 0.001):.1g} sd.")


def _prior_weight(evidence: Evidence) -> Iterator[Diagnostic]:
    """Look along every direction, since a duplicated column leaves only a difference unknown."""
    lower = np.linalg.cholesky(evidence.spec.prior_covariance)
    fractions, axes = np.linalg.eigh(np.linalg.solve(lower, np.linalg.solve(lower, evidence.covariance).T))
    part = (lower @ axes) ** 2 * fractions / evidence.covariance.diagonal()[:, None]
    uninformed = part[:, np.abs(fractions - 1) < 1 - UNINFORMED_FRACTION].sum(1) > 0.5
    if uninformed.any():
        together = ", or only about their sum" if uninformed.sum() > 1 else ""
        message = (
            f"The data say next to nothing about {{}}{together}: what you see is the prior. Look for "
            "a column that is constant, a copy of another, far from zero, or on a scale that the prior does not suit."
        )
        yield warning("not_identified", _names(evidence, uninformed), message)
    if (dominated := (part[:, fractions > PRIOR_FRACTION].sum(1) > 0.5) & ~uninformed).any():
        message = "The prior weighs more than the data for {}. Check that it says what you believe."
        yield warning("prior_dominates", _names(evidence, dominated), message)


def _prior_conflict(evidence: Evidence) -> Iterator[Diagnostic]:
    spec = evidence.spec
    gap = evidence.mean - spec.prior_mean
    # Each parameter alone, and given those after it: a centred intercept is narrow only given the slopes.
    alone = gap / np.sqrt(spec.prior_covariance.diagonal())
    given = np.linalg.solve(np.linalg.cholesky(spec.prior_covariance[::-1, ::-1]), gap[::-1])[::-1]
    if (conflict := np.maximum(np.abs(alone), np.abs(given)) > CONFLICT_SDS).any():
        message = (
            "The data pull {} more than three prior sds from the prior mean, so the prior distorts the answer. "
            "Check the units, or let `rvgal init` scale the priors."
        )
        if spec.family in ("bernoulli", "binomial"):
            message += " A column that separates the responses perfectly also does this."
        yield warning("prior_conflict", _names(evidence, conflict), message)


def _scales(evidence: Evidence) -> Iterator[Diagnostic]:
    spec = evidence.spec
    terms = {
        f"sd({term}|{factor.name})": (term, evidence.level_counts[factor.name], len(factor.entries))
        for factor in spec.design.factors
        for term in factor.terms
    }
    scarce: list[str] = []
    for index, (parameter, summary) in enumerate(zip(spec.parameters, evidence.parameters, strict=True)):
        name = parameter.natural
        if parameter.kind == "off_diagonal" and abs(summary["mean"]) > HIGH_CORRELATION:
            message = "{} is close to 1 or -1, so the two effects act as one. Centre the slope's column, or drop it."
            yield warning("correlation_near_one", [name], message)
        if name not in terms:
            continue
        term, levels, entries = terms[name]
        near_zero = _fall_to_zero(evidence, index, levels) < LEAST_FALL_TO_ZERO
        if near_zero:
            own = " beyond what the other effects explain" if len(parameter.rows[0]) > 1 else ""
            message = (
                f"The data cannot tell {{}} from zero{own}, so the prior sets its lower end. It may not be needed."
            )
            yield warning("variance_near_zero", [name], message)
        wide = evidence.covariance[index, index] > WIDE_LOG_SCALE**2 and not near_zero
        if wide or levels < max(FEW_GROUPS, GROUPS_PER_COVARIANCE_ENTRY * entries):
            scarce += [term, name] if term in spec.design.fixed_names else [name]
    if scarce:
        message = (
            "There are too few groups to pin down how much they differ. The intervals of {}, and of any column "
            "that is constant within groups, may be too narrow."
        )
        yield warning("few_groups", dict.fromkeys(scarce), message)


def _fall_to_zero(evidence: Evidence, index: int, levels: int) -> float:
    """How much the log-likelihood would fall if this scale were zero.

    Take it to be that of `levels` equally noisy measurements of the effects, with the slope and curvature that the
    posterior implies. `reliability` is the fraction of such a measurement's variance that is the effect's own.
    """
    spec, levels = evidence.spec, max(levels, 1)
    prior_variance = spec.prior_covariance[index, index]
    curvature = 1 / evidence.covariance[index, index] - 1 / prior_variance
    slope = (evidence.mean[index] - spec.prior_mean[index]) / prior_variance
    reliability = (np.sqrt(max(slope**2 + levels * (curvature / 2 + slope), 0)) - slope) / levels
    reliability = np.clip(reliability, 0, 0.999)
    return float(levels * np.log1p(-reliability) + (levels * reliability + slope) / (1 - reliability)) / 2


def _shape(evidence: Evidence, explained: set[str]) -> Iterator[Diagnostic]:
    """A log sd's long tail is on the left, where exponentiating shrinks it. A log shape's is on the right."""
    kinds = np.array([parameter.kind for parameter in evidence.spec.parameters])
    fixed, shape = kinds == "fixed", kinds == "log_shape"
    skew = evidence.skew * [parameter["name"] not in explained for parameter in evidence.parameters]
    skewed = skew > np.select([fixed, shape], [SKEW, MILD_SKEW], SCALE_SKEW)
    message = "The posterior of {} is far from bell-shaped, so its interval is only rough. "
    for members, cause in (
        (fixed, "The usual causes are a column that separates the responses perfectly, or one set in very few rows."),
        (shape, "The counts may vary no more than Poisson ones do: try family poisson."),
        (~fixed & ~shape, "It would take more data to pin it down."),
    ):
        if (skewed & members).any():
            yield warning("not_gaussian", _names(evidence, skewed & members), message + cause)
    if (mild := (skew > MILD_SKEW) & ~skewed).any():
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
    if evidence.condensing_error > CONDENSING_ERROR:
        message = (
            "Rows were condensed under estimates much unlike these, which may put a mean "
            f"{evidence.condensing_error:.1g} sd out. Raise limits.kept_rows, or set a window if the process drifts."
        )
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
