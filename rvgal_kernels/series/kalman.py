"""The Kalman filter and smoother of a scalar process, on J columns at once.

Row t sees the process with precision `precision[t]`, which is 0 on padding. Covariances are used, not precisions,
so equal times and nearly exact readings need no care. Shapes use n rows, C parameter points and G groups.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.series.scan import linear_scan, rational_scan


class Process(NamedTuple):
    """From one row to the next, s -> decay s + N(0, innovation)."""

    decay: Tensor  # [n, 1, C, G]
    innovation: Tensor  # [n, 1, C, G]


class Start(NamedTuple):
    """What came before the first row."""

    mean: Tensor  # [J, C, G]: of the process, for each column
    variance: Tensor  # [1, C, G]
    products: Tensor  # [J, J, C, G]: of the whitened columns
    constant: Tensor  # [C, G]: the rest of the log-likelihood


class Filtered(NamedTuple):
    mean: Tensor  # [n + 1, J, C, G]: at the start, then given each row
    variance: Tensor  # [n + 1, 1, C, G]
    error: Tensor  # [n, J, C, G]: each row less its forecast
    weight: Tensor  # [n, 1, C, G]: the precision of that error
    rest: Tensor  # [n, 1, C, G]: one less the gain

    def end(self, start: Start) -> Start:
        weighted = self.error * self.weight
        products = torch.stack([(weighted[:, column, None] * self.error).sum(0) for column in range(len(start.mean))])
        return Start(
            self.mean[-1],
            self.variance[-1],
            start.products + products,
            start.constant + 0.5 * self.rest.log().sum((0, 1)),
        )


class Smoothed(NamedTuple):
    """The log-likelihood's slope in the process's mean, and minus its curvature."""

    ahead_slope: Tensor  # [n, J, C, G]: in each row's forecast
    ahead_curvature: Tensor  # [n, 1, C, G]
    slope: Tensor  # [n + 1, J, C, G]: in `Filtered.mean`
    curvature: Tensor  # [n + 1, 1, C, G]


def run_filter(process: Process, precision: Tensor, columns: Tensor, start: Start) -> Filtered:
    decay, innovation = process
    square, scale = decay.square(), (precision * innovation).add_(1).reciprocal_()
    slope = square * scale
    variance = rational_scan(slope, innovation * scale, slope * precision, start.variance)
    forecast_variance = torch.addcmul(innovation, square, variance[:-1])
    rest = (forecast_variance * precision).add_(1).reciprocal_()
    weight = precision * rest
    mean = linear_scan(rest * decay, columns * forecast_variance.mul_(weight), start.mean)
    return Filtered(mean, variance, torch.addcmul(columns, decay, mean[:-1], value=-1), weight, rest)


def run_smoother(process: Process, filtered: Filtered) -> Smoothed:
    decay, weighted = process.decay, filtered.error * filtered.weight
    carry, square = (decay * filtered.rest).flip(0), decay.square()
    slope = linear_scan(carry, (decay * weighted).flip(0), torch.zeros_like(weighted[0])).flip(0)
    curvature = linear_scan(carry.square(), (square * filtered.weight).flip(0), torch.zeros_like(carry[0])).flip(0)
    ahead_curvature = torch.addcmul(filtered.weight, filtered.rest.square(), curvature[1:])
    return Smoothed(weighted.addcmul_(filtered.rest, slope[1:]), ahead_curvature, slope, curvature)
