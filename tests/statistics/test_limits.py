"""A prediction's limits are quantiles of the response, and depend on its own row alone."""

import numpy as np
import pytest
import torch

from benchmarks.references.scenarios import scenario
from rvgal import Model
from rvgal_kernels.families import FAMILIES, Responses
from rvgal_kernels.predict.limits import response_limits
from rvgal_kernels.predict.predictive import Predictive
from rvgal_model.families import FAMILIES as SPECS


@pytest.mark.parametrize("family", SPECS)
def test_limits_are_the_quantiles_of_simulated_responses(family):
    generator, levels = torch.Generator().manual_seed(0), torch.tensor([0.05, 0.95], dtype=torch.float64)
    noise = torch.randn(1 + len(SPECS[family].parameters), 20_000, 1, generator=generator, dtype=torch.float64)
    eta = torch.tensor([-1.0, 0.5, 2.0]) + torch.tensor([0.05, 1.0, 0.3]) * noise[0]
    ones = torch.ones(3, dtype=torch.float64)
    responses = Responses(0 * ones, ones * (20 if family == "binomial" else 1), ones)
    rows = FAMILIES[family, SPECS[family].links[0]](responses, 0.8 + 0.2 * noise[1:])
    limits, drawn = response_limits(Predictive(eta, rows), levels), rows.sample(eta, generator)
    assert ((drawn <= limits[:, None]).double().mean(1) > levels[:, None] - 0.007).all()
    assert ((drawn < limits[:, None]).double().mean(1) < levels[:, None] + 0.007).all()


@pytest.mark.parametrize("name", ["gaussian-10-groups", "slope-counts", "three-levels"])
def test_a_row_gets_the_same_limits_in_any_company(name):
    found = scenario(name)
    model = Model(found.spec().replace(refine=name != "three-levels")).update(found.frame)
    rows = found.frame.iloc[[7, 30, 7, 45]].assign(g=[1, 999, 1, 3])

    def figures(frame):
        return [
            [row[key] for key in ("mean", "mean_lower", "mean_upper", "lower", "upper")] for row in model.predict(frame)
        ]

    together = figures(rows)
    assert together[0] == together[2]
    np.testing.assert_allclose([figures(rows[at : at + 1])[0] for at in range(4)], together, rtol=1e-3)
