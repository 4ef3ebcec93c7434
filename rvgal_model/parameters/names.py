"""The parameters of a model: their order, and their names on both scales."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.design.matrix import Design, Factor
from rvgal_model.families import DISPERSION_SLOPE, FAMILIES, OwnParameter


class ParameterSpec(NamedTuple):
    kind: str  # the [prior] setting that covers it
    unconstrained: str
    natural: str
    # Positions of the Cholesky entries in the rows that it depends on, each row ending with its diagonal:
    # one row for an sd (or sigma, or shape), two for a correlation, none for a fixed effect.
    rows: tuple[tuple[int, ...], ...] = ()
    curve: Callable[[Floats], Floats] | None = None  # instead: a rising function of this parameter alone
    steps: tuple[int, ...] = ()  # instead: a first cut's position, then those of the log steps that lead here
    # With centred slopes, the first row is the intercept's at the centres: take away so many times each slope's row.
    shear: tuple[tuple[float, tuple[int, ...]], ...] = ()


def list_parameters(design: Design, family: str) -> tuple[ParameterSpec, ...]:
    parameters = [ParameterSpec("fixed", name, name) for name in design.fixed_names]
    for factor in (design.unit, design.inner):
        if factor:
            parameters += _factor_parameters(factor, len(parameters))
    if design.process:
        parameters += _process_parameters(design.process.kind, design.unit.name, len(parameters))
    parameters += _own_parameters(design, FAMILIES[family].parameters, len(parameters))
    for factor in design.crossed:
        parameters += _factor_parameters(factor, len(parameters))
    return tuple(parameters)


def _own_parameters(design: Design, declared: tuple[OwnParameter, ...], start: int) -> list[ParameterSpec]:
    parameters = []
    for place, pair in enumerate(pairwise(design.response_levels)):
        own, label = declared[min(place, 1)], f"[{'|'.join(pair)}]"
        steps = tuple(range(start, start + place + 1)) if place else ()
        parameters.append(ParameterSpec(own.kind, own.kind + label * bool(place), own.name + label, steps=steps))
    for place, own in enumerate(declared, start):
        if own.transform == "log":
            parameters.append(ParameterSpec(own.kind, own.kind, own.name, ((place,),)))
        elif own.transform != "cuts":
            parameters.append(ParameterSpec(own.kind, own.kind, own.name, curve=_logistic))
    names = (f"{declared[0].kind}:{design.coder.recipes[index].name}" for index in design.dispersion)
    return [*parameters, *(ParameterSpec(DISPERSION_SLOPE.kind, name, name) for name in names)]


def _logistic(logit: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(logit / 2)


def _process_parameters(kind: str, factor: str, start: int) -> list[ParameterSpec]:
    label = f"({kind}|{factor})"
    timescale = ParameterSpec("log_timescale", f"log_timescale{label}", f"timescale{label}", ((start + 1,),))
    if kind == "ar1":
        timescale = timescale._replace(natural=f"rho{label}", rows=(), curve=_correlation_of_one_step)
    return [ParameterSpec("log_scale", f"log_scale{label}", f"sd{label}", ((start,),)), timescale]


def _correlation_of_one_step(log_timescale: Floats) -> Floats:
    return np.exp(-np.exp(-np.maximum(log_timescale, -50)))


def _factor_parameters(factor: Factor, start: int) -> list[ParameterSpec]:
    def positions(row: int) -> tuple[int, ...]:
        return tuple(start + factor.entries.index(entry) for entry in sorted(factor.entries) if entry[0] == row)

    parameters = []
    shear = tuple((centre, positions(term)) for term, centre in enumerate(factor.centres) if centre)
    for row, column in factor.entries:
        if row == column:
            label = f"({factor.terms[row]}|{factor.name})"
            parameters.append(ParameterSpec("log_scale", f"log_scale{label}", f"sd{label}", (positions(row),)))
        else:
            label = f"({factor.terms[column]},{factor.terms[row]}|{factor.name})"
            rows = (positions(column), positions(row))
            parameters.append(ParameterSpec("off_diagonal", f"off_diagonal{label}", f"cor{label}", rows))
        if column == 0:
            parameters[-1] = parameters[-1]._replace(shear=shear)
    return parameters
