"""Small stand-ins for a long group's old rows, so that a new row costs the same however many came before."""

from rvgal_kernels.condense.base import Condenser
from rvgal_kernels.condense.fold import Fold
from rvgal_kernels.condense.moments import Moments
from rvgal_kernels.condense.situation import Situation
from rvgal_kernels.condense.subset import Subset
from rvgal_kernels.core.structure import Structure

__all__ = ["Condenser", "Situation", "condenser_for"]


def condenser_for(structure: Structure, columns: int) -> Condenser:
    if structure.series is not None:
        return Fold(structure, columns)
    return (Moments if structure.has_plain_noise else Subset)(structure, columns)
