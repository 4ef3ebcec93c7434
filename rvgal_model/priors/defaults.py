"""Weakly informative priors scaled to a sample, in the manner of rstanarm."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rvgal_model.columns import Floats, Ints
from rvgal_model.design.matrix import ONE
from rvgal_model.families import CONTINUOUS, FAMILIES
from rvgal_model.priors.own import link_of, on_link_scale, own_priors
from rvgal_model.priors.random_terms import factor_priors, far_slopes, within_groups
from rvgal_model.spec import ModelSpec

WIDTH = 2.5  # a fixed effect's prior sd, in units of the linear predictor for one sd of its column
QUIET = 4.5  # noise this far below the effects' size is in the tail of their prior, and gets one of its own

_Normal = dict[str, float]


def default_prior(spec: ModelSpec, matrix: Floats, groups: Ints, given: Mapping[str, Any]) -> dict[str, Any]:
    """A [prior] table for the rows `matrix` [n, width] of these `groups`. What is `given` wins, a kind at a time."""
    design = spec.design
    offset = np.zeros(len(matrix)) if design.offset is None else matrix[:, design.offset]
    names = [name for name, index in zip(design.fixed_names, design.fixed, strict=True) if index != ONE]
    predictors = matrix[:, [index for index in design.fixed if index != ONE]]
    has_cuts = bool(design.response_levels)
    has_intercept = ONE in design.fixed or has_cuts
    means = predictors.mean(axis=0) if has_intercept else np.zeros(len(names))
    varying = np.ptp(predictors, axis=0) > 0 if has_intercept else predictors.any(axis=0)
    centred = (predictors - means)[:, varying]

    if FAMILIES[spec.family].support in CONTINUOUS:
        response = on_link_scale(spec, matrix[:, 0]) - offset
        location = float(response.mean())
        spread = float(response.std()) if np.ptp(response) else abs(location) or 1.0
        effect = (_residual_sd(response - location * has_intercept, centred) or spread) / 2
        rest, used = within_groups(np.column_stack([response, centred]), design.unit, matrix, groups)
        noise = _residual_sd(rest[:, 0], rest[:, 1:], used) if spec.link == "identity" else 0.0
        noise = noise if 1e-12 * effect < noise < effect / QUIET else effect
    else:
        location, spread = 0.0 if has_cuts else _typical_predictor(spec, matrix, offset), 1.0
        effect = noise = 0.5 if spec.link == "log" else 1.0
    # Without an intercept, the slopes must also reach the response's level.
    width = WIDTH * (spread if has_intercept else math.hypot(spread, location))

    spreads = np.where(predictors[0] != 0, np.abs(predictors[0]), 1.0)
    spreads[varying] = _own_spreads(centred, cap_dummies=spec.link != "identity")
    singles = {"Intercept": _normal(location, width)} if ONE in design.fixed else {}
    singles |= {name: _normal(0.0, width / each) for name, each in zip(names, spreads.tolist(), strict=True)}
    random_center = given.get("random_center", {} if _states_covariance(given) else _random_centres(spec, matrix))
    random = [
        _normal(*each)
        for factor in design.factors
        for each in factor_priors(factor, matrix, effect, noise, random_center)
    ]
    random_names = [each.unconstrained for each in spec.parameters if each.kind in ("log_scale", "off_diagonal")]
    singles |= dict(zip(random_names, random, strict=False))  # a process's sd takes its kind's

    at_zero = float(offset.mean()), width * math.hypot(*(means / spreads))
    own_kinds, own_singles = own_priors(spec, matrix, noise, at_zero)
    singles |= {name: _normal(*each) for name, each in own_singles.items()}

    kinds = {each.unconstrained: each.kind for each in spec.parameters}
    by_kind = {
        "fixed": _normal(0.0, width),
        "log_scale": _normal(math.log(effect), 1.0),
        "off_diagonal": _normal(0.0, 2 * effect),
        **{kind: _normal(*each) for kind, each in own_kinds.items()},
    }
    if design.process:
        by_kind["log_timescale"] = _timescale_prior(matrix[:, design.process.column], groups)
    prior: dict[str, Any] = {kind: normal for kind, normal in by_kind.items() if kind in kinds.values()}
    taken = {*given.get("names", ()), *given.get("parameters", ())}
    singles = {
        name: normal
        for name, normal in singles.items()
        if normal != by_kind[kinds[name]] and kinds[name] not in given and name not in taken
    }
    if ONE in design.fixed and "fixed" not in given and "Intercept" not in taken:
        centres = zip(names, means.tolist(), spreads.tolist(), strict=True)
        prior["center"] = {name: centre for name, mean, each in centres if (centre := rounded(mean, each))}
    if random_center:
        prior["random_center"] = random_center
    return prior | dict(given) | {"parameters": singles | given.get("parameters", {})}


def _states_covariance(given: Mapping[str, Any]) -> bool:
    """A prior that was written for the effects at zero must stay one."""
    names = (*given, *given.get("names", ()), *given.get("parameters", ()))
    return any(name.startswith(("log_scale", "off_diagonal")) for name in names)


def _random_centres(spec: ModelSpec, matrix: Floats) -> dict[str, float]:
    slopes = (pair for factor in spec.design.factors for pair in far_slopes(factor, matrix).items())
    return {label: rounded(column.mean, column.spread) for label, column in slopes}


def rounded(value: float, spread: float, digits: int = 3) -> float:
    """`value` to the place of the last of `digits` significant digits of `spread`."""
    return round(value, digits - 1 - math.floor(math.log10(spread))) + 0.0


def _normal(mean: float, sd: float) -> _Normal:
    return {"mean": rounded(mean, sd), "sd": rounded(sd, sd)}


def _typical_predictor(spec: ModelSpec, matrix: Floats, offset: Floats) -> float:
    """The link of the overall mean, less the offset."""
    design = spec.design
    events = float((matrix[:, 0] * (matrix[:, design.trials] if design.per_trial else 1)).sum()) + 0.5
    if spec.link == "log":
        return math.log(events / float(np.exp(offset).sum()))
    trials = len(matrix) if spec.design.trials is None else float(matrix[:, spec.design.trials].sum())
    share = min(events / (trials + 1), 1 - 1e-12)
    return link_of(spec, share) - float(offset.mean())


def _timescale_prior(times: Floats, groups: Ints) -> _Normal:
    """Nothing can be learnt of a timescale under the usual gap, nor over a series' length. Those are 1.5 sds out."""
    order = np.lexsort((times, groups))
    gaps, within = np.diff(times[order]), groups[order][1:]
    usable = (gaps > 0) & (within == groups[order][:-1])
    if not usable.any():
        return _normal(math.log(float(np.ptp(times)) or 1.0), 4.0)
    lengths = np.bincount(within[usable], gaps[usable])
    shortest, longest = math.log(float(np.median(gaps[usable]))), math.log(float(np.median(lengths[lengths > 0])))
    return _normal((shortest + longest) / 2, max((longest - shortest) / 3, 1.5))


def _root_mean_square(columns: Floats) -> Floats:
    return np.asarray(np.maximum(np.sqrt(np.mean(columns**2, axis=0)), 1e-40))


def _residual_sd(response: Floats, predictors: Floats, used: int = 1) -> float:
    """What least squares leaves for the random effects and the noise; 0 if it leaves nothing to go by."""
    standard = predictors / _root_mean_square(predictors)
    freedom = len(response) - predictors.shape[1] - used
    residuals = response - standard @ np.linalg.lstsq(standard, response, rcond=1e-10)[0]
    unexplained = float(residuals @ residuals)
    usable = freedom > 2 and np.ptp(response) and unexplained > 1e-20 * (response @ response)
    return math.sqrt(unexplained / freedom) if usable else 0.0


def _own_spreads(columns: Floats, *, cap_dummies: bool) -> Floats:
    """How much each column [n, k] varies apart from the others.

    A plain sd would make the priors of arm * year or year + I(year^2), whose columns are nearly collinear, far
    tighter than the data. Exact duplicates keep their plain sd.
    """
    plain = _root_mean_square(columns)
    standard = columns / plain
    _, singular, axes = np.linalg.svd(standard / math.sqrt(len(columns)), full_matrices=False)
    kept = singular > 1e-10
    inverse = (axes[kept].T / singular[kept] ** 2) @ axes[kept]
    inflation = np.maximum(np.diag(inverse), 1.0)
    spreads: Floats = plain / np.sqrt(inflation)
    for index, column in enumerate(columns.T if cap_dummies else ()):
        # A rare dummy has a tiny sd, but its effect on a logit or a log rate is no larger for that.
        if ((column == column.min()) | (column == column.max())).all():
            largest_residual = np.abs(standard @ inverse[index]).max() / inflation[index] * plain[index]
            spreads[index] = max(spreads[index], min(largest_residual, np.abs(column).max()))
    return spreads
