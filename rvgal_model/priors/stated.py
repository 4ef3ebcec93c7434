"""From the [prior] table to one Gaussian on the unconstrained parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.design.matrix import Design, Factor
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.parameters.names import ParameterSpec
from rvgal_model.settings import Prior

MAX_LOG_SCALE = 100.0
MIN_VARIANCE = 1e-100


@dataclass(frozen=True)
class StatedPrior:
    """The prior as the file states it, where the Intercept stands for the prediction at `center`."""

    mean: Floats  # [d]
    covariance: Floats  # [d, d]
    center: Floats  # [d]; zero except at fixed slopes

    def uncentered(self) -> tuple[Floats, Floats]:
        """Mean and covariance in the user's units: Intercept = prediction - center . slopes."""
        shear = np.eye(len(self.mean))
        shear[0] -= self.center
        mean, covariance = shear @ self.mean, shear @ self.covariance @ shear.T
        covariance = (covariance + covariance.T) / 2
        if not _is_positive_definite(covariance):
            raise RvgalError(
                "prior.center is so far from zero, for its slopes' priors, that the Intercept cannot be told from"
                " them. Use center(x) in the formula instead."
            )
        mean.flags.writeable = covariance.flags.writeable = False
        return mean, covariance


def state_prior(prior: Prior, parameters: Sequence[ParameterSpec]) -> StatedPrior:
    for name in prior.parameters:
        _position(name, parameters, "prior.parameters")
    normals = [prior.parameters.get(each.unconstrained) or getattr(prior, each.kind) for each in parameters]
    mean = np.array([normal.mean for normal in normals], dtype=np.float64)
    covariance = np.diag([float(normal.sd) * normal.sd for normal in normals])
    if prior.names or prior.mean or prior.covariance:
        positions = [_position(name, parameters, "prior.names") for name in prior.names]
        covariance[np.ix_(positions, positions)] = _full_covariance(prior)
        mean[positions] = prior.mean
    for parameter, location, variance in zip(parameters, mean, np.diag(covariance), strict=True):
        if variance < MIN_VARIANCE:
            raise RvgalError(f"the prior of {parameter.unconstrained!r} is too narrow to compute with. Widen it.")
        if parameter.kind.startswith("log_") and max(abs(location), variance**0.5) > MAX_LOG_SCALE:
            raise RvgalError(
                f"the prior of {parameter.unconstrained!r} is for a logarithm, so its mean and sd must be within"
                f" ±{MAX_LOG_SCALE:g}. For a value near 1000, write mean = 6.9."
            )
    return StatedPrior(mean, covariance, _center(prior, parameters))


def with_centres(design: Design, prior: Prior) -> Design:
    known = [factor.label(term) for factor in design.factors for term in factor.centrable]
    for label in prior.random_center.keys() - known:
        hint = suggest(label, known) or (f" They are: {', '.join(known)}." if known else " Remove it.")
        raise RvgalError(
            f"prior.random_center names {label!r}, which is no slope correlated with a random intercept.{hint}"
        )

    def centred(factor: Factor) -> Factor:
        centres = tuple(float(prior.random_center.get(factor.label(term), 0)) for term in range(len(factor.terms)))
        return replace(factor, centres=centres if any(centres) else ())

    inner, crossed = design.inner and centred(design.inner), tuple(map(centred, design.crossed))
    return replace(design, unit=centred(design.unit), inner=inner, crossed=crossed)


def _position(name: str, parameters: Sequence[ParameterSpec], setting: str) -> int:
    names = [parameter.unconstrained for parameter in parameters]
    if name in names:
        return names.index(name)
    for parameter in parameters:
        if parameter.natural == name:
            raise RvgalError(
                f"{setting} names {name!r}, but priors are on the unconstrained scale. Use {parameter.unconstrained!r}."
            )
    hint = suggest(name, names) or f" They are: {', '.join(names)}."
    raise RvgalError(f"{setting} names {name!r}, which is not one of the model's parameters.{hint}")


def _full_covariance(prior: Prior) -> Floats:
    size = len(prior.names)
    if len(set(prior.names)) < size:
        raise RvgalError("prior.names lists a parameter twice. List each once.")
    if {len(prior.mean), len(prior.covariance), *map(len, prior.covariance)} != {size}:
        raise RvgalError(
            f"prior.names has {size} names, so prior.mean needs {size} and prior.covariance {size} x {size}."
        )
    for name in prior.names:
        if name in prior.parameters:
            raise RvgalError(f"{name!r} has a prior in both prior.names and prior.parameters. Keep one.")
    covariance = np.array(prior.covariance, dtype=np.float64)
    sds = np.sqrt(np.abs(np.diag(covariance)))
    symmetric = (covariance + covariance.T) / 2
    if (np.abs(covariance - symmetric) > 1e-6 * np.outer(sds, sds)).any() or not _is_positive_definite(symmetric):
        raise RvgalError("prior.covariance must be symmetric and positive definite. Check it, and give all its digits.")
    return symmetric


def _center(prior: Prior, parameters: Sequence[ParameterSpec]) -> Floats:
    center = np.zeros(len(parameters))
    if prior.center and (parameters[0].natural != "Intercept" or "Intercept" in prior.names):
        raise RvgalError("prior.center needs an Intercept in the formula that is not in prior.names. Remove it.")
    for name, value in prior.center.items():
        position = _position(name, parameters, "prior.center")
        if position == 0 or parameters[position].kind != "fixed":
            raise RvgalError(f"prior.center names {name!r}, but only fixed slopes have a centre. Remove it.")
        center[position] = value
    return center


def _is_positive_definite(covariance: Floats) -> bool:
    variances = np.diag(covariance)
    if not np.isfinite(covariance).all() or (variances < MIN_VARIANCE).any():
        return False
    sds = np.sqrt(variances)
    return bool(np.linalg.eigvalsh(covariance / np.outer(sds, sds))[0] > 1e-13)
