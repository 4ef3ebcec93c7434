"""The R-VGAL update: a posterior is its prior plus the summed terms of its groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Batched
from rvgal_kernels.core.gaussians import Normal, Quadratic, maximise, root_of
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.fit.crossed import Collapsed, collapse, first_stand_in, joint_moments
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
        whole = replace(whole, precision=whole.precision + first_stand_in(structure, prior.phi))
    state = Normal(whole.centre, whole.precision, root_of(whole.precision)[0])
    one = Estimates(state, whole, torch.zeros(1, dtype=torch.bool), prior.phi, *_side_by_side(state, prior.phi))
    return one.take(torch.zeros(count, dtype=torch.int64))


def update(structure: Structure, prior: Prior, previous: Estimates, likelihood: Quadratic, damped: Tensor) -> Estimates:
    """The posteriors under `likelihood`. Where `damped` [B], no scale moves far from the likelihood's centre."""
    joint = torch.zeros_like(damped)
    if structure.crossed and not likelihood.precision.any():
        previous = initial(structure, prior, len(previous))
    elif structure.crossed:
        previous, joint = _with_crossed(structure, prior, previous, likelihood)
    state, trusted = maximise(likelihood, previous.prior)
    step = state.mean - likelihood.centre
    fraction = torch.where(damped, safe_fraction(structure, step), 1)
    state, trusted = replace(state, mean=state.mean - (1 - fraction[:, None]) * step), trusted & (fraction == 1)
    plain = Estimates(state, previous.prior, trusted, previous.phi, *_side_by_side(state, previous.phi))
    return replace(plain, mean=previous.mean, covariance=previous.covariance).where(joint & trusted, plain)


class Hierarchy:
    """Gives the prior that `update` would let stand in for the crossed factors, in place of the `present` one."""

    def __init__(self, structure: Structure, prior: Prior, start: Estimates) -> None:
        self._structure, self._prior, self._last = structure, prior, start

    def __call__(self, likelihood: Quadratic, present: Quadratic) -> Quadratic:
        start = replace(self._last, prior=present)
        first, *rest = (
            replace(before, prior=found.prior, phi=found.nodes.phi).where(found.prior.is_finite(), before)
            for before, found in _collapse_each(self._structure, self._prior, start, likelihood)
        )
        self._last = first.join(*rest)
        return self._last.prior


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
    members, finite = [], []
    for before, found in _collapse_each(structure, prior, previous, likelihood):
        mean, covariance = joint_moments(structure, found)
        finite.append(bool((mean.sum() + covariance.sum()).isfinite()))
        after = replace(before, prior=found.prior, phi=found.nodes.phi, mean=mean[None], covariance=covariance[None])
        members.append(after if finite[-1] else before)
    return members[0].join(*members[1:]), torch.tensor(finite)


def _collapse_each(
    structure: Structure, prior: Prior, previous: Estimates, likelihood: Quadratic
) -> Iterator[tuple[Estimates, Collapsed]]:
    core = prior.core.embed(torch.arange(structure.core_size), structure.size)
    for index in torch.arange(len(previous))[:, None]:
        before = previous.take(index)
        yield before, collapse(structure, likelihood.take(index), core, prior.phi, before.prior, before.phi)
