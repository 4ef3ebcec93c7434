"""The R-VGAL update: a posterior is its prior plus the summed terms of its groups."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Batched
from rvgal_kernels.core.gaussians import Normal, Quadratic, maximise, root_of
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.fit.crossed import collapse, level_precision, with_zeros
from rvgal_kernels.fit.mode_search import safe_fraction


class Prior(NamedTuple):
    core: Quadratic  # one member: of the state without crossed effects
    phi: Normal  # one member: of the crossed factors' r covariance parameters, of which there may be none


@dataclass(frozen=True)
class Estimates(Batched):
    """B posteriors."""

    state: Normal
    prior: Quadratic  # of the state; with crossed factors, the Gaussian that stands in for their hierarchy
    trusted: Tensor  # [B]: the state is the undamped update
    phi: Normal  # where the next quadrature over the crossed factors' covariances starts
    mean: Tensor  # [B, d + r]: of the state, then phi
    covariance: Tensor  # [B, d + r, d + r]


def initial(structure: Structure, prior: Prior, count: int) -> Estimates:
    """Posteriors of no rows."""
    whole = prior.core.embed(torch.arange(structure.core_size), structure.size)
    if structure.crossed:
        levels = with_zeros(structure, level_precision(structure, prior.phi.mean)[0])
        whole = replace(whole, precision=whole.precision + levels)
    state = Normal(whole.centre, whole.precision, root_of(whole.precision)[0])
    one = Estimates(state, whole, torch.zeros(1, dtype=torch.bool), prior.phi, *_side_by_side(state, prior.phi))
    return one.take(torch.zeros(count, dtype=torch.int64))


def update(structure: Structure, prior: Prior, previous: Estimates, likelihood: Quadratic, damped: Tensor) -> Estimates:
    """The posteriors under `likelihood`. Where `damped` [B], no scale moves far from the likelihood's centre."""
    joint = torch.zeros_like(damped)
    if structure.crossed:
        previous, joint = _with_crossed(structure, prior, previous, likelihood)
    state, trusted = maximise(likelihood, previous.prior)
    step = state.mean - likelihood.centre
    fraction = torch.where(damped, safe_fraction(structure, step), 1)
    state, trusted = replace(state, mean=state.mean - (1 - fraction[:, None]) * step), trusted & (fraction == 1)
    plain = Estimates(state, previous.prior, trusted, previous.phi, *_side_by_side(state, previous.phi))
    return replace(plain, mean=previous.mean, covariance=previous.covariance).where(joint & trusted, plain)


def _side_by_side(state: Normal, phi: Normal) -> tuple[Tensor, Tensor]:
    """The joint moments, were the two independent."""
    size, more = state.mean.shape[1], phi.mean.shape[1]
    if not more:
        return state.mean, state.covariance
    covariance = torch.nn.functional.pad(state.covariance, (0, more, 0, more))
    covariance[:, size:, size:] = phi.covariance
    return torch.cat([state.mean, phi.mean], 1), covariance


def _with_crossed(
    structure: Structure, prior: Prior, previous: Estimates, likelihood: Quadratic
) -> tuple[Estimates, Tensor]:
    """Integrate over the crossed factors' covariances. Also [B] whether that gave finite moments."""
    core, members, finite = prior.core.embed(torch.arange(structure.core_size), structure.size), [], []
    for index in torch.arange(len(previous))[:, None]:
        own, before = likelihood.take(index), previous.take(index)
        state, valid = maximise(own, before.prior)
        found = collapse(structure, own.around(state.mean).where(valid, own), core, prior.phi, before.phi)
        finite.append(bool((found.mean.sum() + found.covariance.sum()).isfinite()))
        after = replace(
            before, prior=found.prior, phi=found.phi, mean=found.mean[None], covariance=found.covariance[None]
        )
        members.append(after if finite[-1] else before)
    return members[0].join(*members[1:]), torch.tensor(finite)
