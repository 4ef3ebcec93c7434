"""Damping by measurement: how much of each update to take."""

import torch
from torch import Tensor

from rvgal_kernels.core.gaussians import Normal, Quadratic, apply, root_of
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.fit.mode_search import safe_fraction
from rvgal_kernels.tuning import LEAST_RATIO, LONGEST_STEP, MOST_RATIO, STEPS_WITHOUT_PROGRESS


class Damper:
    """Follows B iterations, and sizes each one's next step by how its last one went."""

    def __init__(self, structure: Structure, count: int) -> None:
        self.structure, self.shortened = structure, 0
        self._fraction = self._ceiling = torch.ones(count, dtype=torch.float64)
        self._smallest, self._steps_since = self._fraction * torch.inf, torch.zeros(count)
        self._previous: Tensor | None = None

    @property
    def stalled(self) -> Tensor:
        return self._steps_since >= STEPS_WITHOUT_PROGRESS

    def step(self, normal: Normal, total: Quadratic, accepted: Tensor, active: Tensor) -> Normal:
        """Move part of the way to the log posterior `total`. `accepted` [B] says whether the last step stood."""
        # In the current distribution's standardised coordinates, limited to the region where its terms hold.
        ratios, axes = torch.linalg.eigh((normal.root.mT @ total.precision @ normal.root).nan_to_num(0, 1e300, -1e300))
        along = apply(axes.mT, apply(normal.root.mT, total.gradient)) / ratios.abs().clamp_min(LEAST_RATIO)
        step = apply(axes, along).nan_to_num(0, 0, 0)
        step = step * (LONGEST_STEP / step.norm(dim=-1, keepdim=True)).clamp_max(1)
        logs = ratios.clamp(LEAST_RATIO, MOST_RATIO).log()
        self._tune(torch.cat([step, ((axes * logs[:, None]) @ axes.mT).flatten(1) / 2], 1), accepted)
        self.shortened += int((active & (self._fraction < 0.9)).sum())

        fraction = self._fraction[:, None]
        factor = normal.precision @ normal.root @ (axes * (0.5 * fraction * logs).exp()[:, None])
        precision, move = factor @ factor.mT, apply(normal.root, step) * fraction
        root, valid = root_of(precision)
        mean = normal.mean + move * safe_fraction(self.structure, move)[:, None]
        return Normal(mean, precision, root).where(valid, Normal(mean, normal.precision, normal.root))

    def _tune(self, residual: Tensor, accepted: Tensor) -> None:
        size = residual.norm(dim=-1)
        if self._previous is not None:
            before = self._previous.norm(dim=-1)
            # If a step left r times the residual, the step that clears it is 1 / (1 - r) times as long.
            left = (residual * self._previous).sum(-1) / before.square().clamp_min(1e-300)
            tuned = self._fraction * (1 / (1 - left).clamp_min(1e-3)).clamp(0.25, 1.5)
            # A residual that grows as it turns marks a cycle, which that rule alone would walk into again.
            cycling = ~accepted | ((size > before) & (left * before < 0.9 * size))
            self._ceiling = torch.where(cycling, 0.8 * self._ceiling, 1.03 * self._ceiling).clamp(0.05, 1)
            self._fraction = torch.where(accepted, tuned, 0.3 * self._fraction).clamp_min(1e-3).minimum(self._ceiling)
        self._steps_since = torch.where(size < 0.9 * self._smallest, 0, self._steps_since + 1)
        self._smallest = torch.where(size < 0.9 * self._smallest, size, self._smallest)
        self._previous = residual
