"""Derived priors of the random effects' covariance, and where its slopes are centred."""

import math
from typing import NamedTuple

import numpy as np

from rvgal_model.columns import Floats, Ints
from rvgal_model.design.matrix import ONE, Factor

FAR_FROM_ZERO = 1.0  # in a column's own spreads


class Column(NamedTuple):
    mean: float
    spread: float
    size: float  # how far it is from zero, typically

    @classmethod
    def of(cls, values: Floats) -> "Column":
        two_valued = ((values == values.min()) | (values == values.max())).all()
        size = float(np.abs(values).max() if two_valued else max(np.sqrt(np.mean(values**2)), 1e-40)) or 1.0
        return cls(float(values.mean()), float(np.ptp(values) if two_valued else values.std()) or size, size)


def far_slopes(factor: Factor, matrix: Floats) -> dict[str, Column]:
    """The slopes to centre, by `term|factor`. At zero, their effects would be all but a copy of the intercept's."""
    columns = {factor.label(term): Column.of(matrix[:, factor.term_columns[term]]) for term in factor.centrable}
    return {label: each for label, each in columns.items() if abs(each.mean) > FAR_FROM_ZERO * each.spread}


def factor_priors(
    factor: Factor, matrix: Floats, effect: float, noise: float, centres: dict[str, float]
) -> list[tuple[float, float]]:
    """A mean and sd for each Cholesky entry, such that each term moves the linear predictor by about `effect`."""
    columns = [
        Column.of(np.ones(1) if index == ONE else matrix[:, index] - centres.get(factor.label(term), 0.0))
        for term, index in enumerate(factor.term_columns)
    ]
    # In quiet data, a term can be as small as the noise and still show.
    priors, depth = [], math.log(effect / noise) / 2
    for row, other in factor.entries:
        if row != other:
            priors.append((0.0, 2 * effect / columns[row].spread))
            continue
        # A random intercept is the effect at zero, where slopes on columns away from zero may have fanned out.
        slopes = [below for below, at in factor.entries if at == row != below and factor.term_columns[row] == ONE]
        fan = math.log(math.hypot(1.0, *(columns[slope].mean / columns[slope].spread for slope in slopes))) / 2
        priors.append((math.log(effect / columns[row].size) + fan, math.hypot(1.0, fan, depth)))
    return priors


def within_groups(columns: Floats, factor: Factor, matrix: Floats, groups: Ints) -> tuple[Floats, int]:
    """What each group's own regression on the factor's terms leaves of `columns` [n, k], and the freedom it uses."""
    terms = [np.ones(len(matrix)) if index == ONE else matrix[:, index] for index in factor.term_columns]
    rest, used = np.column_stack([*terms, columns]), 0
    for place, term in enumerate(terms):
        own = rest[:, place].copy()
        squares = np.bincount(groups, own**2)
        varying = squares > 1e-20 * np.bincount(groups, term**2)
        used, squares = used + int(varying.sum()), np.where(varying, squares, np.inf)
        for later in rest.T[place + 1 :]:
            later -= own * (np.bincount(groups, own * later) / squares)[groups]
    return rest[:, len(terms) :], used
