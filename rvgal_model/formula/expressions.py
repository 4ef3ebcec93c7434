"""The pieces of a formula, and the arithmetic inside it. Nothing here can run code that a formula names."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.errors import RvgalError

MAX_DEPTH = 150

# Column or expression -> the mean and sd that scale() and center() use.
Scaling = Mapping[str, tuple[float, float]]

NAME = r"(?:[A-Za-z_]|\.(?!\d)|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])*"
COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_BINDING = {"&": -1, **dict.fromkeys(COMPARISONS, 0), "+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "negate": 4, "^": 5}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negate": np.negative,
    "I": np.positive,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "pi": lambda: math.pi,
    "&": np.logical_and,
    **COMPARISONS,
}
TRANSFORMS = (
    "log",
    "log1p",
    "log2",
    "log10",
    "sqrt",
    "exp",
    "abs",
    "sin",
    "cos",
    "pmin",
    "pmax",
    "scale",
    "center",
    "I",
)
PROCESSES = ("ou", "ar1")


@dataclass(frozen=True)
class Node:
    """A piece of a formula. Two are equal when their `text`, which has one spelling for each meaning, is."""

    text: str
    operator: str = field(compare=False)  # "column", "number", "text", "basis", a symbol or a function's name
    arguments: tuple["Node", ...] = field(default=(), compare=False)
    depth: int = field(default=0, compare=False)
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)  # a call's other arguments, as read
    basis: tuple["Node", ...] = field(default=(), compare=False)  # a curve's columns, once it has its constants

    @property
    def moment(self) -> float | None:
        """Seconds since 1970, if this is a date in quotes, such as "2024-02-01"."""
        if self.operator == "text" and re.match(r"\d{4}-\d\d-\d\d", self.name):
            with suppress(ValueError):
                moment = datetime.fromisoformat(self.name)
                return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        return None

    @property
    def is_test(self) -> bool:
        """Its value is 0 or 1."""
        return self.arguments[0].is_test if self.operator == "I" else self.operator in (*COMPARISONS, "&")

    @property
    def is_curve(self) -> bool:
        return self.operator in ("ns", "poly", "cyclic")

    @property
    def name(self) -> str:
        """The text, without a lone column's backticks or a string's quotes."""
        if self.operator == "text":
            return self.text[1:-1]
        return self.text.strip("`") if self.operator == "column" else self.text

    def walk(self) -> Iterator["Node"]:
        """Every piece, innermost first."""
        for argument in self.arguments:
            yield from argument.walk()
        yield self

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.name for node in self.walk() if node.operator == "column"))


PI = Node("pi", "pi")


def number(value: float) -> Node:
    return Node(repr(value).removesuffix(".0"), "number")


def text(value: str) -> Node:
    return Node(f'"{value}"', "text")


def column(name: str) -> Node:
    return Node(name if re.fullmatch(NAME, name) else f"`{name}`", "column")


def combine(operator: str, *arguments: Node) -> Node:
    depth = 1 + max(argument.depth for argument in arguments)
    if depth > MAX_DEPTH:
        raise RvgalError(f"the formula chains or nests more than {MAX_DEPTH} operations. Simplify it.")
    return Node(_spell(operator, arguments), operator, arguments, depth)


def _spell(operator: str, arguments: tuple[Node, ...]) -> str:
    def enclosed(node: Node, binding: int) -> str:
        return f"({node.text})" if _BINDING.get(node.operator, 9) < binding else node.text

    if operator in (*TRANSFORMS, "factor", "offset", "cbind", "c"):
        return f"{operator}({', '.join(argument.text for argument in arguments)})"
    if operator in PROCESSES:
        return f"{operator}({arguments[0].text} | {arguments[1].text})"
    if operator == "negate":
        return f"-{enclosed(arguments[0], _BINDING[operator])}"
    left, right = arguments
    if operator in ("|", "||"):
        return f"({left.text} {operator} {right.text})"
    binding = _BINDING[operator]
    if operator == "^":
        return f"{enclosed(left, binding + 1)}^{enclosed(right, binding)}"
    symbol = f" {operator} " if binding < 2 else operator
    return f"{enclosed(left, binding)}{symbol}{enclosed(right, binding + 1)}"


def require_arithmetic(node: Node) -> None:
    for piece in node.walk():
        if piece.operator not in ("column", "number", *_ARITHMETIC, *TRANSFORMS) and piece.moment is None:
            if piece.operator == "text":
                raise RvgalError(
                    f'the formula has the text {piece.text} in {node.text}. A level is picked out by I(arm == "drug"), '
                    "as a term of its own. A column's name goes in `backticks`."
                )
            raise RvgalError(
                f"the formula has {piece.text} where a number is needed. Use only columns, numbers, + - * / ^,"
                f" comparisons and {', '.join(TRANSFORMS)} there."
            )


def evaluate(node: Node, numbers: Mapping[str, Floats], scaling: Scaling) -> Floats:
    """One value a row, or a scalar if no column is named. Callers silence NumPy's warnings and check the result."""
    if node.operator == "column":
        return np.asarray(numbers[node.name], dtype=np.float64)
    if node.operator == "number":
        return np.array(float(node.text))
    if node.operator == "text":
        return np.array(node.moment)
    operands = [evaluate(argument, numbers, scaling) for argument in node.arguments]
    if node.operator in ("scale", "center"):
        mean, sd = scaling[node.arguments[0].name]
        return (operands[0] - mean) / (sd if node.operator == "scale" else 1.0)
    function = node.options["function"] if node.operator == "basis" else _ARITHMETIC[node.operator]
    values = np.asarray(function(*operands), dtype=np.float64)
    if node.operator in (*COMPARISONS, "&"):  # or log(-1) > 0 would pass for false
        return np.where(np.isnan(operands[0]) | np.isnan(operands[1]), np.nan, values)
    return values
