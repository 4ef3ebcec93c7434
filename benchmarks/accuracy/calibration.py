"""Do warnings come with the wrong answers? Random small data sets, held against brute-force integration."""

from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.random import RandomState

from benchmarks.accuracy.cases import table_head, table_row
from benchmarks.references import brute_force
from benchmarks.references.expected import ONE_FACTOR, misses
from benchmarks.references.simulate import Scenario, basic, effect
from rvgal import Model

# The thresholds in diagnostics.py were chosen on the seeds below this one.
FIRST_SEED = 1000
OUTCOMES = ("Right, no warning", "Right, warned", "Wrong, warned", "Wrong, no warning")


def random_scenario(seed: int) -> Scenario:
    """4 to 80 groups of 2 to 12 rows. A third have a column for whole groups, and a third a rare dummy."""
    random = RandomState(seed)
    family = ("gaussian", "bernoulli", "poisson")[random.randint(3)]
    sizes = [random.randint(2, 13)] * round(np.exp(random.uniform(np.log(4), np.log(80))))
    found = basic(random, family, sizes, sd=random.choice([0, 0.4, 0.8, 0.8, 1.5]), intercept=random.uniform(-2, 1))
    frame, kind = found.frame, random.randint(3)
    if kind == 0:
        return found
    column = effect(random, frame, 1) if kind == 1 else 1.0 * (random.permutation(len(frame)) < random.randint(1, 8))
    return replace(found, frame=frame.assign(z=column), formula="y ~ x + z + (1 | g)")


def print_table(sets: int) -> None:
    counts, unwarned = Counter[tuple[str, str]](), []
    for seed in range(FIRST_SEED, FIRST_SEED + sets):
        found = random_scenario(seed)
        spec = found.spec()
        summary = Model(spec, device="cpu").update(found.frame).summary()
        wrong = [miss for miss in misses(summary, brute_force.sample(found, spec)) if not miss.within(ONE_FACTOR)]
        outcome = f"{'Wrong' if wrong else 'Right'}, {'warned' if summary.warnings else 'no warning'}"
        counts["4 to 11" if summary.groups < 12 else "12 to 29" if summary.groups < 30 else "30 to 80", outcome] += 1
        unwarned += [(seed, miss) for miss in wrong if not summary.warnings]
    table_head("Groups", *OUTCOMES)
    for size in ("4 to 11", "12 to 29", "30 to 80"):
        table_row(size, *(counts[size, outcome] for outcome in OUTCOMES))
    for seed, miss in unwarned:
        print(f"\nNo warning at seed {seed}: {miss.name} is {miss.error:.2f} sd out, with sd ratio {miss.ratio:.2f}.")
