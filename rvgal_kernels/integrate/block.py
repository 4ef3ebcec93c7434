"""A padded block of groups at some parameter points: the rows' side of every integral."""

from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.covariance import Covariance
from rvgal_kernels.core.groups import Padded
from rvgal_kernels.core.rules import Rule
from rvgal_kernels.core.small_matrices import transposed_times
from rvgal_kernels.core.structure import Factor, Structure
from rvgal_kernels.families.base import Prepared
from rvgal_kernels.integrate.quadrature import Centre, Nodes, find_centre, newton_step, place, weigh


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


class Block:
    """Padded `rows` at `theta` [d, C, G or 1], which is in the structure's working order.

    Its groups are those of the innermost factor. `eta` [n, 1, C, G] overrides the fixed part of the predictor.
    """

    def __init__(self, structure: Structure, rows: Padded, theta: Tensor, eta: Tensor | None = None) -> None:
        factor, points, columns = structure.integrated[-1], theta.shape[1], rows.columns
        first = structure.coefficients
        last = first + len(factor.entries)
        self.x = design(structure, columns)
        self.covariance = Covariance(factor, theta[first:last, None])
        self.loading = loadings(factor, self.covariance, columns, points)
        self.eta = fixed_part(structure, columns, self.x, theta[:first]) if eta is None else eta

        columns = columns[:, :, None, None]
        responses = structure.responses(columns, None if rows.row_weight is None else rows.row_weight[:, None, None])
        if points > 1 and columns.shape[-1] < 64:  # broadcasting along a short last dimension is slow
            y, weight = (part.expand_as(self.eta).contiguous() for part in (responses.y, responses.weight))
            responses = responses._replace(y=y, weight=weight)
        self.family = structure.family_at(responses, theta[last : last + len(structure.family_logs)])

    def centre(self) -> Centre:
        """Each group's conditional mode and curvature."""
        products = self.loading.unsqueeze(1) * self.loading

        def project(score: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
            return (self.loading * score).sum(1), (products * information).sum(2)

        def slopes(u: Tensor) -> tuple[Tensor, Tensor]:
            return project(*self.family.slopes(self.family.prepare(shifted(self.eta, self.loading, u))))

        # Weighted least squares on the rows' own suggestions lands near the mode however far off eta is.
        target, information = self.family.start()
        start = newton_step(*project((target - self.eta) * information, information))
        if self.family.is_gaussian:
            return start
        return find_centre(slopes, start.mode, self.loading.abs().amax(1))

    def likelihood(self, u: Tensor) -> tuple[Tensor, Prepared]:
        """The groups' log-likelihood [K, C, G] at `u`, and the family's intermediates."""
        prepared = self.family.prepare(shifted(self.eta, self.loading, u))
        return self.family.log_likelihood(prepared), prepared

    def integrate(self, rule: Rule) -> Integral:
        centre = self.centre()
        u = place(centre, rule)
        log_likelihood, prepared = self.likelihood(u)
        return Integral(weigh(u, log_likelihood, centre, rule, self.family.is_gaussian), prepared)
