"""Reads state that was stored before levels were added at the end of `[levels]`.

Every row counted so far is zero in a new level's columns, so the likelihood of those rows does not involve the new
coefficients. Their terms and stand-ins stay exact with zeros put in, and nothing has to be rebuilt.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, product
from typing import Any

import numpy as np
import torch

from rvgal_engine.posterior.layout import build_structure
from rvgal_kernels.series.past import Past
from rvgal_model.columns import Floats, Ints
from rvgal_model.errors import RvgalError
from rvgal_model.spec import ModelSpec, build_model
from rvgal_schemas.records.checkpoints import CondensedRecord, QuadraticRecord, Share

MOST_CANDIDATES = 500


@dataclass(frozen=True)
class Widening:
    earlier: ModelSpec
    columns: Ints  # where each of its matrix columns is now
    fixed: Ints  # and each of its fixed effects


@lru_cache(maxsize=256)
def widening(spec: ModelSpec, fingerprint: str) -> Widening | None:
    """How the model with this fingerprint became `spec`, if added levels are all that happened."""
    if fingerprint == spec.fingerprint:
        return None
    earlier = next((each for each in _with_fewer_levels(spec) if each.fingerprint == fingerprint), None)
    if earlier is None or [each.terms for each in earlier.design.factors] != [
        each.terms for each in spec.design.factors
    ]:
        return None  # a new random slope changes the meaning of the covariance parameters
    old, new = (
        [(r.role, r.numbers, r.indicators, r.grouping) for r in m.design.coder.recipes] for m in (earlier, spec)
    )
    added = [recipe[2] for recipe in new if recipe not in old]
    if any(recipe not in new for recipe in old) or len(spec.parameters) != len(earlier.parameters) + len(added):
        return None
    if not all(any(level not in earlier.levels[name] for name, level in indicators) for indicators in added):
        return None
    fixed = [spec.design.fixed_names.index(name) for name in earlier.design.fixed_names]
    return Widening(earlier, np.array([new.index(recipe) for recipe in old]), np.array(fixed, np.int64))


def _with_fewer_levels(spec: ModelSpec) -> Iterator[ModelSpec]:
    """The fingerprint does not say what it stands for, so earlier files are tried, those that lack least first."""
    levels = {name: each for name, each in spec.settings.levels.items() if name not in spec.design.response_columns}
    spare = [len(each) - 2 for each in levels.values()]

    def cuts(total: int, limits: Sequence[int]) -> Iterator[tuple[int, ...]]:
        if not limits:
            yield from [()] * (total == 0)
        for first in range(max(0, total - sum(limits[1:])), min(total, limits[0]) + 1) if limits else ():
            yield from ((first, *rest) for rest in cuts(total - first, limits[1:]))

    for cut in islice((cut for total in range(1, sum(spare) + 1) for cut in cuts(total, spare)), MOST_CANDIDATES):
        given, gone = spec.settings.given(), []
        for (name, each), count in zip(levels.items(), cut, strict=True):
            given["levels"][name] = each[: len(each) - count]
            gone += [f"{name}[{level}]" for level in each[len(each) - count :]]
        given.pop("questions", None)  # they may name a new level, and are no part of the fingerprint
        prior = given.get("prior", {})
        for table, level in product(("parameters", "center"), gone):
            prior[table] = {name: value for name, value in prior.get(table, {}).items() if level not in name}
        try:
            yield build_model(given)
        except RvgalError:
            continue


def widen_share(spec: ModelSpec, share: Share) -> Share:
    """The share as `spec` would have stored it, but for its digests. Any other share is returned as it is."""
    if (found := widening(spec, share["fingerprint"])) is None:
        return share
    new = np.setdiff1d(np.arange(len(spec.design.fixed)), found.fixed)

    def places(size: int) -> Ints:
        return np.concatenate([found.fixed, np.arange(len(found.fixed), size) + len(new)])

    def vector(values: list[float], fill: Any = 0.0) -> list[float]:
        if not values:
            return []
        wide = _spread(np.array(values), places(len(values)), len(values) + len(new))
        wide[new] = fill
        return list(wide.tolist())

    def matrix(values: list[float], diagonal: Any = 0.0) -> list[float]:
        if not (size := round(len(values) ** 0.5)):
            return []
        wide = _spread(np.reshape(values, (size, size)), places(size), size + len(new), axes=2)
        wide[new, new] = diagonal
        return list(wide.ravel().tolist())

    def terms(old: QuadraticRecord) -> QuadraticRecord:
        centre = vector(old["centre"], spec.prior_mean[new])
        return QuadraticRecord(centre=centre, gradient=vector(old["gradient"]), precision=matrix(old["precision"]))

    anchor = share["anchor"] | {
        "mean": vector(share["anchor"]["mean"], spec.prior_mean[new]),
        "precision": matrix(share["anchor"]["precision"], 1 / spec.prior_covariance[new, new]),
        "skew": vector(share["anchor"]["skew"]),
    }
    return share | {
        "fingerprint": spec.fingerprint,
        "terms": terms(share["terms"]),
        "frozen": terms(share["frozen"]),
        "frozen_mean": vector(share["frozen_mean"], np.nan),  # no frozen term was taken at any value of these
        "frozen_variance": vector(share["frozen_variance"], np.nan),
        "anchor": anchor,
        "checks": {},
        "request": None,  # a refinement's points lack the new coefficients
        "reply": None,
        "refined": None,
        "stale": True,
    }


def widen_condensed(spec: ModelSpec, record: CondensedRecord) -> CondensedRecord:
    if (found := widening(spec, record["fingerprint"])) is None:
        return record
    rows = np.frombuffer(record["values"], "<f8").reshape(-1, record["width"])
    if spec.design.process:
        wide = _widen_past(rows, found, spec)
    else:  # ordinary rows, each followed by its condenser's own numbers
        matrix, rest = np.split(rows, [found.earlier.design.width], axis=1)
        wide = np.hstack([_spread(matrix, found.columns, spec.design.width), rest])
    return {**record, "fingerprint": spec.fingerprint, "width": wide.shape[1], "values": wide.astype("<f8").tobytes()}


def _widen_past(rows: Floats, found: Widening, spec: ModelSpec) -> Floats:
    """A series' `Past` has a number for the constant and each predictor, and in its `Start` for the response too."""
    old, new = (build_structure(each, torch.device("cpu")) for each in (found.earlier, spec))
    size = 2 + len(new.predictors)
    places = np.array([0, *(1 + new.predictors.index(column) for column in found.columns[old.predictors]), size - 1])
    parts, count = np.split(rows, np.cumsum(Past.sizes(old))[:-1], axis=1), len(places)
    starts = parts[-1].reshape(-1, count * (count + 1) + 2)
    mean, variance, products, constant = np.split(starts, np.cumsum([count, 1, count * count]), axis=1)
    products = _spread(products.reshape(-1, count, count), places, size, axes=2).reshape(len(starts), -1)
    for field in map(Past._fields.index, ("datum", "centre")):
        parts[field] = _spread(parts[field], places[:-1], size - 1)
    parts[-1] = np.hstack([_spread(mean, places, size), variance, products, constant]).reshape(len(rows), -1)
    return np.hstack(parts)


def _spread(values: Floats, places: Ints, size: int, axes: int = 1) -> Floats:
    """Zeros of this size along the last axes, with the values at their places."""
    wide = np.zeros((*values.shape[:-axes], *[size] * axes))
    index: Any = (..., *np.ix_(*[places] * axes))
    wide[index] = values
    return wide
