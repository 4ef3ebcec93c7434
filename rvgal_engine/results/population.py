"""The expected response of a row, averaged over the population of groups, for each draw. Needs no torch."""

import math
from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.errors import RvgalError
from rvgal_model.formula.inverses import inverse
from rvgal_model.spec import ModelSpec

Function = Callable[[Floats], Floats]

REACH = 6.5  # sds of a normal that are integrated over
MOST_NODES = 201
BACK_TRANSFORM_DRAWS, ROWS_AT_ONCE = 512, 500
_PREDICTED = ("mean", "mean_lower", "mean_upper", "lower", "upper")


def expected_responses(spec: ModelSpec, draws: Floats, rows: Floats, *, back_transform: bool = False) -> Floats:
    """[rows, draws], for coded `rows` and `draws` [count, d] in the user's units.

    A binomial row counts as one trial, and an ordinal level as its place from 1.
    """
    design = spec.design
    by_name = {parameter.natural: column for parameter, column in zip(spec.parameters, draws.T, strict=True)}
    rows = np.column_stack([rows, np.ones(len(rows))])  # the design's ONE, -1, then picks the constant
    eta = rows[:, list(design.fixed)] @ draws[:, : len(design.fixed)].T
    if design.offset is not None:
        eta += rows[:, [design.offset]]
    variance = _variance_between_groups(spec, by_name, rows)
    if back_transform:
        return _averaged(response_inverse(spec), eta, variance + by_name["sigma"] ** 2, is_bounded=False)
    cuts = [values for name, values in by_name.items() if name.startswith("cut[") and spec.family == "ordinal"]
    if cuts:
        return sum((_through_link(spec.link, eta - cut, variance) for cut in cuts), np.ones_like(eta))
    not_zero = 1 - by_name["zero_probability"] if spec.family.startswith("zero_inflated") else 1.0
    return _through_link(spec.link, eta, variance) * not_zero


def response_inverse(spec: ModelSpec) -> Function:
    """From a transformed response, such as log(y), back to y."""
    response = spec.design.coder.recipes[0]
    if not spec.transformed_response:
        raise RvgalError(f"The response {response.name} is not transformed. Leave out --back-transform.")
    undo = inverse(response.numbers[0], spec.design.coder.scaling)
    if not undo:
        raise RvgalError(
            f"{response.name} cannot be transformed back. That takes one column under logarithms, sqrt, scale, center "
            "or arithmetic with numbers."
        )
    if spec.family != "gaussian" or spec.settings.dispersion or spec.settings.weights:
        raise RvgalError(
            "Transforming a mean back needs Gaussian noise of one size. Transform the limits yourself: they stay "
            "right, and the mean becomes a median."
        )
    return undo


def _variance_between_groups(spec: ModelSpec, by_name: dict[str, Floats], rows: Floats) -> Floats:
    design, total = spec.design, np.zeros((len(rows), len(next(iter(by_name.values())))))
    for factor in design.factors:
        sds = [by_name[f"sd({term}|{factor.name})"] for term in factor.terms]
        for row, column in factor.entries:
            share = (
                1.0 if row == column else 2 * by_name[f"cor({factor.terms[column]},{factor.terms[row]}|{factor.name})"]
            )
            terms = rows[:, factor.term_columns[row]] * rows[:, factor.term_columns[column]]
            total += np.outer(terms, share * sds[row] * sds[column])
    if design.process:
        total += by_name[f"sd({design.process.kind}|{design.unit.name})"] ** 2
    return total.clip(0)


def _through_link(link: str, eta: Floats, variance: Floats) -> Floats:
    match link:
        case "identity":
            return eta
        case "log":
            return np.exp(np.minimum(eta + variance / 2, 300))
        case "probit":
            return np.asarray(np.vectorize(math.erfc)(-eta / np.sqrt(2 + 2 * variance)) / 2)
        case "logit":
            return _averaged(lambda value: 1 / (1 + np.exp(-value)), eta, variance)
        case "cloglog":
            return _averaged(lambda value: -np.expm1(-np.exp(value)), eta, variance)
    raise RvgalError(f"Population means are not available under the {link} link.")


def _averaged(function: Function, mean: Floats, variance: Floats, *, is_bounded: bool = True) -> Floats:
    """The mean of a function of a normal variable, by the trapezoid rule, which unlike Gauss's suits a wide normal."""
    sd = np.sqrt(variance)
    usual = float(np.quantile(sd, 0.99))
    # A link's inverse needs nodes that are close on its own scale. An exponential draws its mass far into the tail.
    reach, density = (REACH, max(1.2 * usual, 1.3)) if is_bounded else (REACH + min(2.5 * usual, 20), 1.3)
    nodes = np.linspace(-reach, reach, min(int(2 * reach * density) | 1, MOST_NODES))
    weights = np.exp(-(nodes**2) / 2)
    total = np.zeros(np.broadcast_shapes(mean.shape, sd.shape))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * function(mean + node * sd)
    return total


def back_transformed(
    spec: ModelSpec, draws: Floats, predictions: Sequence[dict[str, Any]], level: float
) -> Iterator[dict[str, Any]]:
    """Predictions for rows, from the scale of log(y) or the like to that of y.

    The limits of a response carry over exactly. The expected value also takes in the noise, so it is worked out from
    draws of sigma, and of the transformed expectation as two half normals that have its mean and limits.
    """
    undo, tail = response_inverse(spec), (1 - level) / 2
    count = min(len(draws), BACK_TRANSFORM_DRAWS)
    scores = np.array([NormalDist().inv_cdf((index + 0.5) / count) for index in range(count)])
    sigma = draws[:count, [each.natural for each in spec.parameters].index("sigma")]
    for first in range(0, len(predictions), ROWS_AT_ONCE):
        part = predictions[first : first + ROWS_AT_ONCE]
        middle, low, high, lower, upper = np.array([[[each[key]] for each in part] for key in _PREDICTED])
        spread = middle + (np.where(scores < 0, low, high) - middle) * np.abs(scores / NormalDist().inv_cdf(tail))
        with np.errstate(all="ignore"):
            expected = _averaged(undo, spread, sigma[None] ** 2, is_bounded=False)
            limits = np.quantile(expected, [tail, 1 - tail], axis=1, method="hazen")
            found = np.vstack([expected.mean(1), limits, np.sort(undo(np.hstack([lower, upper]))).T])
        for each, figures in zip(part, found.T.tolist(), strict=True):
            yield each | dict(zip(_PREDICTED, figures, strict=True))
