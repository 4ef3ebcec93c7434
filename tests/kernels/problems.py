"""Three uneven groups. Columns: response, trials, offset, two covariates, and a level's code."""

import torch

from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import ONE, Factor, Structure
from rvgal_kernels.families import FAMILIES
from rvgal_model.families import FAMILIES as SPECS

COUNTS = [1, 5, 3]
INTERCEPT = Factor((ONE,), ((0, 0),), code=5)
CORRELATED = Factor((ONE, 3), ((0, 0), (1, 1), (1, 0)), code=5)
LAYOUTS = {
    "intercept": {"unit": INTERCEPT},
    "correlated": {"unit": CORRELATED},
    "nested": {"unit": Factor((4,), ((0, 0),)), "inner": INTERCEPT},
    "crossed": {"unit": INTERCEPT, "crossed": (CORRELATED,), "levels": (torch.tensor([0.0, 1.0]).double(),)},
}


def make_problem(family, link, layout, device="cpu"):
    """The structure, the groups, and two parameter points."""
    generator = torch.Generator().manual_seed(1)
    rows = 0.6 * torch.randn(sum(COUNTS), 6, dtype=torch.float64, generator=generator)
    rows[:, 1] = 3 if family == "binomial" else 1
    if family != "gaussian":
        rows[:, 0] = torch.randint(2 if family == "bernoulli" else 4, (len(rows),), generator=generator)
    rows[:, 5] = torch.arange(len(rows)) % 2
    structure = Structure(
        FAMILIES[family, link],
        (ONE, 3, 4),
        **LAYOUTS[layout],
        family_logs=(True,) * len(SPECS[family].parameters),
        trials=1,
        offset=2,
        device=torch.device(device),
    )
    count = torch.tensor(COUNTS)
    groups = Groups(rows, count.cumsum(0) - count, count, 0 * count, torch.ones(len(count)).double())
    points = 0.2 * torch.randn(2, structure.size, dtype=torch.float64, generator=generator)
    points[:, 3 : structure.core_size - len(structure.family_logs)] -= 0.6
    return structure, groups, points
