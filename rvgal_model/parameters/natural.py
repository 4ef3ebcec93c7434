"""From the unconstrained parameters to the ones that users read.

The order is: fixed effects, the unit's Cholesky entries, the inner factor's, the log dispersion, then each crossed
factor's. Diagonal entries are logarithms.
"""

import math
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.parameters.names import ParameterSpec
from rvgal_model.spec import ModelSpec

_Z = NormalDist().inv_cdf(0.975)
_DRAWS = 4096
_BANDWIDTH = 0.35  # in normal scores
_LOG_LIMIT = 150.0  # squares of exp(150) are still finite
_PRIMES = [each for each in range(2, 240) if each != 5 and all(each % factor for factor in range(2, each))]

_Summary = tuple[float, float, float, float]


def unconstrained_names(spec: ModelSpec) -> list[str]:
    return [parameter.unconstrained for parameter in spec.parameters]


def to_natural(spec: ModelSpec, draws: Floats) -> Floats:
    """[..., d] -> [..., d]: standard deviations and correlations in place of Cholesky entries."""
    by_parameter = np.moveaxis(np.asarray(draws, dtype=np.float64), -1, 0)
    natural = np.array(draws, dtype=np.float64)
    for index, parameter in enumerate(spec.parameters):
        if parameter.curve:
            natural[..., index] = parameter.curve(by_parameter[index])
        elif parameter.steps:
            first, *gaps = by_parameter[list(parameter.steps)]
            natural[..., index] = first + np.exp(np.minimum(gaps, _LOG_LIMIT)).sum(0)
        elif parameter.rows:
            natural[..., index] = _transform(parameter, by_parameter[_positions(parameter)])
    return natural


def describe(spec: ModelSpec, mean: Floats, covariance: Floats) -> list[dict[str, Any]]:
    """Each natural parameter's mean, sd and 95% interval under N(mean [d], covariance [d, d])."""
    mean, covariance = np.asarray(mean, dtype=np.float64), np.asarray(covariance, dtype=np.float64)
    sds = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    table = []
    for parameter, location, sd in zip(spec.parameters, mean.tolist(), sds.tolist(), strict=True):
        positions = _positions(parameter)
        if parameter.curve:
            values, ends = (parameter.curve(location + sd * at) for at in (_normal_scores(), np.array([-_Z, _Z])))
            summary = (float(values.mean()), float(values.std()), *ends.tolist())
        elif steps := list(parameter.steps):
            summary = _cut(mean[steps], covariance[steps][:, steps])
        elif not positions:
            summary = (location, sd, location - _Z * sd, location + _Z * sd)
        elif len(positions) == 1:
            summary = _log_normal(location, sd)
        else:
            summary = _by_draws(parameter, mean[positions], sds[positions], covariance[positions][:, positions])
        table.append({"name": parameter.natural} | dict(zip(("mean", "sd", "q2.5", "q97.5"), summary, strict=True)))
    return table


def _positions(parameter: ParameterSpec) -> list[int]:
    rows = (*parameter.rows, *(row for _, row in parameter.shear))
    return list(dict.fromkeys(position for row in rows for position in row))


def _transform(parameter: ParameterSpec, entries: Floats) -> Floats:
    """[positions, ...] -> [...]: the length of one row of the covariance's root, or the cosine between two."""
    places, width = _positions(parameter), max(map(len, (*parameter.rows, *(row for _, row in parameter.shear))))

    def values(row: tuple[int, ...]) -> Floats:
        part = np.zeros((width, *entries.shape[1:]))
        part[: len(row)] = entries[[places.index(position) for position in row]]
        part[len(row) - 1] = np.exp(np.minimum(np.maximum(part[len(row) - 1], -_LOG_LIMIT), _LOG_LIMIT))
        return part

    parts = [values(row) for row in parameter.rows]
    for centre, row in parameter.shear:
        parts[0] -= centre * values(row)
    lengths: list[Floats] = [np.sqrt(np.einsum("i...,i...->...", part, part)) for part in parts]
    if len(parts) == 1:
        return lengths[0]
    cosine: Floats = np.einsum("i...,i...->...", *parts) / (lengths[0] * lengths[1])
    return np.minimum(np.maximum(cosine, -1.0), 1.0)


def _log_normal(location: float, sd: float) -> _Summary:
    def exp(power: float) -> float:
        return math.exp(min(power, _LOG_LIMIT))

    variance = sd * sd
    spread = exp(location + variance) * math.sqrt(-math.expm1(-variance))
    return exp(location + variance / 2), spread, exp(location - _Z * sd), exp(location + _Z * sd)


def _cut(mean: Floats, covariance: Floats) -> _Summary:
    """Of a normal plus some log-normals: exact moments, and ends that allow for the skew to first order."""
    sizes = np.exp(np.minimum(mean + np.diag(covariance) / 2, _LOG_LIMIT / 2))
    sizes[0], spread = 1.0, covariance.copy()
    spread[1:, 1:] = np.expm1(np.minimum(covariance[1:, 1:], _LOG_LIMIT))
    average, variance = float(mean[0] + sizes[1:].sum()), max(float(sizes @ spread @ sizes), 1e-300)
    # Cornish and Fisher's term, from the curvature along the direction in which the sum varies.
    lean = float(sizes[1:] @ (spread @ sizes)[1:] ** 2) / variance / 2 * (_Z**2 - 1)
    sd = math.sqrt(variance)
    return average, sd, average - _Z * sd + min(lean, sd), average + _Z * sd + min(lean, sd)


def _by_draws(parameter: ParameterSpec, mean: Floats, sds: Floats, covariance: Floats) -> _Summary:
    size = len(mean)
    safe = np.where(sds > 0, sds, 1.0)
    variances, axes = np.linalg.eigh(covariance / safe / safe[:, None])
    root = sds[:, None] * axes * np.sqrt(np.maximum(variances, 0.0))
    # Reflect the draws so that their first coordinate, which is evenly spaced, runs up the steepest slope.
    probes = _transform(parameter, mean[:, None] + np.concatenate([root, -root], axis=1))
    mirror = probes[:size] - probes[size:]
    if steepness := math.hypot(*mirror):
        mirror /= steepness
        mirror[0] += math.copysign(1.0, mirror[0])
        root -= (root @ mirror)[:, None] * (mirror / abs(mirror[0]))
    values = np.sort(_transform(parameter, mean[:, None] + root @ _standard_draws(size)))
    average = float(values.mean())
    deviations = values - average
    weights = _tail_weights()
    tails = weights @ deviations[: len(weights)], weights @ deviations[: -len(weights) - 1 : -1]
    # Smoothing can overshoot where the draws pile up against a bound.
    low, high = (float(min(max(average + each, values[0]), values[-1])) for each in tails)
    return average, math.sqrt(deviations @ deviations / _DRAWS), low, high


@cache
def _normal_scores() -> Floats:
    return np.array([NormalDist().inv_cdf((index + 0.5) / _DRAWS) for index in range(_DRAWS)])


@cache
def _tail_weights() -> Floats:
    """Weights on the lowest draws that read the 2.5% point off a local cubic, far steadier than one draw is."""
    distances = _normal_scores()[: _DRAWS // 5] + _Z
    kernel = np.exp(-((distances / _BANDWIDTH) ** 2) / 4)
    weights: Floats = np.linalg.pinv(np.vander(distances, 4) * kernel[:, None])[-1] * kernel
    return weights


@cache
def _standard_draws(size: int) -> Floats:
    """[size, draws]: a Kronecker sequence with normal quantiles as margins, whitened to unit covariance."""
    steps = np.array([1 / _DRAWS, (math.sqrt(5) - 1) / 2, *np.sqrt(_PRIMES)])[:size]
    uniform = np.outer(steps, np.arange(_DRAWS) + 0.5) % 1
    draws = _normal_scores()[uniform.argsort(axis=1).argsort(axis=1)]
    return np.asarray(np.linalg.solve(np.linalg.cholesky(draws @ draws.T / _DRAWS), draws), dtype=np.float64)
