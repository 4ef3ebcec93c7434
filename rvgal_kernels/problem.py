"""What a revisit works on."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rvgal_kernels.anchor import Anchor, Terms, compute_terms
from rvgal_kernels.batched import Steps
from rvgal_kernels.gaussians import Quadratic
from rvgal_kernels.groups import Groups
from rvgal_kernels.structure import Structure

SAMPLE_GROUPS, SMALLEST_SAMPLE_SHARE = 500, 1 / 16


@dataclass(frozen=True)
class Problem:
    """B posteriors, each the product of a prior, terms that are held fixed, and the groups at hand."""

    structure: Structure
    groups: Groups
    parent: Tensor  # [S]: the posterior of each owner
    prior: Quadratic
    held: Quadratic  # frozen groups, and those on other workers
    share: Tensor  # [B]: the groups at hand's part of the error budget, at most 1

    def terms(self, anchor: Anchor, active: Tensor) -> Steps[Terms]:
        """Terms by owner, of the `active` [B] posteriors; the others' are zero."""
        groups = self.groups if active.all() else self.groups.take(active[self.parent][self.groups.owner])
        return compute_terms(self.structure, groups, anchor, self.parent)

    def pool(self, values: Tensor) -> Tensor:
        """[S, ...] -> [B, ...]."""
        return values.new_zeros(len(self.prior), *values.shape[1:]).index_add_(0, self.parent, values)

    def pooled(self, terms: Terms, anchor: Anchor) -> Quadratic:
        return Quadratic(anchor.mean, self.pool(terms.quadratic.gradient), self.pool(terms.quadratic.precision))

    def sample(self) -> tuple["Problem", Tensor]:
        """A weighted sample of the groups, for rough work, and [B] which posteriors were thinned."""
        posterior = self.parent[self.groups.owner]
        counts = torch.bincount(posterior, minlength=len(self.prior)).double()
        thinned = counts > 3 * SAMPLE_GROUPS
        if not thinned.any():
            return self, thinned
        chance = torch.where(thinned, (SAMPLE_GROUPS / counts).clamp_min(SMALLEST_SAMPLE_SHARE), 1)[posterior]
        chosen = torch.rand(len(posterior), generator=torch.Generator().manual_seed(0)) < chance
        return replace(self, groups=replace(self.groups.take(chosen), weight=1 / chance[chosen])), thinned
