"""What refining the Gaussian adds to a fit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from benchmarks.speed import checks, fits
from benchmarks.speed.measure import Row, Setup, alternate, require

LONGEST_SECONDS = 1.0


def _with_and_without(name: str, refined: bool, turns: int, setup: Setup) -> tuple[list[float], list[float]]:
    work = fits.case(name, setup)
    plain = replace(work, spec=work.spec.replace(refine=False), check=partial(checks.settled, rows=len(work.frame)))
    require(bool(work.answer(setup).to_dict()["refinement"]) == refined, f"{name} is {'not ' * refined}refined")
    return alternate(setup.turns(turns), work.trial(setup), plain.trial(setup))


def where_needed(name: str, setup: Setup) -> Iterator[Row]:
    added = [max(ours - plain, 0) for ours, plain in zip(*_with_and_without(name, True, 7, setup), strict=True)]
    yield Row(f"Time that refining adds to {name}", "the limit", added, [LONGEST_SECONDS] * len(added), at_most=1)


def where_not_needed(setup: Setup) -> Iterator[Row]:
    """The smallest fit, beside which the decision costs the most."""
    costs = _with_and_without("six-city", False, 31, setup)
    yield Row("Fit six-city, which needs no refining", "`refine = false`", *costs, at_most=1.1)
