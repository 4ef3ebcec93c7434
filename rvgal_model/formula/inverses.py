"""Undoing a formula's arithmetic, to get from a transformed column back to the column."""

from collections.abc import Callable

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.formula.expressions import Node, Scaling, evaluate

Function = Callable[[Floats], Floats]

_UNDO: dict[str, Function] = {
    "I": np.positive,
    "negate": np.negative,
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda value: 10.0**value,
    "sqrt": lambda value: np.maximum(value, 0) ** 2,
}


def inverse(node: Node, scaling: Scaling) -> Function | None:
    """From the node's value to its one column, if any real value has exactly one such answer."""
    if node.operator == "column":
        return np.positive
    varying = [each for each in node.arguments if each.columns]
    if len(varying) != 1 or not (outer := _undo(node, varying[0], scaling)):
        return None
    inner = inverse(varying[0], scaling)
    return (lambda value: inner(outer(value))) if inner else None


def _undo(node: Node, operand: Node, scaling: Scaling) -> Function | None:
    if node.operator in ("scale", "center"):
        mean, sd = scaling[operand.name]
        return lambda value: mean + value * (sd if node.operator == "scale" else 1.0)
    if node.operator not in ("+", "-", "*", "/"):
        return _UNDO.get(node.operator)
    is_left = node.arguments[0] is operand
    constant = float(evaluate(node.arguments[is_left], {}, scaling))
    match node.operator:
        case "+":
            return lambda value: value - constant
        case "-":
            return lambda value: value + constant if is_left else constant - value
        case "*" if constant:
            return lambda value: value / constant
        case "/" if is_left:
            return lambda value: value * constant
    return None
