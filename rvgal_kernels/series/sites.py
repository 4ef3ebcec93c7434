"""Gaussian sites for a series' rows: the rows themselves for a Gaussian response, else by expectation propagation.

Each site is set so that the linear predictor has the mean and variance that it would with the row's true
likelihood. Unlike Laplace's method that is nearly unbiased for binary rows and small counts.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.rules import Rule
from rvgal_kernels.families.base import Moments
from rvgal_kernels.integrate.quadrature import is_small
from rvgal_kernels.series.path import Path, Series, Sites
from rvgal_kernels.tuning import (
    MOST_SWEEPS,
    SITE_TOLERANCE,
    SMOOTH_SWEEPS,
    UNDAMPED_SWEEPS,
    VARIANCE_STEP,
    WEAKEST_SITE,
)


class Fitted(NamedTuple):
    path: Path
    corrections: Tensor  # [n, 1, C, G]: the log of what each row's likelihood holds beyond its site
    in_family: Tensor  # [m, n, 1, C, G]: each row's expected slope in the family's parameters
    # [n, 1, C, G]: the corrections' slope in the predictor's variance, if some sites could not match that variance
    unmatched: Tensor | None = None

    @property
    def value(self) -> Tensor:
        return self.path.log_likelihood + self.corrections.sum((0, 1))


def fit_sites(series: Series, rule: Rule, start: Sites | None = None, smooth: bool = False) -> Fitted:
    family = series.family
    path = Path(series, start or Sites(*family.start()))
    if family.is_gaussian:
        at_target = family.prepare(path.sites.target)
        return Fitted(path, family.log_density(at_target), series.eta[None, :0])
    for sweep in range(1, MOST_SWEEPS + 1):
        (target, precision), (residual, variance) = path.sites, path.predictor
        marginal, variance = target - residual, variance.clamp_min(1e-100)
        # The cavity: the predictor's distribution without the row's own site.
        kept = torch.addcmul(torch.ones_like(variance), precision, variance, value=-1).clamp_min_(1e-10)
        cavity = Moments(marginal - residual * (1 - kept) / kept, variance / kept)
        tilted = family.tilted(cavity, Moments(marginal, variance), rule)
        moves = (tilted.mean - marginal).square() / variance
        if sweep == SMOOTH_SWEEPS if smooth else sweep == MOST_SWEEPS or is_small(moves, SITE_TOLERANCE, sweep):
            break
        # A site may not curve upwards, but it can still match the mean.
        new = (1 / tilted.as_guide(Moments(marginal, variance)).variance - 1 / cavity.variance).clamp_min(
            WEAKEST_SITE / cavity.variance
        )
        if smooth and not family.is_log_concave:  # its sites reach that floor, and each would put a kink in the result
            new = torch.where(precision > 0, precision, new)
        pull = (tilted.mean - cavity.mean) / cavity.variance + new * (tilted.mean - marginal)
        if sweep > UNDAMPED_SWEEPS:
            new, pull = (new + precision) / 2, (pull + precision * residual) / 2
        path = Path(series, Sites(marginal + pull / new, new * (family.weight > 0)))
    unmatched = (
        None if family.is_log_concave else (tilted.variance - variance) / (2 * variance**2) * (family.weight > 0)
    )
    of_site = 0.5 * (kept.log() - precision * kept * (target - cavity.mean).square())
    return Fitted(path, (tilted.log_total - of_site) * (family.weight > 0), tilted.parameter_slopes, unmatched)


def unmatched_gradient(fitted: Fitted) -> Tensor | float:
    """[d, C, G]: what Fisher's identity misses where sites could not match their rows' variance, by differences."""
    if fitted.unmatched is None:
        return 0.0
    series, sites = fitted.path.series, fitted.path.sites
    structure, theta, first = series.structure, series.theta, len(series.structure.fixed)
    entries, gradient = structure.unit.entries, theta.new_zeros(len(theta), *series.shape)
    # The family's parameters reach the variance only through folded rows.
    for place in range(first, first + len(entries) + 2 if series.past is None else len(theta)):
        step, moved = torch.full_like(theta[0], VARIANCE_STEP), theta.clone()
        if len(structure.unit.term_columns) <= place - first < len(entries):  # in the units of its row
            step *= theta[first + entries[place - first][0]].exp() + theta[place].abs()
        moved[place] += step
        variance = Path(Series(structure, series.rows, series.past, moved), sites).predictor[1]
        gradient[place] = (fitted.unmatched * (variance - fitted.path.predictor[1])).sum((0, 1)) / step
    return gradient


def family_gradient(fitted: Fitted) -> Tensor:
    """[m, C, G]."""
    path, family = fitted.path, fitted.path.series.family
    if not family.is_gaussian:
        return fitted.in_family.sum((1, 2))
    residual, variance = path.predictor
    # The slopes are linear in the squared residual, so they can be taken at its root mean square.
    at = path.sites.target - torch.addcmul(variance, residual, residual).sqrt_()
    return family.parameter_slopes(family.prepare(at)).first.sum((1, 2))
