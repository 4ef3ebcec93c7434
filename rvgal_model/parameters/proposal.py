"""A distribution that can take a posterior's shape, and the fixed points that are drawn from it.

In coordinates that a Gaussian makes standard, each parameter is drawn given those before it:

    z = centre(earlier) + exp(spread(earlier)) * quantiles(noise)

Scales come first, so a coefficient's spread can grow with them, and `quantiles` can skew each one. A stored posterior
holds a proposal and weights, but no points: what is drawn here must therefore never change.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import count as count_up
from itertools import islice
from statistics import NormalDist

import numpy as np

from rvgal_model.columns import Floats, Ints

KNOTS = np.array(
    [-2.5, -1.8, -1.0, 0.0, 1.0, 1.8, 2.5]
)  # of the noise; between and beyond them `quantiles` is straight
_LEVELS = np.array([NormalDist().cdf(knot) for knot in KNOTS])
# The first so many parameters bend and widen the later ones: all the scales, within these limits.
_FEWEST_DRIVERS, _MOST_DRIVERS = 8, 40
_WIDE_EVERY = 4  # one draw in so many has wider noise, which bounds the weights
_LARGEST_LOG_SPREAD = 2.5


@dataclass(frozen=True, eq=False)
class Proposal:
    mean: Floats  # [d]
    root: Floats  # [d, d]: a point is mean + root @ z
    centres: Floats  # [d, 1 + d + drivers]: on a constant, the earlier z, and the drivers' bends
    spreads: Floats  # [d, 1 + 2 drivers]: on a constant, the drivers and their bends
    quantiles: Floats  # [d, knots]

    @classmethod
    def around(cls, mean: Floats, covariance: Floats, is_scale: Ints) -> "Proposal":
        """A little wider than the Gaussian, whose tails are too short."""
        size = len(mean)
        drivers = min(size, max(int(is_scale.sum()), _FEWEST_DRIVERS), _MOST_DRIVERS)
        centres, spreads = np.zeros((size, 1 + size + drivers)), np.zeros((size, 1 + 2 * drivers))
        quantiles = np.tile(KNOTS * (1 + 0.6 / size), (size, 1))
        return cls(mean, ordered_root(covariance, is_scale), centres, spreads, quantiles)

    @property
    def drivers(self) -> int:
        return int(self.spreads.shape[1]) // 2

    @lru_cache(maxsize=4)  # noqa: B019 - a round asks for the same ones several times
    def features(self, count: int) -> tuple[Floats, Floats]:
        """[1 + d + drivers, count]: a constant, draws of z, and the drivers' bends. Also the log density of z."""
        size, drivers = len(self.mean), self.drivers
        noise, log_density = _noise(count, size)
        features = np.zeros((1 + size + drivers, count))
        features[0], widening = 1, np.r_[: 1 + drivers, 1 + size : len(features)]
        for place, (own, quantiles) in enumerate(zip(noise, self.quantiles, strict=True)):
            piece = np.searchsorted(KNOTS[1:-1], own)
            slopes = np.diff(quantiles) / np.diff(KNOTS)
            log_spread = (self.spreads[place] @ features[widening]).clip(-_LARGEST_LOG_SPREAD, _LARGEST_LOG_SPREAD)
            skewed = quantiles[piece] + slopes[piece] * (own - KNOTS[piece])
            features[1 + place] = self.centres[place] @ features + np.exp(log_spread) * skewed
            if place < drivers:
                features[1 + size + place] = _bend(features[1 + place])
            log_density = log_density - log_spread - np.log(slopes)[piece]
        features.flags.writeable = log_density.flags.writeable = False
        return features, log_density

    def draws(self, count: int) -> tuple[Floats, Floats]:
        """Points [count, d], and their log density."""
        features, log_density = self.features(count)
        z = features[1 : 1 + len(self.mean)].T
        return self.mean + z @ self.root.T, log_density - np.linalg.slogdet(self.root)[1]

    def fitted_to(self, weights: Floats) -> "Proposal":
        """The proposal most like its own draws under these `weights` [count], which sum to 1."""
        features, size, drivers = self.features(len(weights))[0].T, len(self.mean), self.drivers
        z = features[:, 1 : 1 + size]
        centres, spreads, quantiles = (np.zeros_like(part) for part in (self.centres, self.spreads, self.quantiles))
        effective = 1 / float(weights @ weights)
        # The more slopes there are, the clearer each must be of its noise.
        trusted = effective / max(1, math.log(size * (size + 3 * drivers) / 2) / 2.5)
        for place, own in enumerate(z.T):
            driving = np.arange(min(place, drivers))
            moving, widening = np.r_[: 1 + place, 1 + size + driving], np.r_[0, 1 + driving, 1 + size + driving]
            x, w, log_spread = features[:, moving], features[:, widening], np.zeros(len(z))
            for _ in range(3 if place else 1):  # Fisher scoring, of the centre and the spread in turn
                centres[place, moving] = _regress(x, own, weights * np.exp(-2 * log_spread), trusted)
                residual = own - x @ centres[place, moving]
                squares = (residual * np.exp(-log_spread)) ** 2
                level = weights @ squares
                working = log_spread + (math.log(level) + np.minimum(squares / level, 12) - 1) / 2
                slopes = _regress(w, working, weights, trusted)
                log_spread = (w @ slopes).clip(-_LARGEST_LOG_SPREAD, _LARGEST_LOG_SPREAD)
            spreads[place, np.r_[0, 1 + driving, 1 + drivers + driving]] = slopes
            quantiles[place] = _steadied_quantiles(residual * np.exp(-log_spread), weights, effective / size)
        return replace(self, centres=centres, spreads=spreads, quantiles=quantiles)


def ordered_root(covariance: Floats, is_scale: Ints) -> Floats:
    """The Cholesky factor with the scales first, its rows put back in the parameters' order."""
    order, sds = np.argsort(1 - is_scale, kind="stable"), np.sqrt(covariance.diagonal())
    correlation = (covariance / sds / sds[:, None])[order][:, order]
    root: Floats = sds[:, None] * np.linalg.cholesky(correlation + 1e-14 * np.eye(len(sds)))[order.argsort()]
    return root


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    order = values.argsort()
    return np.asarray(np.interp(levels, weights[order].cumsum() - weights[order] / 2, values[order]))


def _bend(z: Floats) -> Floats:
    """With z itself, this gives a curve with one slope far to the left and another far to the right."""
    return np.asarray(np.sqrt(1 + z * z) - 1)


def _regress(x: Floats, y: Floats, weights: Floats, effective: float) -> Floats:
    """Least squares in which slopes that may be noise are shrunk away. The first column is the constant."""
    weighted = x.T * (weights / weights.sum())
    products, pull = weighted @ x, weighted @ y
    found = np.full(len(pull), 0.5)
    variance = max(float(weighted[0] @ y**2 - pull[0] ** 2), 1e-12) / effective
    for _ in range(8):
        penalty = variance / (found**2 + 1e-12)
        penalty[0] = 0
        found = np.linalg.solve(products + np.diag(penalty), pull)
    return found


def _steadied_quantiles(values: Floats, weights: Floats, evidence: float) -> Floats:
    """Drawn towards a normal's where there is little `evidence` for each parameter. The tails may only lengthen."""
    mean, trust = weights @ values, evidence / (evidence + 15)
    sd = math.sqrt(weights @ (values - mean) ** 2)
    found = trust * weighted_quantiles(values, weights, _LEVELS) + (1 - trust) * (mean + sd * KNOTS)
    slopes = np.maximum(np.diff(found) / np.diff(KNOTS), 0.05 * sd)
    slopes[[0, -1]] = np.maximum(slopes[[0, -1]], slopes[[1, -2]])
    rises = np.r_[0, (slopes * np.diff(KNOTS)).cumsum()]
    return np.asarray(found[len(KNOTS) // 2] + rises - rises[len(KNOTS) // 2])


@lru_cache(maxsize=16)
def _noise(count: int, size: int) -> tuple[Floats, Floats]:
    """[size, count] from a mixture of two normals, and its log density."""
    wide, width = count // _WIDE_EVERY, 1 + 2 / math.sqrt(size)
    noise = np.concatenate([even_normals(count - wide, size), -width * even_normals(wide, size)], axis=1)
    half_square = (noise**2).sum(0) / 2
    parts = math.log(1 - wide / count) - half_square, math.log(wide / count / width**size) - half_square / width**2
    return noise, np.logaddexp(*parts) - size * math.log(2 * math.pi) / 2


@lru_cache(maxsize=16)
def even_normals(count: int, size: int) -> Floats:
    """[size, count]: the normal's quantiles, in the order of Halton's sequence with its digits scrambled."""
    random = np.random.RandomState(0)  # unlike Generator's, its stream is the same in every version of NumPy
    primes = (each for each in count_up(2) if all(each % factor for factor in range(2, math.isqrt(each) + 1)))
    found = np.empty((size, count))
    for row, base in zip(found, islice(primes, size), strict=True):
        rest, place = np.arange(count), np.zeros(count, np.int64)
        while rest.any():
            rest, digit = np.divmod(rest, base)
            place = place * base + random.permutation(base)[digit]
        row[place.argsort()] = _normal_scores(count)
    found.flags.writeable = False
    return found


@cache
def _normal_scores(count: int) -> Floats:
    return np.array([NormalDist().inv_cdf((index + 0.5) / count) for index in range(count)])
