"""What a user should know before trusting a posterior, in words."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rvgal_schemas.columns import Floats
from rvgal_schemas.model import ModelSpec
from rvgal_schemas.outputs import Diagnostic, Parameter

PRIOR_SHARE, UNINFORMED_SHARE = 0.5, 0.97
CONFLICT_SDS = 3.0
WIDE_LOG_SCALE = 0.3
FEW_GROUPS = 10
SKEW = 0.35
NODE_ERROR = 0.05
FEW_EFFECTIVE_SAMPLES = 10.0


@dataclass(frozen=True)
class Evidence:
    """One posterior, on the unconstrained scale, and how it was reached."""

    spec: ModelSpec
    mean: Floats
    covariance: Floats
    parameters: list[Parameter]
    level_counts: dict[str, int]  # by factor name; an upper bound for an inner factor
    skew: Floats
    node_error: float
    effective_samples: float
    settled: bool
    stuck: bool
    returned_groups: int
    evicted_rows: int
    frozen_drift: float  # sds from where groups were first frozen, at the precision of that time


def diagnose(evidence: Evidence) -> list[Diagnostic]:
    return [
        finding
        for check in (_method, _prior_share, _prior_conflict, _scales, _shape, _bounded_state)
        for finding in check(evidence)
    ]


def _warning(code: str, names: Iterable[str], message: str) -> Diagnostic:
    names = list(names)
    return Diagnostic(code=code, warning=True, parameters=names, message=message.replace("{}", ", ".join(names), 1))


def _note(code: str, message: str) -> Diagnostic:
    return Diagnostic(code=code, warning=False, parameters=[], message=message)


def _names(evidence: Evidence, flagged: np.ndarray) -> list[str]:
    return [evidence.parameters[index]["name"] for index in np.flatnonzero(flagged)]


def _method(evidence: Evidence) -> Iterator[Diagnostic]:
    spec, error = evidence.spec, evidence.node_error
    if spec.method == "paper":
        yield _note("single_pass", "Method paper makes one pass, so it never settles: the order of groups matters.")
        if not spec.paper.exact:
            size = evidence.effective_samples
            text = f"The importance sampler's effective sample size averages {size:.0f} of {spec.paper.S_alpha}."
            if size < FEW_EFFECTIVE_SAMPLES:
                yield _warning("effective_samples", [], f"{text} Raise S_alpha, or use method adaptive.")
            else:
                yield _note("effective_samples", text)
        return
    if evidence.stuck:
        message = "The updates did not converge, so do not trust these figures. Rescale columns, or tighten priors."
        yield _warning("not_converged", [], message)
    elif not evidence.settled:
        yield _note("unsettled", "Earlier groups are being revisited, so these figures may still move.")
    if spec.family == "gaussian":
        yield _note("integration", "The random effects are integrated exactly.")
    elif error > NODE_ERROR:
        names = [parameter.natural for parameter in spec.parameters if parameter.kind == "log_scale"]
        message = f"Even the finest quadrature may be {error:.2g} sd out. Check {{}} against MCMC, or drop a term."
        yield _warning("integration", names, message)
    elif evidence.settled:
        yield _note("integration", f"Finer quadrature moves no mean by more than {max(error, 0.001):.1g} sd.")


def _prior_share(evidence: Evidence) -> Iterator[Diagnostic]:
    """Look along every direction, since a duplicated column leaves only a difference unknown."""
    lower = np.linalg.cholesky(evidence.spec.prior_covariance)
    shares, axes = np.linalg.eigh(np.linalg.solve(lower, np.linalg.solve(lower, evidence.covariance).T))
    part = (lower @ axes) ** 2 * shares / evidence.covariance.diagonal()[:, None]
    uninformed = part[:, np.abs(shares - 1) < 1 - UNINFORMED_SHARE].sum(1) > 0.5
    if uninformed.any():
        message = (
            "The data say next to nothing about {}, or only about their sum: what you see is the prior. Look for "
            "a column that is constant, a copy of another, or on a tiny scale."
        )
        yield _warning("not_identified", _names(evidence, uninformed), message)
    if (dominated := (part[:, shares > PRIOR_SHARE].sum(1) > 0.5) & ~uninformed).any():
        message = "The prior weighs more than the data for {}. Check that it says what you believe."
        yield _warning("prior_dominates", _names(evidence, dominated), message)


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
        yield _warning("prior_conflict", _names(evidence, conflict), message)


def _scales(evidence: Evidence) -> Iterator[Diagnostic]:
    spec = evidence.spec
    counts = {f"|{name})": count for name, count in evidence.level_counts.items()}
    for index, (parameter, summary) in enumerate(zip(spec.parameters, evidence.parameters, strict=True)):
        name = parameter.natural
        if parameter.kind == "off_diagonal" and abs(summary["mean"]) > 0.85:
            message = "{} is close to 1 or -1, so the two effects act as one. Centre the slope's column, or drop it."
            yield _warning("correlation_near_one", [name], message)
        if parameter.kind != "log_scale":
            continue
        levels = next(count for ending, count in counts.items() if name.endswith(ending))
        variance, prior_variance = evidence.covariance[index, index], spec.prior_covariance[index, index]
        information = 1 / variance - 1 / prior_variance
        slope = (evidence.mean[index] - spec.prior_mean[index]) / prior_variance
        # The log-likelihood, as a parabola in the variance, falls by this much on the way to zero. A group whose
        # effect is known exactly brings an information of 2; one whose effect is lost in noise, none.
        fall = 0.75 * slope + information / 8
        if fall < 2 and information < levels / 2:
            own = " beyond what the other effects explain" if len(parameter.rows[0]) > 1 else ""
            message = (
                f"The data cannot tell {{}} from zero{own}, so the prior sets its lower end. It may not be needed."
            )
            yield _warning("variance_near_zero", [name], message)
        elif levels < FEW_GROUPS or variance > WIDE_LOG_SCALE**2:
            message = "There are too few groups to pin down {}, so the fixed effects' intervals may be too narrow."
            yield _warning("few_groups", [name], message)


def _shape(evidence: Evidence) -> Iterator[Diagnostic]:
    if (skewed := evidence.skew > SKEW).any():
        message = (
            "The posterior of {} is far from bell-shaped, so its interval is only rough. The usual causes are a "
            "column that separates the responses perfectly, or one that is set in very few rows."
        )
        yield _warning("not_gaussian", _names(evidence, skewed), message)


def _bounded_state(evidence: Evidence) -> Iterator[Diagnostic]:
    if count := evidence.returned_groups:
        message = f"Frozen groups came back {count:,} times and were counted as new ones. Raise limits.kept_rows."
        yield _warning("frozen_returned", [], message)
    if evidence.frozen_drift > 4 + np.sqrt(len(evidence.mean)):
        message = (
            "The posterior has moved far since groups were frozen, so their terms may be wrong. Raise "
            "limits.kept_rows, or set a window if the process drifts."
        )
        yield _warning("frozen_drift", [], message)
    if count := evidence.evicted_rows:
        yield _warning(
            "window_cut", [], f"{count:,} rows left the window early for want of room. Raise limits.kept_rows."
        )
