"""What a revisit works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.gaussians import Quadratic, sum_by
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.fit.anchor import Anchor, Terms, compute_gradients, compute_terms


@dataclass(frozen=True)
class Problem:
    """B posteriors, each the product of a prior, terms that are held fixed, and the groups at hand."""

    structure: Structure
    groups: Groups
    parent: Tensor  # [S]: the posterior of each owner
    prior: Quadratic
    held: Quadratic  # frozen groups, and those on other workers
    fraction: Tensor  # [B]: the groups at hand's part of all, and so of the error budget
    hierarchy: Callable[[Quadratic, Quadratic], Quadratic] | None = (
        None  # an `estimator.Hierarchy`, which renews `prior`
    )

    def terms(self, anchor: Anchor, active: Tensor) -> Steps[Terms]:
        """Terms by owner, of the `active` [B] posteriors; the others' are zero."""
        return compute_terms(self.structure, self._of(active), anchor, self.parent)

    def gradients(self, anchor: Anchor, active: Tensor) -> Steps[Tensor]:
        """[S, C, d]: likewise, their gradients at the cubature points."""
        return compute_gradients(self.structure, self._of(active), anchor, self.parent)

    def _of(self, active: Tensor) -> Groups:
        return self.groups if active.all() else self.groups.take(active[self.parent][self.groups.owner])

    def pool(self, values: Tensor) -> Tensor:
        """[S, ...] -> [B, ...]."""
        return sum_by(self.parent, values, len(self.prior))

    def pooled(self, terms: Terms, anchor: Anchor) -> Quadratic:
        return Quadratic(anchor.mean, self.pool(terms.quadratic.gradient), self.pool(terms.quadratic.precision))

    def group_counts(self) -> Tensor:
        return torch.bincount(self.parent[self.groups.owner], minlength=len(self.prior))

    def sample(self, fewest: int, fraction: float, most: float = torch.inf) -> tuple["Problem", Tensor]:
        """A weighted sample of each posterior's groups, and [B] which had enough to be thinned."""
        counts = self.group_counts().double()
        thinned = counts > 3 * fewest
        if not thinned.any():
            return self, thinned
        posterior, weight = self.parent[self.groups.owner], self.groups.weight
        rate = (fraction * counts).clamp(fewest, most) / torch.bincount(posterior, weight, len(counts))
        chance = torch.where(thinned[posterior], rate[posterior] * weight, 1).clamp_max(1)
        chosen = torch.rand(len(chance), generator=torch.Generator().manual_seed(0)) < chance
        return replace(self, groups=replace(self.groups.take(chosen), weight=(weight / chance)[chosen])), thinned
