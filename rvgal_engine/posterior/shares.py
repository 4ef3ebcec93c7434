"""A share is one partition's part of one posterior: its counts, and the summed terms of its groups."""

import numpy as np
import torch

from rvgal_engine.posterior.importance import Reply, Request
from rvgal_kernels.core.gaussians import Quadratic
from rvgal_kernels.fit.anchor import Anchor
from rvgal_kernels.tuning import WITNESSES
from rvgal_model.columns import Ints

COUNTS = (
    *("groups", "rows", "condensed_rows", "frozen_groups", "frozen_rows"),
    *("returned_groups", "evicted_rows", "forgotten_ids"),
)
MEASURES = ("effective_samples", "condensing_error")
VALUES = ("value", "frozen_value")  # the log-likelihood at the centre of `terms` and of `frozen`; NaN if not known
FLAGS = (
    "local",  # its rows are here
    "stale",  # another worker's terms are not yet of this structure and its rows
    "stuck",  # as that worker reports
    "outdated",  # its terms are of another model file, and await a rebuild
    "unchecked",  # it came with no checksum
)


class Shares:
    """`table` is the one place where counts are kept. share.v2.avsc documents its fields."""

    def __init__(self, core_size: int, no_anchors: Anchor) -> None:
        fields = [
            *[(name, np.int64) for name in ("partition", "posterior", *COUNTS)],
            ("changes", np.int64),  # rows changed since the checks were last measured
            *[(name, np.uint64) for name in ("digest", "checksum")],
            *[(name, np.float64) for name in ("clock", *MEASURES, *VALUES)],
            ("latest", np.float64, (WITNESSES,)),
            *[(name, np.float64, (core_size,)) for name in ("frozen_mean", "frozen_variance")],
            *[(name, np.bool_) for name in FLAGS],
        ]
        self.table = np.zeros(0, np.dtype(fields, align=True))
        self.terms = self.frozen = Quadratic.zeros(0, no_anchors.mean.shape[1])
        self.anchors = no_anchors  # of the shares that are not local
        self.checks: list[dict[str, list[float]]] = []  # statistics of the rows, which add over shares
        self.requests: dict[int, Request] = {}  # of a refinement's round, by the share that leads it
        self.leaders: set[int] = set()  # those that have led one, and so store the latest
        self.replies: dict[int, Reply] = {}
        self.index: dict[tuple[str, int], int] = {}  # by the value of `by` and the partition

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, field: str) -> np.ndarray:
        return self.table[field]

    def add(self, places: list[tuple[str, int]], posteriors: list[int], anchors: Anchor) -> None:
        new = np.zeros(len(places), self.table.dtype)
        new["partition"], new["posterior"] = [partition for _, partition in places], posteriors
        new["clock"] = new["latest"] = -np.inf
        self.index |= {place: len(self) + offset for offset, place in enumerate(places)}
        self.table, self.anchors = np.concatenate([self.table, new], dtype=new.dtype), self.anchors.join(anchors)
        zeros = Quadratic.zeros(len(places), self.terms.centre.shape[1])
        self.terms, self.frozen = self.terms.join(zeros), self.frozen.join(zeros)
        self.checks += [{} for _ in places]

    def count(self, field: str, shares: Ints, amounts: np.ndarray | int = 1) -> None:
        np.add.at(self.table[field], shares, amounts)

    def clear_terms(self, shares: Ints) -> None:
        if len(shares):
            index, self.table["value"][shares] = torch.from_numpy(shares), 0
            self.terms = self.terms.put(index, Quadratic.zeros(len(shares), self.terms.centre.shape[1]))
