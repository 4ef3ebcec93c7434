"""Derived priors of a family's own parameters."""

import math
from statistics import NormalDist

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.errors import RvgalError
from rvgal_model.families import FAMILIES
from rvgal_model.spec import ModelSpec

Prior = tuple[float, float]  # mean and sd
WIDEST_NOISE_PRIOR = 30.0  # the sd of a logarithm


def on_link_scale(spec: ModelSpec, response: Floats) -> Floats:
    """A continuous response, as the linear predictor sees it. Where outliers are expected, they set no scale."""
    if spec.link != "identity":
        return np.log(response) - (np.log1p(-response) if spec.link == "logit" else 0)
    low, high = np.quantile(response, [0.1, 0.9])
    return (
        response.clip(2 * low - high, 2 * high - low) if FAMILIES[spec.family].has_outliers and low < high else response
    )


def link_of(spec: ModelSpec, share: float) -> float:
    links = {
        "logit": math.log(share / (1 - share)),
        "probit": NormalDist().inv_cdf(share),
        "cloglog": math.log(-math.log1p(-share)),
    }
    return links[spec.link]


def own_priors(
    spec: ModelSpec, matrix: Floats, noise: float, at_zero: Prior
) -> tuple[dict[str, Prior], dict[str, Prior]]:
    """By kind, and by name. `noise` is a guess at its sd, and `at_zero` at the rows' mean linear predictor."""
    design, family = spec.design, FAMILIES[spec.family]
    by_kind = {
        own.kind: (math.log(noise) / own.noise_power, own.prior[1] / abs(own.noise_power))
        for own in family.parameters
        if own.noise_power
    }
    if levels := len(design.response_levels):
        counts = np.bincount(matrix[:, 0].astype(np.int64), minlength=levels) + 0.5
        cuts = [link_of(spec, share) for share in (counts.cumsum() / counts.sum())[:-1].tolist()]
        by_kind["first_cut"] = cuts[0] + at_zero[0], math.hypot(5.0, at_zero[1])
        # Predictors and random effects spread the cuts further than the levels' overall shares suggest.
        by_kind["log_gap"] = math.log(1.5 * float(np.diff(cuts).mean()) if levels > 2 else 1.0), 1.5
    if not design.dispersion and design.dispersion_offset is None:
        return by_kind, {}
    first, by_name = family.parameters[0], {}
    mean, sd = by_kind.get(first.kind, first.prior)
    size = 1.5 / abs(first.noise_power or 1.0)
    names = [each.unconstrained for each in spec.parameters if each.kind == "dispersion"]
    for name, values in zip(names, matrix[:, list(design.dispersion)].T, strict=True):
        two_valued = ((values == values.min()) | (values == values.max())).all()
        spread = float(np.ptp(values) if two_valued else values.std()) or abs(float(values[0])) or 1.0
        by_name[name] = 0.0, size / spread
        sd = math.hypot(sd, size * float(np.abs(values).min() if two_valued else values.mean()) / spread)
        if sd > WIDEST_NOISE_PRIOR:
            term = name.partition(":")[2]
            raise RvgalError(
                f"in dispersion, {term} lies so far from zero that {first.name} at zero would mean nothing. Put its"
                " column in center(), as in '~ center(year)'."
            )
    if design.dispersion_offset is not None:
        mean -= float(matrix[:, design.dispersion_offset].mean())
    return by_kind | {first.kind: (mean, sd), "dispersion": (0.0, size)}, by_name
