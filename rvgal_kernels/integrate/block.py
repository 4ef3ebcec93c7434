"""A padded block of groups at some parameter points: the rows' side of every integral."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.covariance import Covariance
from rvgal_kernels.core.groups import Groups, Padded
from rvgal_kernels.core.rules import Rule, has_nodes_last
from rvgal_kernels.core.small_matrices import transposed_times
from rvgal_kernels.core.structure import Factor, Structure
from rvgal_kernels.families.base import Prepared
from rvgal_kernels.integrate.modes import Modes, distinct_modes, safe_information
from rvgal_kernels.integrate.quadrature import Centre, Nodes, find_centre, newton_step, place, weigh
from rvgal_kernels.tuning import FARTHEST_START


class Integral(NamedTuple):
    nodes: Nodes
    prepared: Prepared  # the family's intermediates at the nodes, [n, K, C, G]


def pick(columns: Tensor, term_columns: tuple[int, ...]) -> Tensor:
    return torch.stack([columns[index] for index in term_columns]) if term_columns else columns[:0]


def design(structure: Structure, columns: Tensor) -> Tensor:
    """[coefficients, n, G]: the fixed effects' columns, then one for each crossed effect."""
    parts = [pick(columns, structure.fixed)]
    for factor, codes in zip(structure.crossed, structure.levels, strict=True):
        member = columns[factor.code] == codes.to(columns.device)[:, None, None]
        parts.append((member[:, None] * pick(columns, factor.term_columns)).flatten(0, 1))
    return torch.cat(parts) if len(parts) > 1 else parts[0]


def loadings(factor: Factor, covariance: Covariance, columns: Tensor, points: int) -> Tensor:
    """[q, n, 1, C, G]: how each standardised effect moves each row's predictor."""
    z = pick(columns, factor.term_columns)[:, :, None, None]
    return transposed_times(covariance.lower[:, :, None], z).expand(-1, -1, -1, points, -1)


def shifted(eta: Tensor, loading: Tensor, u: Tensor) -> Tensor:
    """eta [n, 1, C, G] plus the effects u [q, K, C, G]: [n, K, C, G]."""
    if has_nodes_last(u):
        return (loading[:, :, 0].permute(2, 3, 1, 0) @ u.permute(2, 3, 0, 1)).permute(2, 3, 0, 1).add_(eta)
    eta = torch.addcmul(eta, loading[0], u[0])
    for effect in range(1, len(u)):
        eta.addcmul_(loading[effect], u[effect])
    return eta


def fixed_part(structure: Structure, columns: Tensor, x: Tensor, beta: Tensor) -> Tensor:
    """[n, 1, C, G]: the predictor without the integrated effects, from `design`'s x and beta [p, C, G or 1]."""
    if beta.shape[2] == 1:
        eta = (beta[:, :, 0].T @ x.flatten(1)).unflatten(1, x.shape[1:]).transpose(0, 1)
    else:
        eta = torch.bmm(x.permute(2, 1, 0).contiguous(), beta.permute(2, 0, 1).contiguous()).permute(1, 2, 0)
    whole: Tensor = eta.contiguous()[:, None]
    return whole if structure.offset is None else whole.add_(columns[structure.offset][:, None, None])


class Rows(NamedTuple):
    """What a block needs of some groups at any parameters."""

    padded: Padded
    x: Tensor  # [coefficients, n, G]


def rows_of(structure: Structure, groups: Groups) -> Rows:
    padded = groups.padded(structure.device)
    return Rows(padded, design(structure, padded.columns))


class Block:
    """`Rows` at `theta` [d, C, G or 1], which is in the structure's working order.

    Its groups are those of the innermost factor. `eta` [n, 1, C, G] overrides the fixed part of the predictor.
    """

    def __init__(self, structure: Structure, rows: Rows, theta: Tensor, eta: Tensor | None = None) -> None:
        factor, points, (columns, row_weight) = structure.integrated[-1], theta.shape[1], rows.padded
        first = structure.coefficients
        last = first + len(factor.entries)
        self.x = rows.x
        self.covariance = Covariance(factor, theta[first:last, None])
        self.loading = loadings(factor, self.covariance, columns, points)
        self.eta = fixed_part(structure, columns, self.x, theta[:first]) if eta is None else eta

        columns = columns[:, :, None, None]
        self.guide = columns[-3:-1] if structure.guided else None
        responses = structure.responses(columns, None if row_weight is None else row_weight[:, None, None])
        if points > 1 and columns.shape[-1] < 64:  # broadcasting along a short last dimension is slow
            y, weight = (part.expand_as(self.eta).contiguous() for part in (responses.y, responses.weight))
            responses = responses._replace(y=y, weight=weight)
        self.family = structure.family_at(responses, theta[last : last + len(structure.family_logs)])

    @cached_property
    def _products(self) -> Tensor:
        return self.loading.unsqueeze(1) * self.loading

    def _project(self, score: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
        """From the rows' predictors to the groups' effects."""
        return (self.loading * score).sum(1), (self._products * information).sum(2)

    def _slopes(self, u: Tensor) -> tuple[Tensor, Tensor]:
        prepared = self.family.prepare(shifted(self.eta, self.loading, u))
        gradient, information = self._project(*self.family.slopes(prepared))
        if self.family.is_log_concave:
            return gradient, information
        working = (self._products * self.family.working_information(prepared)).sum(2)
        return gradient, safe_information(information, working)

    def _climb(self, start: Tensor) -> Centre:
        return find_centre(self._slopes, start, (self.loading.abs() / self.family.unit).amax(1))

    def _least_squares(self, target: Tensor, information: Tensor) -> Centre:
        """Weighted least squares on the rows' own suggestions lands near the mode however far off eta is."""
        return newton_step(*self._project((target - self.eta) * information, information))

    def modes(self) -> Modes:
        """Climb from the fit to all rows, from the fits to those above it and below it, and from the prior's mean."""
        target, information = self.family.start()
        middle = self._least_squares(target, information).mode
        above = target > shifted(self.eta, self.loading, middle)
        halves = self._least_squares(target, information * torch.cat([above, ~above], 1)).mode
        found = self._climb(torch.cat([middle, halves, 0 * middle], 1).clamp(-FARTHEST_START, FARTHEST_START))
        return distinct_modes(found, self.likelihood(found.mode)[0])

    def centre(self) -> Centre:
        """Each group's conditional mode and curvature; of several, the one with the most mass."""
        if self.guide is not None:
            return self._least_squares(*self.guide)
        if not self.family.is_log_concave:
            return self.modes().part(0)
        start = self._least_squares(*self.family.start())
        return start if self.family.is_gaussian else self._climb(start.mode)

    def likelihood(self, u: Tensor) -> tuple[Tensor, Prepared]:
        """The groups' log-likelihood [K, C, G] at `u`, and the family's intermediates."""
        prepared = self.family.prepare(shifted(self.eta, self.loading, u))
        return self.family.log_likelihood(prepared), prepared

    def integrate(self, rule: Rule) -> Integral:
        if not self.family.is_log_concave and self.guide is None:
            modes = self.modes()
            u = modes.place(rule)
            log_likelihood, prepared = self.likelihood(u)
            return Integral(modes.weigh(u, log_likelihood, rule), prepared)
        centre = self.centre()
        u = place(centre, rule)
        log_likelihood, prepared = self.likelihood(u)
        return Integral(weigh(u, log_likelihood, centre, rule, self.family.is_gaussian), prepared)
