"""What a timed run's answer must satisfy."""

from collections.abc import Mapping, Sequence

from benchmarks.accuracy.cases import Case
from benchmarks.references.expected import SEVERAL_FACTORS, gap, misses
from benchmarks.speed.measure import require
from rvgal import Summary

SAME_FIT, TRUTH, PEER = 0.05, 4.5, 0.5  # in posterior sds
LAPLACE_BIAS = 0.05  # as a share of a coefficient; unlike the sd, it does not shrink with more groups


def settled(summary: Summary, rows: int) -> None:
    require(summary.settled, "the posterior is not settled")
    require(summary.observations == rows, f"{summary.observations:,} rows were counted, of {rows:,}")


def near_reference(summary: Summary, case: Case) -> None:
    settled(summary, len(case.frame))
    for miss in misses(summary, case.reference):
        require(miss.within(case.bounds), f"against NUTS: {miss}")


def near_truth(summary: Summary, truth: Mapping[str, float], rows: int) -> None:
    settled(summary, rows)
    for name, value in truth.items():
        require(abs(summary[name].mean - value) < TRUTH * summary[name].sd, f"{summary[name]} misses {value}")


def same(summary: Summary, fresh: Summary, limit: float = SAME_FIT) -> None:
    settled(summary, fresh.observations)
    require(gap(summary, fresh) < limit, f"two fits to the same rows are {gap(summary, fresh):.2f} sd apart")


def peer_agrees(coefficients: Sequence[float], ours: Summary, names: Sequence[str], laplace: bool = False) -> None:
    """A peer's fixed effects, in the formula's order. A point estimate has no prior, so it is only near the mean."""
    require(len(coefficients) == len(names), f"the peer has {len(coefficients)} fixed effects, not {len(names)}")
    for value, found in zip(coefficients, (ours[name] for name in names), strict=True):
        allowed = PEER * found.sd + laplace * LAPLACE_BIAS * abs(found.mean)
        require(abs(value - found.mean) <= allowed, f"the peer's {value:.4g} is far from {found}")


def same_spelt_otherwise(one: Summary, other: Summary) -> None:
    """Spellings name and order their factors differently, so the means are paired by size."""
    for first, second in zip(*(sorted(each.parameters, key=lambda p: p.mean) for each in (one, other)), strict=True):
        apart = abs(first.mean - second.mean) / second.sd
        require(apart < SEVERAL_FACTORS.mean, f"{first.name} and {second.name} are {apart:.2f} sd apart")
