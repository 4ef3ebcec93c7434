"""Where each numeric predictor lies. Rows are kept as coded, so a predictor is worked out from its matrix columns."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.design.matrix import Design
from rvgal_model.formula.expressions import Node
from rvgal_model.formula.inverses import inverse

FEW_VALUES = 10


class Spread(NamedTuple):
    rows: int
    mean: float
    low: float
    high: float
    values: list[float]  # all of them, if they are few

    @classmethod
    def of(cls, values: Floats) -> "Spread":
        distinct = np.unique(values[:1000])
        few = len(distinct) <= FEW_VALUES and len(distinct := np.unique(values)) <= FEW_VALUES
        tidy = (
            sorted({float(f"{value:.12g}") for value in distinct}) if few else []
        )  # undoing a log blurs the last digit
        return cls(len(values), float(values.mean()), float(values.min()), float(values.max()), tidy)

    def joined(self, other: "Spread") -> "Spread":
        rows, values = self.rows + other.rows, sorted({*self.values, *other.values})
        mean = self.mean + (other.mean - self.mean) * other.rows / rows
        few = self.values and other.values and len(values) <= FEW_VALUES
        return Spread(rows, mean, min(self.low, other.low), max(self.high, other.high), values if few else [])


def add_spreads(spreads: dict[str, Spread], more: Mapping[str, Spread]) -> None:
    for name, spread in more.items():
        spreads[name] = spreads[name].joined(spread) if name in spreads else spread


def decoders(design: Design) -> dict[str, Callable[[Floats], Floats]]:
    """For each predictor that coded rows determine, the function from a matrix of them to its values."""
    alone = {
        recipe.numbers[0]: index
        for index, recipe in enumerate(design.coder.recipes)
        if len(recipe.numbers) == 1 and not recipe.indicators and recipe.role != "response"
    }
    found: dict[str, Callable[[Floats], Floats]] = {}
    for node in sorted(alone, key=lambda node: (node.depth, node.operator == "basis")):
        operand = node.arguments[0] if node.operator == "basis" else node
        undo = inverse(operand, design.coder.scaling)
        if undo and operand.columns[0] in design.predictor_columns and operand.columns[0] not in found:
            if node is operand:
                found[operand.columns[0]] = partial(_decode, undo, [alone[node]], np.array([0.0, 1.0]))
            elif line := _straight_line(node, alone):
                found[operand.columns[0]] = partial(_decode, undo, *line)
    return found


def _straight_line(column: Node, alone: Mapping[Node, int]) -> tuple[list[int], Floats] | None:
    """A spline or polynomial can be a straight line: these matrix columns and weights make it the identity."""
    curve, places = column.options["curve"], np.array(column.options["anchors"])
    own = [node for node in alone if node.operator == "basis" and node.options["curve"] == curve][: len(places) - 1]
    if not len(places):
        return None
    basis = np.column_stack([np.ones(len(places)), *(node.options["function"](places) for node in own)])
    return [alone[node] for node in own], np.linalg.solve(basis, places)


def _decode(undo: Callable[[Floats], Floats], columns: list[int], weights: Floats, matrix: Floats) -> Floats:
    return undo(weights[0] + matrix[:, columns] @ weights[1:])


def cycles(design: Design) -> dict[str, float]:
    """The longest period of each column that stands bare in a cyclic()."""
    found: dict[str, float] = {}
    for node in (node for recipe in design.coder.recipes for node in recipe.numbers if node.operator == "basis"):
        curve, operand = node.options["curve"], node.arguments[0]
        if curve.operator == "cyclic" and operand.operator == "column":
            found[operand.name] = max(found.get(operand.name, 0), curve.options["period"])
    return found
