"""Do warnings come with the wrong answers? Random small data sets, held against brute-force integration."""

from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.random import RandomState

from benchmarks.accuracy.cases import table_head, table_row
from benchmarks.references import brute_force
from benchmarks.references.expected import ONE_FACTOR, misses
from benchmarks.references.simulate import Scenario, basic, effect, respond
from rvgal import Model
from rvgal_engine.results.diagnostics import ARITHMETIC

# The thresholds in diagnostics.py and tuning.py were chosen on seeds below this one.
FIRST_SEED = 1000
SIZES = ("4 to 11", "12 to 29", "30 to 80")
OUTCOMES = ("Right, no warning", "Right, warned", "Wrong, warned", "Wrong, no warning")


def random_scenario(seed: int) -> Scenario:
    """4 to 80 groups of 2 to 12 rows. A quarter each have a column for whole groups, a rare dummy, a random slope."""
    random = RandomState(seed)
    family = ("gaussian", "bernoulli", "poisson")[random.randint(3)]
    sizes = [random.randint(2, 13)] * round(np.exp(random.uniform(np.log(4), np.log(80))))
    sd, intercept, kind = random.choice([0, 0.4, 0.8, 0.8, 1.5]), random.uniform(-2, 1), random.randint(4)
    found = basic(random, family, sizes, sd=sd, intercept=intercept)
    frame = found.frame
    if kind == 0:
        return found
    if kind == 3:
        slope = 0.5 + effect(random, frame, random.choice([0, 0.3, 0.6]))
        y = respond(random, family, intercept + slope * frame.x + effect(random, frame, sd))
        return replace(found, frame=frame.assign(y=y), formula="y ~ x + (1 + x | g)")
    column = effect(random, frame, 1) if kind == 1 else 1.0 * (random.permutation(len(frame)) < random.randint(1, 8))
    return replace(found, frame=frame.assign(z=column), formula="y ~ x + z + (1 | g)")


def print_table(sets: int) -> None:
    """Only warnings about arithmetic count."""
    counts, wrongs = Counter[tuple[str, str]](), []
    for seed in range(FIRST_SEED, FIRST_SEED + sets):
        found = random_scenario(seed)
        spec = found.spec()
        summary = Model(spec, device="cpu").update(found.frame).summary()
        wrong = [miss for miss in misses(summary, brute_force.sample(found, spec)) if not miss.within(ONE_FACTOR)]
        warned = any(each["warning"] and each["code"] in ARITHMETIC for each in summary.record["diagnostics"])
        outcome = f"{'Wrong' if wrong else 'Right'}, {'warned' if warned else 'no warning'}"
        counts[SIZES[(summary.groups >= 12) + (summary.groups >= 30)], outcome] += 1
        wrongs += [(seed, outcome, miss) for miss in wrong]
    table_head("Groups", *OUTCOMES)
    for size in SIZES:
        table_row(size, *(counts[size, outcome] for outcome in OUTCOMES))
    for seed, outcome, miss in wrongs:
        figures = f"{miss.error:.2f} sd out, with sd ratio {miss.ratio:.2f} and an end {miss.ends:.0%} out"
        print(f"\n{outcome}, at seed {seed}: {miss.name} is {figures}.")
