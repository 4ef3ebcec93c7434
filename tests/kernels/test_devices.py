"""Meta tensors hold no values, so a kernel that reads one, or mixes in a host tensor, fails here."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import rvgal
from rvgal_kernels.core.batched import finish
from rvgal_kernels.families import FAMILIES
from rvgal_kernels.integrate.evaluate import rules_at, sum_groups
from tests.kernels.problems import LAYOUTS, make_problem
from tests.support.cases import CASES, gap

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


class OneDevice(TorchDispatchMode):
    """Stricter than the meta device itself, which lets some mixed operations through."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        devices = {leaf.device for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf) and leaf.dim()}
        assert len(devices) <= 1, f"{operation} mixes {devices}"
        return operation(*args, **(kwargs or {}))


def evaluate(family, link, layout, device, owners):
    structure, groups, points = make_problem(family, link, layout, device)
    groups.owner[1] = owners - 1
    rules = rules_at(structure, (3,) * len(structure.integrated))
    with OneDevice():
        return finish(sum_groups(structure, groups, points.expand(owners, -1, -1), torch.ones(2).double(), rules))


@pytest.mark.parametrize("device", ["meta", pytest.param("cuda", marks=cuda)])
@pytest.mark.parametrize(("layout", "owners"), [*((layout, 1) for layout in LAYOUTS), ("nested", 2), ("crossed", 2)])
@pytest.mark.parametrize(("family", "link"), {family: name for name, family in FAMILIES.items()}.values())
def test_kernels_stay_on_their_device(family, link, layout, owners, device):
    found, expected = (evaluate(family, link, layout, where, owners) for where in (device, "cpu"))
    assert [(part.device.type, part.shape) for part in found] == [(device, part.shape) for part in expected]
    if device != "meta":
        torch.testing.assert_close(found, expected, check_device=False, rtol=1e-6, atol=1e-6)


def test_a_mix_up_is_noticed():
    with pytest.raises(AssertionError, match="mixes"), OneDevice():
        torch.ones(2, device="meta").index_add_(0, torch.tensor([0]), torch.ones(1, device="meta"))


@cuda
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_fit_on_cuda_matches_the_cpu(case):
    on_cuda, on_cpu = (rvgal.Model(case.model, device=device).update(case.data) for device in ("cuda", "cpu"))
    assert gap(on_cuda.summary().to_dict(), on_cpu.summary().to_dict()) < 0.02
    means = [[effect["mean"] for effect in model.effects()] for model in (on_cuda, on_cpu)]
    assert means[0] == pytest.approx(means[1], abs=0.05)
