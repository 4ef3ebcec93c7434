"""A padded block of series whose rows are Gaussian sites, and the posterior of its effects and process given them."""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.covariance import Covariance
from rvgal_kernels.core.groups import Padded
from rvgal_kernels.core.small_matrices import covariance_root, dot, times, transposed_times
from rvgal_kernels.core.structure import ONE, Structure
from rvgal_kernels.integrate.block import design, fixed_part, loadings
from rvgal_kernels.series.kalman import Filtered, Process, Smoothed, Start, run_filter, run_smoother
from rvgal_kernels.series.past import Past
from rvgal_kernels.tuning import FORGOTTEN_AFTER, LARGEST_LOG_SCALE


class Sites(NamedTuple):
    """Row t's likelihood is taken for exp(-precision (eta - target)^2 / 2). Each is [n, 1, C or 1, G]."""

    target: Tensor
    precision: Tensor


class Series:
    """Padded `rows` in order of time, and what came before them, at `theta` [d, C, G or 1].

    The J = 1 + q columns that are filtered are the residual, and how each standardised effect moves the predictor.
    """

    def __init__(self, structure: Structure, rows: Padded, past: Past | None, theta: Tensor) -> None:
        assert structure.series is not None
        self.structure, self.rows, self.past, self.theta = structure, rows, past, theta
        columns, unit, first = rows.columns, structure.unit, len(structure.fixed)
        self.h = theta[first + len(unit.entries) :]
        self.x = design(structure, columns)
        self.eta = fixed_part(structure, columns, self.x, theta[:first])
        self.shape = self.eta.shape[2:]
        self.covariance = Covariance(unit, theta[first : first + len(unit.entries), None]) if unit.size else None
        self.loading = self.eta[:, :0]
        if self.covariance:
            self.loading = loadings(unit, self.covariance, columns, theta.shape[1])[:, :, 0].transpose(0, 1)
        weight = None if rows.row_weight is None else rows.row_weight[:, None, None]
        self.family = structure.family_at(structure.responses(columns[:, :, None, None], weight), self.h[2:])

        time = columns[structure.series]
        before = time[:1] if past is None else torch.where(past.rows > 0, past.time, time[:1])
        log_sd, log_timescale = self.h[:2].clamp(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)
        self.gaps = time.diff(dim=0, prepend=before).clamp_min(0) * columns[ONE]
        self.rate, self.stationary = torch.exp(-log_timescale), torch.exp(2 * log_sd)
        self.elapsed = (self.gaps[:, None, None] * self.rate).clamp_max_(FORGOTTEN_AFTER)
        self.process = Process(torch.exp(-self.elapsed), (-2 * self.elapsed).expm1_().mul_(-self.stationary))

    def until(self, rows: Tensor) -> "Series":
        """With the process standing still after these first `rows` [n, 1, 1, G]."""
        stopped = copy(self)
        stopped.process = Process(torch.where(rows, self.process.decay, 1), self.process.innovation * rows)
        return stopped

    @cached_property
    def unfolded(self) -> Tensor:
        """[1, G]: 1 where the process starts from its stationary distribution."""
        return torch.ones_like(self.rows.columns[0, :1]) if self.past is None else (self.past.rows == 0).double()

    @cached_property
    def folded(self) -> Start:
        assert self.past is not None
        return self.past.start(self.structure, self.h)

    def place(self, term_columns: tuple[int, ...], values: Tensor) -> Tensor:
        """Coefficients [terms, ..., G or 1] as those of the past's columns: [k + 1, ..., G or 1]."""
        placed = values.new_zeros(len(self.structure.predictors) + 2, *values.shape[1:])
        placed.index_add_(0, self.positions(term_columns), values)
        if self.past is None:
            return placed
        at_datum = placed[0] + dot(placed[:-1], self.past.datum)
        return torch.cat([at_datum[None], placed[1:].expand(-1, *at_datum.shape)])

    def positions(self, term_columns: tuple[int, ...]) -> Tensor:
        order = [ONE, *self.structure.predictors]
        return torch.tensor([order.index(each) for each in term_columns], dtype=torch.int64, device=self.theta.device)

    @cached_property
    def mixing(self) -> Tensor:
        """[k + 1, J, C, G]: the columns, as combinations of the past's."""
        fixed, unit = self.structure.fixed, self.structure.unit
        residual = -self.place(fixed, self.theta[: len(fixed)]).expand(-1, *self.shape)
        residual[:-1] += 0 if self.past is None else self.past.centre[:, None]
        residual[-1] = 1
        effects = [self.place(unit.term_columns, self.covariance.lower[:, :, 0])] if self.covariance else []
        return torch.cat([residual[:, None], *(each.expand(-1, -1, *self.shape) for each in effects)], 1)

    def start(self, mixing: Tensor) -> Start:
        zeros, variance = self.eta.new_zeros(mixing.shape[1], *self.shape), (self.stationary * self.unfolded)[None]
        if self.past is None:
            return Start(zeros, variance, zeros[None], zeros[0])
        mean, products = dot(self.folded.mean, mixing), dot(self.folded.products[:, :, None], mixing[:, None])
        return Start(
            mean, variance + self.folded.variance, dot(mixing[:, :, None], products[:, None]), self.folded.constant
        )

    def run(self, sites: Sites, columns: Tensor, mixing: Tensor) -> tuple[Filtered, Start, Start]:
        """Filter some columns [n, J, C, G], which are these combinations of the past's. Also the start and the end."""
        start = self.start(mixing)
        filtered = run_filter(self.process, sites.precision, columns, start)
        return filtered, start, filtered.end(start)


def effects_given(products: Tensor) -> tuple[Tensor, Tensor]:
    """From whitened `products` [J, J, ...]: the standardised effects' mean [q, ...] and covariance root."""
    if len(products) == 1:
        return products[1:, 0], products[1:, 1:]
    root = covariance_root(products[1:, 1:])
    return times(root, transposed_times(root, products[1:, 0])), root


def log_marginal(end: Start) -> tuple[Tensor, Tensor]:
    """With the effects integrated out. Also [q, J, ...] their mean, and then their covariance root."""
    mean, root = effects_given(end.products)
    fit = end.constant - 0.5 * (end.products[0, 0] - (mean * end.products[1:, 0]).sum(0))
    return fit + root.diagonal().log().sum(-1), torch.cat([mean[:, None], root], 1)


class Path:
    """The posterior given `sites`. Its J columns are the mean and q independent parts of the effects' uncertainty.

    So an expected square is a sum of squares over the columns.
    """

    def __init__(self, series: Series, sites: Sites) -> None:
        self.series, self.sites = series, sites
        columns = torch.cat([sites.target - series.eta, series.loading], 1)
        self.given_effects, self.start, end = series.run(sites, columns, series.mixing)
        self.log_likelihood, self.effects = log_marginal(end)

    def averaged(self, columns: Tensor) -> Tensor:
        """[any, J, C, G] as the series has them -> with the effects at their posterior."""
        if not len(self.effects):
            return columns
        found = dot(columns[:, 1:].transpose(0, 1)[:, :, None], -self.effects)
        found[:, 0] += columns[:, 0]
        return found

    @cached_property
    def filtered(self) -> Filtered:
        return self.given_effects._replace(
            mean=self.averaged(self.given_effects.mean), error=self.averaged(self.given_effects.error)
        )

    @cached_property
    def smoothed(self) -> Smoothed:
        return run_smoother(self.series.process, self.filtered)

    @cached_property
    def predictor(self) -> tuple[Tensor, Tensor]:
        """[n, 1, C, G]: each site's target less the linear predictor's mean, and that predictor's variance."""
        filtered, smoothed, variance = self.filtered, self.smoothed, self.filtered.variance[1:]
        residual = (filtered.rest * filtered.error).addcmul_(variance, smoothed.slope[1:], value=-1)
        spread = torch.addcmul(variance, variance.square(), smoothed.curvature[1:], value=-1)
        return residual[:, :1], spread + residual[:, 1:].square().sum(1, keepdim=True)

    def one_step_ahead(self) -> tuple[Tensor, Tensor]:
        """The same, given only the rows before each."""
        error, process = self.given_effects.error.transpose(0, 1), self.series.process
        products = error[:, None] * (error * self.given_effects.weight[:, 0])
        mean, root = effects_given(self.start.products[:, :, None] + products.cumsum(2) - products)
        variance = torch.addcmul(process.innovation, process.decay.square(), self.given_effects.variance[:-1])
        spread = (root * error[1:, None]).sum(0).square().sum(0)
        return (error[0] - (mean * error[1:]).sum(0))[:, None], variance + spread[:, None]

    def gradient(self, in_family: Tensor) -> Tensor:
        """[d, C, G], by Fisher's identity. `in_family` [m, C, G] is the rows' own part for the family's parameters."""
        series, filtered, smoothed = self.series, self.filtered, self.smoothed
        decay, innovation = series.process
        in_beta = (series.x[:, :, None] * (self.sites.precision * self.predictor[0])[:, 0]).sum(1)
        in_variance = smoothed.ahead_slope.square().sum(1, keepdim=True) - smoothed.ahead_curvature
        in_decay = (smoothed.ahead_slope * filtered.mean[:-1]).sum(1, keepdim=True)
        in_decay.addcmul_(in_variance * decay, filtered.variance[:-1] - series.stationary)
        at_start = smoothed.slope[0].square().sum(0) - smoothed.curvature[0]
        in_sd = (in_variance * innovation).sum(0) + at_start * series.stationary * series.unfolded
        in_h = torch.cat([in_sd, in_decay.mul_(decay).mul_(series.elapsed).sum(0), in_family])
        if series.past is not None:
            mixing = self.averaged(series.mixing)
            products = (mixing[:, None] * mixing).sum(2)
            slopes = Start(
                (mixing * smoothed.slope[0]).sum(1), at_start / 2, products / -2, torch.ones_like(at_start[0])
            )
            in_h += series.past.gradient(series.structure, series.h, slopes)
            in_columns = dot(series.folded.products, mixing[:, 0]) - series.folded.mean * smoothed.slope[0, 0]
            in_columns = in_columns[:-1] + series.past.datum[:, None] * in_columns[0]
            in_beta += in_columns[series.positions(series.structure.fixed)]
        if not series.covariance:
            return torch.cat([in_beta, in_h])
        in_entries = series.covariance.scores(self.effects).sum(1)
        in_entries[: len(self.effects)] += len(self.effects)  # each column's score took away one
        return torch.cat([in_beta, in_entries, in_h])

    def coefficient_information(self) -> Tensor:
        """[p, p, C, G]: minus the Hessian in the fixed effects, with the sites held."""
        series, size = self.series, len(self.series.x)
        x = series.x.transpose(0, 1)[:, :, None].expand(-1, -1, *series.shape)
        own = series.place(series.structure.fixed, torch.eye(size, dtype=x.dtype, device=x.device)[..., None, None])
        mixing = torch.cat([own.expand(-1, -1, *series.shape), series.mixing[:, 1:]], 1)
        products = series.run(self.sites, torch.cat([x, series.loading], 1), mixing)[2].products
        shared = (self.effects[:, 1:, None] * products[size:, None, :size]).sum(0)
        return products[:size, :size] - (shared[:, :, None] * shared[:, None]).sum(0)
