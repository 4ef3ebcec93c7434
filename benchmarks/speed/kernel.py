"""How near the logistic kernel is to its limit: one `exp` and one `log1p` for each row, node and parameter point."""

import math
from collections.abc import Iterator

import torch

from benchmarks.accuracy.designs import SLOPES
from benchmarks.speed import data
from benchmarks.speed.measure import Row, Setup, alternate, require, timed
from rvgal_kernels.core.batched import finish, without_autograd
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.structure import ONE, Factor, Structure
from rvgal_kernels.families.binomial import BernoulliLogit
from rvgal_kernels.integrate.evaluate import rules_at, sum_groups

ROWS, LEVEL = 10, 1
IN_CACHE = 32_768  # values; the bare arithmetic is spared the trip to memory


def _log_likelihood(rows: torch.Tensor) -> float:
    """At the true parameters, by the trapezoid rule."""
    y, eta = rows[:, 0], rows[:, 1:] @ rows.new_tensor(list(SLOPES.values()))
    step, terms = 0.25, []
    for u in torch.arange(-7, 7, step).tolist():
        given = torch.nn.functional.logsigmoid((2 * y - 1) * (eta + data.GROUP_SD * u)).view(-1, ROWS).sum(1)
        terms.append(given - u**2 / 2 + math.log(step / math.sqrt(2 * math.pi)))
    return float(torch.stack(terms).logsumexp(0).sum())


def against_bare_arithmetic(setup: Setup) -> Iterator[Row]:
    """On the CPU. The kernel also finds each group's mode, and the gradient and Hessian."""
    count = setup.sized(20_000)
    rows = torch.tensor(data.logistic(count, ROWS)[["y", *SLOPES]].to_numpy()).contiguous()
    ones = torch.ones(count, dtype=torch.int64)
    groups = Groups(rows, ROWS * torch.arange(count), ROWS * ones, 0 * ones, ones.double())
    structure = Structure(BernoulliLogit, (1, 2, 3, 4), Factor((ONE,), ((0, 0),)))
    point, rules = rows.new_tensor([[[*SLOPES.values(), math.log(data.GROUP_SD)]]]), rules_at(structure, (LEVEL,))
    values, wanted = len(rows) * len(rules[0].weights), _log_likelihood(rows)

    def kernel() -> float:
        return float(finish(without_autograd(sum_groups(structure, groups, point, rows.new_ones(1), rules))).value)

    def check(found: float) -> None:
        require(math.isclose(found, wanted, rel_tol=1e-4), f"the log-likelihood is {found}, not {wanted}")

    eta = torch.linspace(-5, 5, IN_CACHE, dtype=torch.float64)
    out = torch.empty_like(eta)

    def bare() -> torch.Tensor:
        for first in range(0, values, IN_CACHE):
            torch.exp(eta[: values - first], out=out[: values - first]).log1p_()
        return out

    ours = timed(kernel, check)
    limit = timed(bare, lambda found: require(math.isclose(found[0], math.log1p(math.exp(-5))), "log1p(exp) is wrong"))
    ours()
    work = f"The logistic kernel on {count:,} groups at {len(rules[0].weights)} nodes"
    yield Row(work, f"`exp` and `log1p` of {values:,} values", *alternate(setup.turns(15), ours, limit), overhead=True)
