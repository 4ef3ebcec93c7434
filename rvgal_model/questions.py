"""Questions about a model's parameters: arithmetic with an optional comparison. They are parsed, and never run."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.formula.expressions import COMPARISONS, NAME, Node, evaluate
from rvgal_model.formula.syntax import parse_expression

MAX_QUESTIONS = 20
MAX_QUESTION_CHARACTERS = 1000
_FUNCTIONS = ("exp", "log", "log1p", "log2", "log10", "sqrt", "abs", "pmin", "pmax")
_OPERATORS = ("column", "number", "+", "-", "*", "/", "^", "negate", *_FUNCTIONS)
_EXAMPLE = "`arm[drug]` + 12 * `arm[drug]:week` < 0"


@dataclass(frozen=True)
class Question:
    name: str
    expression: str
    left: Node  # its columns are positions among the parameters, as in #3
    comparison: str | None
    right: Node | None

    @property
    def parameters(self) -> list[int]:
        return [int(name[1:]) for side in (self.left, self.right) if side for name in side.columns]

    def values(self, draws: Floats) -> tuple[Floats, Floats | None]:
        """For draws [count, d]: the left side, and whether the comparison holds. NaN where either is undefined."""
        columns = {f"#{index}": column for index, column in enumerate(draws.T)}
        with np.errstate(all="ignore"):
            left = np.broadcast_to(evaluate(self.left, columns, {}), len(draws))
            if not (self.right and self.comparison):
                return left, None
            right = evaluate(self.right, columns, {})
            return left, np.where(np.isnan(left - right), np.nan, COMPARISONS[self.comparison](left, right))


def named(expressions: Iterable[str]) -> dict[str, str]:
    """Each is EXPRESSION, which is then its own name, or NAME = EXPRESSION."""
    found: dict[str, str] = {}
    for each in expressions:
        match = re.fullmatch(r"\s*([\w.-]+)\s*=(?!=)\s*(.*[^\d\s.+-].*)", each, re.DOTALL)
        name, expression = match.groups() if match else (each.strip(), each.strip())
        if found.setdefault(name, expression) != expression:
            raise RvgalError(f"Two questions are called {name!r}. Rename one.")
    return found


def parse_questions(given: Mapping[str, str], parameters: Sequence[str]) -> tuple[Question, ...]:
    if len(given) > MAX_QUESTIONS:
        raise RvgalError(f"there are {len(given)} questions, and the limit is {MAX_QUESTIONS}. Ask fewer.")
    return tuple(_parse(name, expression, parameters) for name, expression in given.items())


def _parse(name: str, expression: str, parameters: Sequence[str]) -> Question:
    def refuse(complaint: str) -> RvgalError:
        return RvgalError(f"the question {name[:100]!r} {complaint}")

    if not name or max(len(name), len(expression)) > MAX_QUESTION_CHARACTERS:
        raise refuse(f"needs a name and an expression of 1 to {MAX_QUESTION_CHARACTERS:,} characters each.")
    numbered, unknown = _number_names(expression, parameters)
    for word in unknown:
        reordered = [each for each in parameters if sorted(each.split(":")) == sorted(word.split(":"))]
        hint = (
            f" Did you mean {reordered[0]!r}?" if reordered else suggest(word, parameters)
        ) or f" They are: {', '.join(parameters[:30])}."
        raise refuse(f"names {word!r}, which is not one of the model's parameters.{hint}")
    try:
        node = parse_expression(numbered)
    except RvgalError:
        node = None
    if re.search(r"(?<![<>])=", numbered):
        raise refuse("asks about equality, which has probability zero. Use < or >, as in abs(x) < 0.1.")
    sides = node.arguments if node and node.operator in COMPARISONS else (node,) if node else ()
    if not node or any(piece.operator not in _OPERATORS for side in sides for piece in side.walk()):
        raise refuse(
            f"cannot be read. Use parameters, numbers, + - * / ^, {', '.join(_FUNCTIONS)} and at most one < or >, "
            f"as in: {_EXAMPLE}. In a shell, put single quotes round it."
        )
    if not node.columns:
        raise refuse("names no parameter. In a shell, put single quotes round it, or the `backticks` are run.")
    if len(sides) == 1:
        if name in parameters and f"#{parameters.index(name)}" not in node.columns:
            raise refuse("is named after another parameter. Equality has probability zero: use < or >, or rename it.")
        return Question(name, expression, node, None, None)
    if not sides[0].columns:  # 0 < x is about x
        return Question(name, expression, sides[1], node.operator.translate(str.maketrans("<>", "><")), sides[0])
    return Question(name, expression, sides[0], node.operator, sides[1])


def _number_names(expression: str, parameters: Sequence[str]) -> tuple[str, list[str]]:
    """Replace each parameter by its position, and list the names that are not parameters.

    The longest name that fits is taken, so backticks are optional, and a name may itself hold some.
    """
    spellings = {f"`{name}`": index for index, name in enumerate(parameters)}
    spellings |= {name: index for index, name in enumerate(parameters)}
    known = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    word = rf"{NAME}(?:\[[^\]]*\])?"
    tokens = (
        rf"(?P<known>{known})(?![\w.\[:(])|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
        rf"|(?:{'|'.join(_FUNCTIONS)})\s*\(|`(?P<quoted>[^`]*)`|(?P<bare>{NAME}\([^()]*\|[^()]*\)|{word}(?::{word})*(?![\w.(]))"
    )
    unknown = []

    def number(match: re.Match[str]) -> str:
        if match["known"]:
            return f"`#{spellings[match['known']]}`"
        if (name := match["quoted"] or match["bare"]) is not None:
            unknown.append(name)
        return match[0]

    return re.sub(tokens, number, expression), unknown
