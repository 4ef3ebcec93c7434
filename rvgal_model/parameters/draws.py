"""A refined posterior: a proposal's points on the unconstrained scale, each with a weight."""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.parameters.natural import to_natural
from rvgal_model.parameters.proposal import KNOTS, Proposal, even_normals, weighted_quantiles
from rvgal_model.spec import ModelSpec

# An interval's end is the mean of the quantiles close around it, which is steadier than any one of them.
_LOWER_LEVELS = np.array(
    [NormalDist().cdf(NormalDist().inv_cdf(0.025) + shift) for shift in np.linspace(-0.15, 0.15, 7)]
)
_JITTER = 0.05  # in sds: makes repeated points distinct, and is too small to move an interval


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    proposal: Proposal
    log_weights: np.ndarray  # [count], float16, at most 0

    @cached_property
    def points(self) -> Floats:
        return self.proposal.draws(len(self.log_weights))[0]

    @cached_property
    def weights(self) -> Floats:
        weights = np.exp(self.log_weights.astype(np.float64))
        return np.asarray(weights / weights.sum())

    def moments(self) -> tuple[Floats, Floats]:
        mean = self.weights @ self.points
        centred = self.points - mean
        return mean, (centred.T * self.weights) @ centred

    def moved(self, origin: Floats, matrix: Floats, target: Floats) -> "WeightedDraws":
        """The same shape elsewhere: each point becomes target + matrix @ (point - origin)."""
        mean, root = target + matrix @ (self.proposal.mean - origin), matrix @ self.proposal.root
        return replace(self, proposal=replace(self.proposal, mean=mean, root=root))

    def describe(self, spec: ModelSpec) -> list[dict[str, Any]]:
        """Each natural parameter's mean, sd and 95% interval."""
        table, levels = [], np.r_[_LOWER_LEVELS, 1 - _LOWER_LEVELS]
        for parameter, values in zip(spec.parameters, to_natural(spec, self.points).T, strict=True):
            mean = float(self.weights @ values)
            sd = float(np.sqrt(self.weights @ (values - mean) ** 2))
            lower, upper = weighted_quantiles(values, self.weights, levels).reshape(2, -1).mean(1).tolist()
            table.append({"name": parameter.natural, "mean": mean, "sd": sd, "q2.5": lower, "q97.5": upper})
        return table

    def sample(self, count: int, generator: np.random.Generator) -> Floats:
        """[count, d] equally weighted points in random order, each taken as often as its weight says."""
        places = np.searchsorted(self.weights.cumsum(), (np.arange(count) + generator.uniform()) / count)
        chosen = self.points[generator.permutation(places.clip(max=len(self.weights) - 1))]
        mean, covariance = self.moments()
        noise = generator.standard_normal(chosen.shape) @ covariance_root(covariance).T
        return np.asarray(mean + (1 - _JITTER**2) ** 0.5 * (chosen - mean) + _JITTER * noise)

    def matched(self, count: int) -> Floats:
        """[count, d] fixed, equally weighted points with the exact mean and covariance."""
        (mean, covariance), points = self.moments(), self.sample(count, np.random.default_rng(0))
        root = covariance_root(covariance)
        standard = np.linalg.solve(root, (points - points.mean(0)).T)
        return np.asarray(mean + (root @ np.linalg.solve(covariance_root(standard @ standard.T / count), standard)).T)

    def to_bytes(self) -> tuple[bytes, bytes]:
        return proposal_to_bytes(self.proposal), self.log_weights.astype("<f2").tobytes()

    @classmethod
    def from_bytes(cls, proposal: bytes, log_weights: bytes) -> "WeightedDraws":
        return cls(proposal_from_bytes(proposal), np.frombuffer(log_weights, "<f2"))


def covariance_root(covariance: Floats) -> Floats:
    """R with R R' = covariance, whatever the parameters' units."""
    sds = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / sds / sds[:, None])
    return np.asarray(sds[:, None] * (axes * np.sqrt(variances.clip(0))) @ axes.T)


def gaussian_sample(mean: Floats, covariance: Floats, count: int, generator: np.random.Generator) -> Floats:
    """[count, d] in random order, spread more evenly than independent draws would be."""
    rotation = np.linalg.qr(generator.standard_normal(covariance.shape)).Q * generator.choice([-1, 1], len(mean))
    is_even = 100 <= count <= 100_000  # fewer would lack the tails, and more have no noise to speak of
    noise = even_normals(count, len(mean)).T if is_even else generator.standard_normal((count, len(mean)))
    return np.asarray(mean + generator.permutation(noise) @ (covariance_root(covariance) @ rotation).T)


def proposal_to_bytes(proposal: Proposal) -> bytes:
    """Little-endian doubles: d, the number of drivers, then a row for each parameter with its part of each field."""
    table = np.column_stack([proposal.mean, proposal.root, proposal.centres, proposal.spreads, proposal.quantiles])
    return bytes(np.r_[len(table), proposal.drivers, table.ravel()].astype("<f8").tobytes())


def proposal_from_bytes(stored: bytes) -> Proposal:
    values = np.frombuffer(stored, "<f8")
    size, drivers = int(values[0]), int(values[1])
    widths = [1, size, 1 + size + drivers, 1 + 2 * drivers, len(KNOTS)]
    mean, *rest = (part.copy() for part in np.split(values[2:].reshape(size, -1), np.cumsum(widths)[:-1], axis=1))
    return Proposal(mean[:, 0], *rest)
