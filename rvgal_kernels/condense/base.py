"""What the engine needs of a way to condense rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from rvgal_kernels.condense.situation import Situation
from rvgal_kernels.core.groups import Groups, block_elements, plan_blocks
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.tuning import LEAST_IDLE_ROWS


class Condenser(ABC):
    """A stand-in is some rows of `width` numbers, which only its condenser can read. A cell needs at most `size`."""

    needs_estimate: ClassVar[bool] = True
    can_slice: ClassVar[bool] = True  # whether stand-ins for separate stretches of a group can be joined
    lookahead, least_idle_rows = 0, LEAST_IDLE_ROWS
    width: int
    size: int

    def __init__(self, structure: Structure, columns: int) -> None:
        self.structure, self.columns = structure, columns

    @abstractmethod
    def combine(self, stand_ins: Groups, rows: Groups) -> Groups:
        """Groups as the kernels evaluate them, from their stand-ins, which may be empty, and their other rows."""

    @abstractmethod
    def condense(self, stand_ins: Groups, rows: Groups, ahead: Groups, situation: Situation) -> Groups:
        """New stand-ins for the old ones and these rows together. Up to `lookahead` rows that follow are `ahead`."""

    @abstractmethod
    def errors(self, stand_ins: Groups, situation: Situation) -> Tensor:
        """[G]: by how many sds the posterior would be out, were every group's stand-in as far out as this one."""


class WeightedRows(Condenser):
    """Stand-ins that are ordinary rows, each followed by its weight. A cell is a group's rows with the same levels."""

    def combine(self, stand_ins: Groups, rows: Groups) -> Groups:
        both = self.together(stand_ins, rows, self.columns + 1)
        return replace(both, rows=both.rows[:, :-1], row_weight=both.rows[:, -1])

    def together(self, stand_ins: Groups, rows: Groups, width: int) -> Groups:
        """Each group's stand-in and then its rows, in the first `width` columns of a stand-in."""
        count = stand_ins.count + rows.count
        start, values = count.cumsum(0) - count, rows.rows.new_zeros(int(count.sum()), width)
        both = replace(rows, rows=values, start=start, count=count)
        values[replace(both, count=stand_ins.count).positions()[0]] = stand_ins.packed()[:, :width]
        places = replace(both, start=start + stand_ins.count, count=rows.count).positions()[0]
        values[places, : self.columns], values[places, self.columns] = rows.packed(), 1
        return both

    def shrink(self, groups: Groups, situation: Situation) -> Groups:
        """Replace each cell of over `size` rows by `shrunk`'s."""
        codes = [factor.code for factor in self.structure.factors[1:]]
        cells, parent = groups.split_by(*codes) if codes else (groups, torch.arange(len(groups)))
        large = cells.count > self.size
        small = cells.take(~large)
        values, owners = [small.packed()], [parent[~large].repeat_interleave(small.count)]
        cells, parent = cells.take(large), parent[large]
        for index in self._blocks(cells):
            block = cells.take(index)
            found = self.shrunk(block.padded(torch.device("cpu")).columns, block.owner, situation)
            used = found[:, :, self.columns] > 0
            values.append(found[used])
            owners.append(parent[index].repeat_interleave(used.sum(1)))
        owner = torch.cat(owners)
        count = torch.bincount(owner, minlength=len(groups))
        rows = torch.cat(values)[owner.argsort(stable=True)]
        return replace(groups, rows=rows, start=count.cumsum(0) - count, count=count)

    def _blocks(self, cells: Groups) -> Iterator[Tensor]:
        return plan_blocks(cells, self.size, self.size**2, 4 * block_elements(torch.device("cpu")))

    @abstractmethod
    def shrunk(self, columns: Tensor, owner: Tensor, situation: Situation) -> Tensor:
        """Padded cells [width + 1, n, G] -> [G, size, width], where a row that is not needed has no weight."""
