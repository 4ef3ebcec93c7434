"""Groups of uneven size, and the padded blocks in which they are evaluated."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from rvgal_kernels.core.batched import positions
from rvgal_kernels.tuning import ACCELERATOR_BLOCK_ELEMENTS, BLOCK_ELEMENTS, SIZE_CLASS_RATIO

Made = TypeVar("Made")


class Padded(NamedTuple):
    """G groups side by side, each as long as the longest."""

    columns: Tensor  # [columns + 1, n, G], zero on padding. The last column is 1 on real rows.
    row_weight: Tensor | None  # [n, G], zero on padding


@dataclass(frozen=True)
class Groups:
    """Group g is `rows[start[g] : start[g] + count[g]]`. All of it stays on the host."""

    rows: Tensor  # [R, columns]
    start: Tensor  # [G]
    count: Tensor  # [G]
    owner: Tensor  # [G]: the sum that the group's term goes into
    weight: Tensor  # [G]: 1, or -1 to take the term out, or more for a sample
    row_weight: Tensor | None = None  # [R]: how many rows each stands for, if not one
    past: Tensor | None = None  # [G, numbers]: a series' folded rows, which come before these

    def __len__(self) -> int:
        return self.count.shape[0]

    def take(self, index: Tensor) -> "Groups":
        chosen = positions(index)
        return self._each(lambda part: part.index_select(0, chosen))

    def block(self, index: Tensor) -> "Groups":
        """As `take`. Groups that make a single block are themselves, and so keep what `once` has made."""
        whole = index.shape[0] == len(self) and torch.equal(index, torch.arange(len(self)))
        return self if whole else self.take(index)

    def positions(self) -> tuple[Tensor, Tensor]:
        """Where the groups' rows are, group after group, and each one's group."""
        parent = torch.repeat_interleave(self.count)
        return torch.arange(len(parent)) + (self.start - (self.count.cumsum(0) - self.count))[parent], parent

    @property
    def is_filled(self) -> Tensor:
        return self.count > 0 if self.past is None else (self.count > 0) | (self.past[:, 0] > 0)

    def spread(self, index: Tensor, size: int) -> "Groups":
        """These groups at `index` among `size`, the rest of which are empty."""
        return self._each(lambda part: part.new_zeros(size, *part.shape[1:]).index_copy_(0, index, part))

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Groups":
        start, count, owner, weight = map(change, (self.start, self.count, self.owner, self.weight))
        return Groups(
            self.rows, start, count, owner, weight, self.row_weight, None if self.past is None else change(self.past)
        )

    def packed(self) -> Tensor:
        """The groups' rows, group after group."""
        return self.rows.index_select(0, self.positions()[0])

    def join(self, other: "Groups") -> "Groups":
        both = (self, replace(other, start=other.start + len(self.rows)))
        rows, start, count, owner, weight = (
            torch.cat([getattr(each, name) for each in both]) for name in ("rows", "start", "count", "owner", "weight")
        )
        row_weight = None
        if self.row_weight is not None or other.row_weight is not None:
            row_weight = torch.cat(
                [rows.new_ones(len(each.rows)) if each.row_weight is None else each.row_weight for each in both]
            )
        past = None
        if (some := other.past if self.past is None else self.past) is not None:
            past = torch.cat(
                [some.new_zeros(len(each), some.shape[1]) if each.past is None else each.past for each in both]
            )
        return Groups(rows, start, count, owner, weight, row_weight, past)

    def followed_by(self, other: "Groups") -> "Groups":
        """Each group's rows, and then those of the other's group in the same place."""
        both, count = self.join(other), self.count + other.count
        rows = both.take(torch.arange(len(both)).view(2, -1).T.flatten()).packed()
        return replace(self, rows=rows, start=count.cumsum(0) - count, count=count)

    def split_by(self, *columns: int) -> tuple["Groups", Tensor]:
        """Divide each group by the codes in some columns. Returns the parts and [parts] each one's group."""
        position, parent = self.positions()
        order = torch.arange(len(parent))
        for codes in (*(self.rows[position, column] for column in columns), parent):
            order = order[codes[order].argsort(stable=True)]
        position = position[order]
        rows, row_weight = self.rows[position], None if self.row_weight is None else self.row_weight[position]
        opens, codes = torch.ones(len(parent), dtype=torch.bool), rows[:, list(columns)]
        opens[1:] = (parent[1:] != parent[:-1]) | (codes[1:] != codes[:-1]).any(1)
        start = opens.nonzero()[:, 0]
        count = start.diff(append=torch.tensor([len(parent)]))
        parts = replace(self.take(parent[start]), rows=rows, start=start, count=count, row_weight=row_weight)
        return parts, parent[start]

    def once(self, make: Callable[..., Made], *arguments: Hashable) -> Made:
        """`make(*arguments, self)`, kept for as long as these groups are, since every pass over them needs it again."""
        if (key := (make, *arguments)) not in self._made:
            self._made[key] = make(*arguments, self)
        made: Made = self._made[key]
        return made

    @cached_property
    def _made(self) -> dict[Hashable, Any]:
        return {}

    def padded(self, device: torch.device) -> Padded:
        step = torch.arange(max(1, int(self.count.max())))[:, None]
        position = (self.start + torch.minimum(step, self.count - 1)).clamp_(0, len(self.rows) - 1)
        block = self.rows.new_empty(self.rows.shape[1] + 1, *position.shape)
        block[-1] = step < self.count
        gathered = self.rows.index_select(0, position.flatten()).T.unflatten(1, position.shape)
        torch.mul(gathered, block[-1], out=block[:-1])
        row_weight = None if self.row_weight is None else (self.row_weight[position] * block[-1]).to(device)
        return Padded(block.to(device), row_weight)


def block_elements(device: torch.device) -> int:
    return BLOCK_ELEMENTS.get(device.type, ACCELERATOR_BLOCK_ELEMENTS)


def plan_blocks(groups: Groups, per_row: int, per_group: int, budget: int) -> Iterator[Tensor]:
    """Yield indexes of groups of similar size, each set within `budget` elements unless it is one group."""
    if not len(groups):
        return
    if len(groups) * max(int(groups.count.max()) * per_row, per_group) <= budget // 4:
        yield torch.arange(len(groups))
        return
    size_class = (groups.count.clamp_min(1).log() / math.log(SIZE_CLASS_RATIO)).ceil().long()
    order = (groups.owner - size_class * (int(groups.owner.max()) + 1)).argsort(stable=True)
    members = size_class[order].unique_consecutive(return_counts=True)[1].tolist()
    merged: list[tuple[int, Tensor]] = []
    for index in order.split(members):
        longest = int(groups.count[index].max())
        # A little padding is cheaper than another block.
        if merged and (merged[-1][0] - longest) * len(index) * per_row <= budget // 8:
            merged[-1] = merged[-1][0], torch.cat([merged[-1][1], index])
        else:
            merged.append((longest, index))
    for longest, index in merged:
        blocks = math.ceil(len(index) * max(longest * per_row, per_group) / budget)
        yield from index.tensor_split(min(blocks, len(index)))
