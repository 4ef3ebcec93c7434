"""How often 95% intervals cover the truth, over many data sets from each of the paper's designs."""

import math
from collections import Counter

from numpy.random import RandomState

from benchmarks.accuracy.cases import table_head, table_row
from benchmarks.accuracy.designs import DESIGNS
from benchmarks.references.simulate import Scenario
from rvgal import Model

LEAST, MOST = 0.92, 0.98


def print_table(sets: int, derived_priors: bool, only: str | None) -> bool:
    """Data set i has seed i. Returns whether every fixed effect's coverage is within bounds."""
    table_head("Design", "Parameter", "Truth", "Mean estimate", f"Covered, of {sets}")
    passed = True
    for design in (each for each in DESIGNS if only in (None, each.spec.name)):
        covered, total = Counter[str](), dict.fromkeys(design.truth, 0.0)
        for seed in range(sets):
            frame, spec = design.simulate(RandomState(seed)), design.spec
            if derived_priors:
                spec = Scenario(frame, spec.formula, spec.family).spec()
            for found in Model(spec, device="cpu").update(frame).summary().parameters:
                covered[found.name] += found.lower <= design.truth[found.name] <= found.upper
                total[found.name] += found.mean
        for name, truth in design.truth.items():
            share = covered[name] / sets
            failed = name in design.spec.design.fixed_names and not LEAST <= share <= MOST
            passed &= not failed
            label, verdict = "`" + name.replace("|", "\\|") + "`", " ✗" if failed else ""
            table_row(design.spec.name, label, f"{truth:.3f}", f"{total[name] / sets:.3f}", f"{share:.1%}{verdict}")
    print(f"\nThe binomial standard error of each share is {math.sqrt(0.95 * 0.05 / sets):.1%}.")
    return passed
