"""Caratheodory's theorem, in batches: a sum of n vectors of length m is a positive combination of m of them."""

import torch
from torch import Tensor


def recombine(features: Tensor) -> tuple[Tensor, Tensor]:
    """From `features` [G, n, m]: which rows to keep, [G, at most m], and the multiplier that keeps every sum.

    Many rows are first pooled in 2m clusters, half of which go. So the cost is linear in n.
    """
    groups, count, size = features.shape
    kept, scale = torch.arange(count).expand(groups, -1), features.new_ones(groups, count)
    while (count := kept.shape[1]) > size:
        members = 1 if count <= 3 * size else -(-count // (2 * size))
        padding = -count % members
        if padding:
            features = torch.nn.functional.pad(features, (0, 0, 0, padding))
            kept, scale = (torch.nn.functional.pad(part, (0, padding)) for part in (kept, scale))
        features, kept, scale = (part.unflatten(1, (-1, members)) for part in (features, kept, scale))
        multiplier, chosen = _eliminate((scale[:, :, None] @ features)[:, :, 0]).topk(size)
        group = torch.arange(groups)[:, None]
        features, kept = features[group, chosen].flatten(1, 2), kept[group, chosen].flatten(1)
        scale = (scale[group, chosen] * multiplier[:, :, None]).flatten(1)
    return kept, scale


def _eliminate(sums: Tensor) -> Tensor:
    """[G, n, m] -> [G, n] multipliers, of which m are positive. Each direction that changes no sum zeroes one."""
    groups, count, size = sums.shape
    directions = torch.linalg.qr(sums, mode="complete").Q[:, :, size:].mT.contiguous()
    multiplier = sums.new_ones(groups, count)
    for step in range(count - size):
        direction, later = directions[:, step], directions[:, step + 1 :]
        # Whichever way is shorter, which keeps the weights even.
        first = (direction.abs() / multiplier.clamp_min(1e-300)).argmax(1, keepdim=True)
        direction = direction / direction.gather(1, first)
        multiplier = (multiplier - multiplier.gather(1, first) * direction).clamp_min_(0)
        later.baddbmm_(later.gather(2, first[:, None].expand(-1, later.shape[1], 1)), direction[:, None], alpha=-1)
    return multiplier
