"""Meta tensors hold no values, so a kernel that reads one, or mixes in a host tensor, fails here."""

from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import rvgal
from rvgal_kernels.core.batched import finish
from rvgal_kernels.core.gaussians import Normal
from rvgal_kernels.families import FAMILIES
from rvgal_kernels.fit.anchor import Anchor, compute_gradients, compute_terms
from rvgal_kernels.integrate import quadrature
from rvgal_kernels.integrate.evaluate import rules_at, sum_groups
from rvgal_kernels.integrate.quadrature import is_small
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


class Waits(TorchDispatchMode):
    """Counts the operations at which the host would wait for the device, and answers each with zeros."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if args and torch.is_tensor(args[0]) and args[0].device.type == "meta":
            if operation is torch.ops.aten._local_scalar_dense.default:
                self.count += 1
                return False
            if operation is torch.ops.aten._to_copy.default and kwargs.get("device") == torch.device("cpu"):
                self.count += 1
                return torch.zeros_like(args[0], device="cpu")
        return operation(*args, **(kwargs or {}))


class Silent(torch.Tensor):
    """Hides that it is a meta tensor, so that the search for modes asks for its value as it would on a GPU."""

    is_meta = False


@pytest.fixture
def asking(monkeypatch):
    monkeypatch.setattr(quadrature, "is_small", lambda values, *rest: is_small(values.as_subclass(Silent), *rest))


def waits_in_a_pass(layout, copies):
    structure, groups, points = make_problem("bernoulli", "logit", layout, "meta")
    groups, identity = groups.take(torch.arange(len(groups)).repeat(copies)), torch.eye(structure.size).double()[None]
    anchor = replace(Anchor.at(Normal(points[:1], identity, identity), structure), spread=torch.tensor([True]))
    with Waits() as waits:
        for compute in (compute_terms, compute_gradients):
            finish(compute(structure, groups, anchor, torch.tensor([0])))
    return waits.count


@pytest.mark.parametrize("layout", ["intercept", "nested"])
def test_waits_for_the_device_do_not_grow_with_the_groups(layout, asking):
    assert waits_in_a_pass(layout, 1000) == waits_in_a_pass(layout, 1) <= 16


def test_waits_for_the_device_grow_only_with_the_blocks(asking, monkeypatch):
    """Each holds 30 million elements on an accelerator."""
    whole = waits_in_a_pass("intercept", 1)
    monkeypatch.setattr("rvgal_kernels.core.groups.ACCELERATOR_BLOCK_ELEMENTS", 100)
    assert waits_in_a_pass("intercept", 1) == whole + 2 * 2  # two more blocks in each of two computations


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
