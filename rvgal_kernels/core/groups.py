"""Groups of uneven size, and the padded blocks in which they are evaluated."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rvgal_kernels.core.batched import positions

SIZE_CLASS_RATIO = 1.25
# In elements of the largest temporary: a block must repay some 200 kernel launches, yet stay in cache.
BLOCK_ELEMENTS = {"cpu": 400_000}
ACCELERATOR_BLOCK_ELEMENTS = 30_000_000


@dataclass(frozen=True)
class Groups:
    """Group g is `rows[start[g] : start[g] + count[g]]`. All of it stays on the host."""

    rows: Tensor  # [R, columns]
    start: Tensor  # [G]
    count: Tensor  # [G]
    owner: Tensor  # [G]: the sum that the group's term goes into
    weight: Tensor  # [G]: 1, or -1 to take the term out, or more for a sample

    def __len__(self) -> int:
        return self.count.shape[0]

    def take(self, index: Tensor) -> "Groups":
        index = positions(index)
        return Groups(
            self.rows, *(part.index_select(0, index) for part in (self.start, self.count, self.owner, self.weight))
        )

    def split_by(self, column: int) -> tuple["Groups", Tensor]:
        """Divide each group by the codes in a column. Returns the parts and [parts] each one's group."""
        parent = torch.repeat_interleave(self.count)
        shift = self.start - (self.count.cumsum(0) - self.count)
        position = torch.arange(len(parent)) + shift[parent]
        order = self.rows[position, column].argsort(stable=True)
        rows = self.rows[position[order[parent[order].argsort(stable=True)]]]
        opens = torch.ones(len(parent), dtype=torch.bool)
        opens[1:] = (parent[1:] != parent[:-1]) | (rows[1:, column] != rows[:-1, column])
        start = opens.nonzero()[:, 0]
        count = start.diff(append=torch.tensor([len(parent)]))
        return replace(self.take(parent[start]), rows=rows, start=start, count=count), parent[start]

    def padded(self, index: Tensor, device: torch.device) -> Tensor:
        """[columns + 1, n, G], zero on padding. The last column is 1 on real rows."""
        count = self.count[index]
        step = torch.arange(int(count.max()))[:, None]
        position = self.start[index] + torch.minimum(step, count - 1)
        block = self.rows.new_empty(self.rows.shape[1] + 1, *position.shape)
        block[-1] = step < count
        gathered = self.rows.index_select(0, position.flatten()).T.unflatten(1, position.shape)
        torch.mul(gathered, block[-1], out=block[:-1])
        return block.to(device)


def block_elements(device: torch.device) -> int:
    return BLOCK_ELEMENTS.get(device.type, ACCELERATOR_BLOCK_ELEMENTS)


def plan_blocks(groups: Groups, per_row: int, per_group: int, budget: int) -> Iterator[Tensor]:
    """Yield indexes of groups of similar size, each set within `budget` elements unless it is one group."""
    if not len(groups):
        return
    if len(groups) * max(int(groups.count.max()) * per_row, per_group) <= budget // 4:
        yield torch.arange(len(groups))
        return
    size_class = (groups.count.log() / math.log(SIZE_CLASS_RATIO)).ceil().long()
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
