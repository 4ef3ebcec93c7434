"""What a check of the model is given, and what it must give."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from rvgal_engine.rows.row_store import Contents
from rvgal_kernels.condense import Situation
from rvgal_kernels.families import Family
from rvgal_model.columns import Floats
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.outputs import Diagnostic


@dataclass(frozen=True)
class Sample:
    """The last R kept rows of G groups."""

    spec: ModelSpec
    kept: Contents
    situation: Situation

    @cached_property
    def eta(self) -> Tensor:
        """[R]: the linear predictor at the posterior mean and the groups' modes, without any process."""
        return self.situation.predictor(torch.from_numpy(self.kept.rows), torch.from_numpy(self.kept.member))

    @cached_property
    def family(self) -> Family:
        columns = torch.from_numpy(np.vstack([self.kept.rows.T, np.ones(len(self.kept.rows))]))
        return self.situation.family(columns, None, torch.from_numpy(self.kept.member))

    def by_group(self, *values: Floats) -> Floats:
        """[R] each -> their sums, [G, len(values)]."""
        return np.stack([np.bincount(self.kept.member, each, len(self.kept.groups)) for each in values], 1)


class Check(ABC):
    name: ClassVar[str]  # under which its statistics are stored

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec

    @property
    @abstractmethod
    def applies(self) -> bool: ...

    @abstractmethod
    def statistics(self, sample: Sample) -> Floats:
        """[G, k]: numbers that add over groups."""

    @abstractmethod
    def findings(self, totals: Floats) -> Iterator[Diagnostic]:
        """From their sums [k]."""
