"""The simulated data sets that are held against references. Each one's seed is a checksum of its name."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import RandomState
from numpy.typing import ArrayLike

from benchmarks.references.simulate import Scenario, basic, effect, grouped, respond

Maker = Callable[[RandomState], Scenario]


def rescaled(random: RandomState, family: str, column: str, scale: float, shift: float = 0) -> Scenario:
    found = basic(random, family)
    return replace(found, frame=found.frame.assign(**{column: shift + scale * found.frame[column]}))


def calendar_years(random: RandomState, family: str, terms: str = "1") -> Scenario:
    frame = grouped(random, [8] * 60)
    since = np.tile(np.arange(8) - 3.5, 60)
    slope = 0.15 + effect(random, frame, 0.2 * (terms != "1"))
    frame = frame.assign(year=2015.5 + since, y=respond(random, family, slope * since + effect(random, frame, 0.8)))
    return Scenario(frame, f"y ~ year + ({terms} | g)", family)


def exposure(random: RandomState, per_day: float) -> Scenario:
    frame = grouped(random, [5] * 60)
    days = random.uniform(1, 30, len(frame))
    frame["y"] = respond(random, "poisson", np.log(days) - 2 + 0.5 * frame.x + effect(random, frame, 0.6))
    return Scenario(frame.assign(exposure=days * per_day), "y ~ x + offset(log(exposure)) + (1 | g)", "poisson")


def with_column(random: RandomState, family: str, kind: str) -> Scenario:
    frame = basic(random, family, [10] * 100).frame
    columns: dict[str, ArrayLike] = {
        "separating": (frame.y == 1) & (random.uniform(size=len(frame)) < 0.2),
        "rare": frame.index == 700,
        "constant": 3 + 0 * frame.x,
        "copy": frame.x,
    }
    frame["z"] = np.asarray(columns[kind], float)
    return Scenario(frame, "y ~ x + z + (1 | g)", family)


def separated(random: RandomState) -> Scenario:
    frame = grouped(random, [5] * 40)
    return Scenario(frame.assign(y=(frame.x > 0).astype(int)), "y ~ x + (1 | g)", "bernoulli")


def zeros_first(random: RandomState, family: str) -> Scenario:
    found = basic(random, family, [4] * 600, sd=1.5, intercept=-2.5)
    totals = found.frame.groupby("g").y.transform("sum")
    assert found.frame.g[totals == 0].nunique() >= 300
    return replace(found, frame=found.frame.iloc[np.argsort((totals > 0).to_numpy(), kind="stable")])


def slopes(
    random: RandomState, family: str, count: int, groups: int, rows: int, correlation: float = 0.4, bar: str = "|"
) -> Scenario:
    frame, names = grouped(random, [rows] * groups), [f"x{index}" for index in range(1, count + 1)]
    common, eta = effect(random, frame, 0.6 * correlation**0.5), np.full(len(frame), 0.5)
    for name in [None, *names]:
        column = random.normal(size=len(frame)) if name else 1.0
        eta = eta + column * (0.2 + common + effect(random, frame, 0.6 * (1 - correlation) ** 0.5))
        if name:
            frame[name] = column
    terms = " + ".join(names)
    return Scenario(frame.assign(y=respond(random, family, eta)), f"y ~ {terms} + (1 + {terms} {bar} g)", family)


def many_fixed(random: RandomState, family: str) -> Scenario:
    frame = grouped(random, [10] * 60)
    columns = {f"x{i}": effect(random, frame, 1) if i % 3 == 0 else random.normal(size=600) for i in range(1, 30)}
    eta = sum(random.normal(0, 0.2) * column for column in columns.values()) + effect(random, frame, 0.8)
    frame = frame.assign(**columns, y=respond(random, family, eta))
    return Scenario(frame, f"y ~ {' + '.join(columns)} + (1 | g)", family)


def crossed(random: RandomState, family: str, groups: int, rows: int, levels: int, terms: str = "1") -> Scenario:
    frame = grouped(random, [rows] * groups)
    frame["item"] = random.randint(levels, size=len(frame))
    slope = 0.5 + sum(effect(random, frame, 0.4 * (terms != "1"), factor) for factor in ("g", "item"))
    eta = 0.3 + slope * frame.x + effect(random, frame, 0.8) + effect(random, frame, 0.6, "item")
    return Scenario(frame.assign(y=respond(random, family, eta)), f"y ~ x + ({terms} | g) + ({terms} | item)", family)


def nested(
    random: RandomState, family: str, shape: tuple[int, ...], rows: tuple[int, int], terms: str = "1", sd: float = 0.7
) -> Scenario:
    """`shape` counts the groups within each group of the level above; the innermost have `rows` from and to."""
    names = ["g", "b", "c"][: len(shape)]
    cells = pd.DataFrame(list(np.ndindex(shape)), columns=names)
    frame = cells.loc[cells.index.repeat(random.randint(rows[0], rows[1] + 1, len(cells)))].reset_index(drop=True)
    frame["x"] = random.normal(size=len(frame))
    eta = 0.5 * frame.x - 0.3
    for depth in range(1, len(names) + 1):
        factor = ":".join(names[:depth])
        eta += effect(random, frame, sd if depth == len(names) else 0.7, factor)
        eta += frame.x * effect(random, frame, 0.4 * (terms != "1"), factor)
    return Scenario(frame.assign(y=respond(random, family, eta)), f"y ~ x + ({terms} | {'/'.join(names)})", family)


HARD: dict[str, Maker] = {
    "covariate-1e5": lambda r: rescaled(r, "bernoulli", "x", 1e5),
    "covariate-1e5-counts": lambda r: rescaled(r, "poisson", "x", 1e5, 3e5),
    "covariate-1e-5": lambda r: rescaled(r, "bernoulli", "x", 1e-5),
    "calendar-years": lambda r: calendar_years(r, "poisson"),
    "response-in-millions": lambda r: rescaled(r, "gaussian", "y", 2e5, 5e6),
    "exposure-in-seconds": lambda r: exposure(r, 86400),
    "exposure-in-years": lambda r: exposure(r, 1 / 365),
    "counts-above-10000": lambda r: basic(r, "poisson", [5] * 50, intercept=11),
    "groups-of-1-and-5000": lambda r: basic(r, "poisson", [1] * 40 + [5000] + [1] * 20 + [8] * 20),
    "five-groups": lambda r: basic(r, "gaussian", [20] * 5),
    "five-groups-binary": lambda r: basic(r, "bernoulli", [40] * 5),
    "complete-separation": separated,
    "separating-dummy": lambda r: with_column(r, "bernoulli", "separating"),
    "rare-dummy": lambda r: with_column(r, "bernoulli", "rare"),
    "rare-dummy-counts": lambda r: with_column(r, "poisson", "rare"),
    "constant-column": lambda r: with_column(r, "poisson", "constant"),
    "duplicated-column": lambda r: with_column(r, "bernoulli", "copy"),
    "zeros-first": lambda r: zeros_first(r, "bernoulli"),
    "zeros-first-counts": lambda r: zeros_first(r, "poisson"),
    "zero-variance": lambda r: basic(r, "gaussian", sd=0),
    "zero-variance-binary": lambda r: basic(r, "bernoulli", sd=0),
    "correlation-near-1": lambda r: slopes(r, "gaussian", 1, 80, 8, correlation=0.995),
    "tiny-groups-sd-4": lambda r: basic(r, "bernoulli", [2, 3] * 200, sd=4),
}
"""Each is fitted under derived priors and under plain ones."""

FAMILIES: dict[str, Maker] = {
    "binomial": lambda r: basic(r, "binomial", [4] * 60, extra=r.randint(1, 20, 240)),
    "binomial-cloglog": lambda r: basic(r, "binomial", [4] * 60, link="cloglog", intercept=-1, extra=8),
    "probit": partial(basic, family="bernoulli", sizes=[6] * 120, link="probit"),
    "cloglog": partial(basic, family="bernoulli", sizes=[6] * 120, link="cloglog", intercept=-0.7),
    "negative-binomial": partial(basic, family="negative_binomial", intercept=1.5, extra=2),
    "nested-binary": lambda r: nested(r, "bernoulli", (50, 16), (1, 3), sd=1.5),
}
"""Each must match NUTS; a warning is no excuse."""

MESSY: dict[str, Maker] = {
    "three-slopes": lambda r: slopes(r, "gaussian", 3, 60, 12),
    "six-slopes": lambda r: slopes(r, "gaussian", 6, 60, 14),
    "three-slopes-binary": lambda r: slopes(r, "bernoulli", 3, 60, 20),
    "uncorrelated-slopes": lambda r: slopes(r, "poisson", 2, 50, 8, correlation=0, bar="||"),
    "thirty-fixed": lambda r: many_fixed(r, "gaussian"),
    "thirty-fixed-binary": lambda r: many_fixed(r, "bernoulli"),
    "uncentred-slope": lambda r: calendar_years(r, "gaussian", "1 + year"),
    "huge-trials": lambda r: basic(r, "binomial", [4] * 40, intercept=-3, extra=1_000_000),
    "near-poisson": partial(basic, family="negative_binomial", intercept=1.5, extra=1000),
    "crossed-four-levels": lambda r: crossed(r, "bernoulli", 80, 8, 4),
    "crossed-sparse": lambda r: crossed(r, "bernoulli", 120, 4, 100),
    "crossed-counts": lambda r: crossed(r, "poisson", 60, 6, 25),
    "crossed-slopes": lambda r: crossed(r, "gaussian", 50, 12, 20, "1 + x"),
    "nested-slopes": lambda r: nested(r, "gaussian", (30, 5), (4, 6), "1 + x"),
    "nested-slopes-counts": lambda r: nested(r, "poisson", (20, 4), (4, 6), "1 + x"),
    "three-levels": lambda r: nested(r, "gaussian", (20, 4, 3), (2, 3)),
}

ORDINARY: dict[str, Maker] = {
    f"{family}-{groups}-groups": partial(basic, family=family, sizes=[rows] * groups)
    for family, rows in (("gaussian", 5), ("bernoulli", 10), ("poisson", 5))
    for groups in (10, 20, 40)
} | {
    "slope-20-groups": lambda r: slopes(r, "gaussian", 1, 20, 10),
    "slope-counts": lambda r: slopes(r, "poisson", 1, 50, 6),
    "slope-binary": lambda r: slopes(r, "bernoulli", 1, 100, 12),
}
"""Small, but with nothing wrong: they show where warnings should begin."""

SCENARIOS = HARD | FAMILIES | MESSY | ORDINARY
FITS = [(name, "derived") for name in SCENARIOS] + [(name, "plain") for name in HARD]
# One posterior has two modes and the other is a curved ridge, so only their warnings are tested.
NO_REFERENCE = {("response-in-millions", "plain"), ("uncentred-slope", "derived")}


def scenario(name: str) -> Scenario:
    return SCENARIOS[name](RandomState(zlib.crc32(name.encode())))
