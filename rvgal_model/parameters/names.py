"""The parameters of a model: their order, and their names on both scales."""

from typing import NamedTuple

from rvgal_model.design.matrix import Design, Factor
from rvgal_model.families import FAMILIES


class ParameterSpec(NamedTuple):
    kind: str  # the [prior] setting that covers it
    unconstrained: str
    natural: str
    # Positions of the Cholesky entries in the rows that it depends on, each row ending with its diagonal:
    # one row for an sd (or sigma, or shape), two for a correlation, none for a fixed effect.
    rows: tuple[tuple[int, ...], ...] = ()


def list_parameters(design: Design, family: str) -> tuple[ParameterSpec, ...]:
    parameters = [ParameterSpec("fixed", name, name) for name in design.fixed_names]
    for factor in (design.unit, design.inner):
        if factor:
            parameters += _factor_parameters(factor, len(parameters))
    for own in FAMILIES[family].parameters:
        parameters.append(ParameterSpec(own.kind, own.kind, own.name, ((len(parameters),),)))
    for factor in design.crossed:
        parameters += _factor_parameters(factor, len(parameters))
    return tuple(parameters)


def _factor_parameters(factor: Factor, start: int) -> list[ParameterSpec]:
    def positions(row: int) -> tuple[int, ...]:
        return tuple(start + factor.entries.index(entry) for entry in sorted(factor.entries) if entry[0] == row)

    parameters = []
    for row, column in factor.entries:
        if row == column:
            label = f"({factor.terms[row]}|{factor.name})"
            parameters.append(ParameterSpec("log_scale", f"log_scale{label}", f"sd{label}", (positions(row),)))
        else:
            label = f"({factor.terms[column]},{factor.terms[row]}|{factor.name})"
            rows = (positions(column), positions(row))
            parameters.append(ParameterSpec("off_diagonal", f"off_diagonal{label}", f"cor{label}", rows))
    return parameters
