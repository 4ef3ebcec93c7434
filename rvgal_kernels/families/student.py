"""Measurements with outliers."""

import math

import torch
from torch import Tensor

from rvgal_kernels.core.rules import Rule
from rvgal_kernels.families.base import Moments, ParameterSlopes, Prepared, Responses, Tilted
from rvgal_kernels.families.continuous import TINY, standard_gamma, trigamma
from rvgal_kernels.families.measurement import Measurement
from rvgal_kernels.tuning import FURTHER_SCALE_NODES, NEGLIGIBLE_LOG_DENSITY


class StudentT(Measurement):
    """y = eta + sigma t, where t has df degrees of freedom. Parameters: log sigma, log df."""

    serves = (("student_t", "identity"),)
    is_log_concave, smooth_powers = False, (2.0, -1.0)

    def __init__(self, responses: Responses, parameters: Tensor, z: Tensor | None = None) -> None:
        super().__init__(responses, parameters, z)
        # Past exp(14) it is a Gaussian to six digits, and the gamma functions cancel to noise.
        self.log_sigma, self.df = self.local[0], self.local[1].clamp(-10, 14).exp()
        self.width = self.df * torch.exp(2 * self.log_sigma)
        self.pull = self.weight * (self.df + 1)

    @property
    def unit(self) -> Tensor:
        return self.log_sigma.exp()

    def start(self) -> tuple[Tensor, Tensor]:
        return self.y, self.weight * torch.exp(-2 * self.log_sigma)

    def prepare(self, eta: Tensor) -> Prepared:
        residual = self.y - eta
        square = residual.square()
        return residual, square, (square + self.width).reciprocal_()

    def log_density(self, prepared: Prepared) -> Tensor:
        half = self.df / 2
        normaliser = (half + 0.5).lgamma() - half.lgamma() - 0.5 * (math.pi * self.width).log()
        return torch.addcmul(self.weight * normaliser, self.pull, (prepared[1] / self.width).log1p_(), value=-0.5)

    def slopes(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        residual, square, inverse = prepared
        working = self.working_information(prepared)
        return working * residual, torch.addcmul(working, working, square * inverse, value=-2)

    def working_information(self, prepared: Prepared) -> Tensor:
        """The weights of iteratively reweighted least squares."""
        return self.pull * prepared[2]

    def local_slopes(self, prepared: Prepared) -> ParameterSlopes:
        (residual, square, inverse), half, weight = prepared, self.df / 2, self.weight
        outlying, inlying = square * inverse, self.width * inverse
        in_sigma, curved = self.pull * outlying - weight, self.pull * outlying * inlying
        gammas = weight * half * ((half + 0.5).digamma() - half.digamma())
        own = gammas - weight * half * (square / self.width).log1p_()
        trigammas = weight * half**2 * (trigamma(half + 0.5) - trigamma(half))
        lean, score = weight * self.df * outlying, residual * inverse
        return ParameterSlopes.of(
            [in_sigma, own + in_sigma / 2],
            [[-2 * curved, lean - curved], [own + trigammas + lean - curved / 2]],
            [-2 * self.pull * inlying * score, (weight * self.df - self.pull * inlying) * score],
        )

    def tilted(self, normal: Moments, guide: Moments, rule: Rule) -> Tilted:
        """A t is a normal whose precision has a gamma multiplier, and given that, all is in closed form.

        So the rule runs over the multiplier's log, and takes in both the row as an outlier and as an ordinary one.
        Weights must be 0 or 1.
        """
        gap, half, noise = self.y - normal.mean, self.df / 2, self.width / self.df
        count, square = len(rule.weights) + FURTHER_SCALE_NODES, gap.square()

        def height(log_scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """The log of the integrand, the gamma's part of it, and the precision of `gap`."""
            scale = log_scale.exp()
            precision, own = (
                scale / torch.addcmul(noise, scale, normal.variance),
                (log_scale + 1).sub_(scale).mul_(half),
            )
            return torch.add(own, precision.log().addcmul_(precision, square, value=-1), alpha=0.5), own, precision

        peaks = torch.stack(torch.broadcast_tensors((self.df + 1) / (self.df + square / noise), torch.ones_like(gap)))
        for _ in range(3):  # EM steps, from either side
            left = noise / (noise + peaks * normal.variance)
            peaks = (self.df + 1) / (self.df + left * (left * square + normal.variance) / noise)
        peaks = peaks.log()
        heights = height(peaks)[0]
        # A peak that is far the lower is left out, smoothly, since Hessians are taken from differences.
        low, high = torch.lerp(peaks.flip(0), peaks, (heights - heights.flip(0) + NEGLIGIBLE_LOG_DENSITY).sigmoid())
        fall = NEGLIGIBLE_LOG_DENSITY / (half + 0.25)
        first = low - fall / 2 - (2 * fall + fall**2 / 4).sqrt()
        step = (high + (fall + (2 * fall).sqrt()).log1p() - first) / (count - 1)
        places = torch.arange(count, dtype=gap.dtype, device=gap.device).view(-1, *[1] * step.dim())
        heights, own, precision = height(torch.addcmul(first, places, step))
        largest = heights.amax(0)
        weights = heights.sub_(largest).clamp_min_(-200).exp_()
        total = weights.sum(0)
        weighted = weights.div_(total) * precision
        average, second = weighted.sum(0), weighted.mul_(precision).sum(0)
        # The total's slope in the normal's mean, and twice that in its variance.
        slope, spread = self.weight * gap * average, self.weight * (square * second - average)
        in_sigma = self.weight * (square * average - 1) - normal.variance * spread
        in_df = self.weight * ((weights * own).sum(0) + half * (half.log() - half.digamma()))
        normaliser = half * (half.log() - 1) - half.lgamma() - 0.5 * math.log(2 * math.pi)
        return Tilted(
            self.weight * (largest + (total * step).log() + normaliser),
            normal.mean + normal.variance * slope,
            normal.variance * (1 + normal.variance * (spread - slope.square())),
            self.chain(torch.stack([in_sigma, in_df])),
        )

    def log_constant(self) -> Tensor:
        return 0 * self.weight

    def decay_length(self, eta: Tensor) -> Tensor:
        distance = (self.y - eta).abs()
        spread = ((self.width + distance**2) / self.df).sqrt()
        return spread / (1 + distance / spread)

    def mean(self, eta: Tensor) -> Tensor:
        """The centre, which exists even where the mean does not."""
        return eta

    def sample(self, eta: Tensor, generator: torch.Generator) -> Tensor:
        chi_square = 2 * standard_gamma(self.df / 2, eta, generator).clamp_min(TINY**0.5)
        return eta + (self.width / chi_square).sqrt() * torch.randn(eta.shape, generator=generator, dtype=eta.dtype)
