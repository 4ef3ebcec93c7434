"""Three uneven groups. Columns: response, trials, offset, two covariates, a level's code, a weight and a side."""

import torch

from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import ONE, Factor, Structure
from rvgal_kernels.families import FAMILIES, censored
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
EXTRAS = {
    "weights": {"weights": 6},
    "dispersion": {"dispersion": (3, 5), "dispersion_offset": 2},
    "censoring": {"censoring": 7},
}


def make_problem(family, link, layout, device="cpu", extras=()):
    """The structure, the groups, and two parameter points."""
    generator, support = torch.Generator().manual_seed(1), SPECS[family].support
    rows = 0.6 * torch.randn(sum(COUNTS), 8, dtype=torch.float64, generator=generator)
    rows[:, 1] = 3 if family == "binomial" else 1
    if support in ("binary", "count", "ordered"):
        rows[:, 0] = torch.randint(2 if family == "bernoulli" else 4, (len(rows),), generator=generator)
        rows[0, 0] = 0
    elif support != "real":
        rows[:, 0] = rows[:, 0].exp() if support == "positive" else rows[:, 0].sigmoid()
    rows[:, 5], rows[:, 6], rows[:, 7] = torch.arange(len(rows)) % 2, rows[:, 6].exp(), torch.arange(len(rows)) % 3 - 1
    own = (3 if support == "ordered" else len(SPECS[family].parameters)) + 2 * ("dispersion" in extras)
    structure = Structure(
        censored(FAMILIES[family, link]) if "censoring" in extras else FAMILIES[family, link],
        (ONE, 3, 4),
        **LAYOUTS[layout],
        family_logs=(True,) * own,
        trials=1,
        offset=2,
        device=torch.device(device),
        **{key: value for extra in extras for key, value in EXTRAS[extra].items()},
    )
    count = torch.tensor(COUNTS)
    groups = Groups(rows, count.cumsum(0) - count, count, 0 * count, torch.ones(len(count)).double())
    points = 0.2 * torch.randn(2, structure.size, dtype=torch.float64, generator=generator)
    points[:, 3 : structure.core_size - own] -= 0.6
    return structure, groups, points
