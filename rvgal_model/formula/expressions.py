"""The syntax of a formula, and the arithmetic inside it. Nothing here can run code that a formula names."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from lark import Lark, Token, Transformer, UnexpectedInput, v_args

from rvgal_model.columns import Floats
from rvgal_model.errors import RvgalError, suggest

MAX_FORMULA_CHARACTERS = 5000
MAX_DEPTH = 150

# Column or expression -> the mean and sd that scale() and center() use.
Scaling = Mapping[str, tuple[float, float]]

_NAME = r"(?:[A-Za-z_]|\.(?!\d)|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])*"
_GRAMMAR = rf"""
    start: sum "~" sum
    ?sum: product | sum (PLUS | MINUS) product -> binary
    ?product: interaction | product (STAR | SLASH) interaction -> binary
    ?interaction: signed | interaction COLON signed -> binary
    ?signed: power | (PLUS | MINUS) signed -> unary
    ?power: atom | atom CARET signed -> binary
    ?atom: NAME -> column | QUOTED -> column | NUMBER -> number | "(" sum ")"
         | NAME "(" sum ("," sum)* ")" -> call
         | "(" sum BAR sum ")" -> binary
         | NAME "(" sum BAR sum ")" -> process
    PLUS: "+"
    MINUS: "-"
    STAR: "*"
    SLASH: "/"
    COLON: ":"
    CARET: "^"
    BAR: "||" | "|"
    NAME: /{_NAME}/
    QUOTED: /`[^`]+`/
    NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?/
    %ignore /\s+/
"""
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "negate": 4, "^": 5}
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
}
_TRANSFORMS = ("log", "log1p", "log2", "log10", "sqrt", "exp", "scale", "center", "I")
PROCESSES = ("ou", "ar1")
_FUNCTIONS = (*_TRANSFORMS, "factor", "offset", "cbind")


@dataclass(frozen=True)
class Node:
    """A piece of a formula. Two are equal when their `text`, which has one spelling for each meaning, is."""

    text: str
    operator: str = field(compare=False)  # "column", "number", a symbol or a function's name
    arguments: tuple["Node", ...] = field(default=(), compare=False)
    depth: int = field(default=0, compare=False)

    @property
    def name(self) -> str:
        """The text, without backticks for a lone column."""
        return self.text.strip("`") if self.operator == "column" else self.text

    def walk(self) -> Iterator["Node"]:
        """Every piece, innermost first."""
        for argument in self.arguments:
            yield from argument.walk()
        yield self

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.name for node in self.walk() if node.operator == "column"))


def column(name: str) -> Node:
    return Node(name if re.fullmatch(_NAME, name) else f"`{name}`", "column")


def combine(operator: str, *arguments: Node) -> Node:
    depth = 1 + max(argument.depth for argument in arguments)
    if depth > MAX_DEPTH:
        raise RvgalError(f"the formula chains or nests more than {MAX_DEPTH} operations. Simplify it.")
    return Node(_spell(operator, arguments), operator, arguments, depth)


def _spell(operator: str, arguments: tuple[Node, ...]) -> str:
    def enclosed(node: Node, binding: int) -> str:
        return f"({node.text})" if _BINDING.get(node.operator, 9) < binding else node.text

    if operator in _FUNCTIONS:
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
    symbol = f" {operator} " if operator in "+-" else operator
    return f"{enclosed(left, binding)}{symbol}{enclosed(right, binding + 1)}"


@v_args(inline=True)
class _Nodes(Transformer[Token, tuple[Node, Node]]):
    def start(self, left: Node, right: Node) -> tuple[Node, Node]:
        return left, right

    def column(self, token: Token) -> Node:
        if token == ".":
            raise RvgalError("the formula uses '.' for all other columns, which a stream cannot know. Name each one.")
        return column(token.strip("`"))

    def number(self, token: Token) -> Node:
        if not math.isfinite(float(token)):
            raise RvgalError("a number in the formula is too large. Use a smaller one.")
        return Node(repr(float(token)).removesuffix(".0"), "number")

    def unary(self, sign: Token, operand: Node) -> Node:
        return combine("negate", operand) if sign == "-" else operand

    def binary(self, left: Node, operator: Token, right: Node) -> Node:
        return combine(str(operator), left, right)

    def process(self, token: Token, time: Node, _: Token, grouping: Node) -> Node:
        if token not in PROCESSES:
            raise RvgalError(
                f"the formula has a bar inside {token}(). For readings that are correlated in time write "
                "ou(time | group) or ar1(step | group); for a random effect, (1 | group)."
            )
        return combine(str(token), time, grouping)

    def call(self, token: Token, *arguments: Node) -> Node:
        if token in PROCESSES:
            raise RvgalError(f"{token}() takes a time and a group with a bar between them: {token}(time | group).")
        name = "factor" if token == "as.factor" else str(token)
        if name not in _FUNCTIONS:
            raise RvgalError(
                f"the formula calls {name!r}, which is not one of {', '.join(_FUNCTIONS)}.{suggest(name, _FUNCTIONS)}"
                " Compute anything else as a column of the data."
            )
        if len(arguments) != (2 if name == "cbind" else 1):
            usage = "two arguments: cbind(successes, failures)" if name == "cbind" else "one argument"
            raise RvgalError(f"{name}() in the formula takes {usage}.")
        if name == "factor" and arguments[0].operator != "column":
            raise RvgalError(f"factor() takes a column's name, not {arguments[0].text}.")
        return combine(name, *arguments)


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", transformer=_Nodes())


def parse_sides(formula: str) -> tuple[Node, Node]:
    """What stands to the left and to the right of the tilde."""
    if len(formula) > MAX_FORMULA_CHARACTERS:
        raise RvgalError(f"the formula is longer than {MAX_FORMULA_CHARACTERS} characters. Shorten it.")
    try:
        sides: Any = _parser().parse(formula)
    except UnexpectedInput as error:
        ended = getattr(getattr(error, "token", None), "type", "") == "$END"
        position = error.pos_in_stream or 0
        place = "ends too early" if ended else f"cannot be read from character {position + 1}"
        rest = "" if ended else f", at {formula[position : position + 20]!r}"
        raise RvgalError(
            f"the formula {place}{rest}. Write it like 'y ~ x + (1 | group)', with parentheses round each"
            " random term and `backticks` round names that hold spaces or symbols."
        ) from None
    return sides[0], sides[1]


def require_arithmetic(node: Node) -> None:
    for piece in node.walk():
        if piece.operator not in ("column", "number", *_ARITHMETIC, *_TRANSFORMS):
            raise RvgalError(
                f"the formula has {piece.text} where a number is needed. Use only columns, numbers, + - * / ^"
                f" and {', '.join(_TRANSFORMS)} there."
            )


def evaluate(node: Node, numbers: Mapping[str, Floats], scaling: Scaling) -> Floats:
    """One value a row, or a scalar if no column is named. Callers silence NumPy's warnings and check the result."""
    if node.operator == "column":
        return np.asarray(numbers[node.name], dtype=np.float64)
    if node.operator == "number":
        return np.array(float(node.text))
    operands = [evaluate(argument, numbers, scaling) for argument in node.arguments]
    if node.operator in ("scale", "center"):
        mean, sd = scaling[node.arguments[0].name]
        return (operands[0] - mean) / (sd if node.operator == "scale" else 1.0)
    return np.asarray(_ARITHMETIC[node.operator](*operands))
