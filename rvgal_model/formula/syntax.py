"""From the text of a formula or a question to nodes. Nothing here can run code that the text names."""

import math
import re
from functools import cache
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedInput, v_args

from rvgal_model.errors import RvgalError
from rvgal_model.formula.calls import Keyword, call, elsewhere
from rvgal_model.formula.expressions import NAME, PROCESSES, Node, column, combine, number, text

MAX_FORMULA_CHARACTERS = 5000

_GRAMMAR = rf"""
    formula: sum "~" sum
    ?question: test
    ?test: comparison | test AND comparison -> binary
    ?comparison: sum | sum COMPARE sum -> binary
    ?sum: product | sum (PLUS | MINUS) product -> binary
    ?product: interaction | product (STAR | SLASH) interaction -> binary
    ?interaction: signed | interaction COLON signed -> binary
    ?signed: power | (PLUS | MINUS) signed -> unary
    ?power: atom | atom CARET signed -> binary
    ?atom: NAME -> column | QUOTED -> column | NUMBER -> number | STRING -> string | "(" test ")"
         | NAME "(" (argument ("," argument)*)? ")" -> call
         | "(" sum BAR sum ")" -> binary
         | NAME "(" sum BAR sum ")" -> process
    ?argument: test | NAME "=" test -> keyword
    AND: "&"
    COMPARE: "<=" | ">=" | "==" | "!=" | "<" | ">"
    PLUS: "+"
    MINUS: "-"
    STAR: "*"
    SLASH: "/"
    COLON: ":"
    CARET: "^"
    BAR: "||" | "|"
    NAME: /{NAME}/
    QUOTED: /`[^`]+`/
    STRING: /"[^"]*"|'[^']*'/
    NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?/
    %ignore /\s+/
"""
# What other packages take and this grammar does not.
_FOREIGN = {
    r"^[^~]*\|.*\btrials\(.*~": "For brms's trials() write cbind(successes, n - successes).",
    r"^[^~]*\|.*\bcens\(.*~": 'For brms\'s cens() set censored = "column" in the model file.',
    r"^[^~]*\|.*\bweights\(.*~": 'For brms\'s weights() set weights = "column" in the model file.',
    r"\|\s*\w+\s*\|": "For brms's (x | id | group) write (x | group).",
    r"I\([^()]*[<>=][^()]*\|": "For 'or' write pmax(a > 2, b < 5).",
    r"!(?!=)": "For 'not' write I(x == 0).",
    r"\*\*": "For a power write I(x^2).",
    r"%in%": "For b %in% a write a:b, or (1 | a/b) for nested groups.",
    r"%%": "For a time of day or year write cyclic(x, period).",
    r"~.*~": 'For a second formula, of the noise, set dispersion = "~ x" in the model file.',
}


@v_args(inline=True)
class _Nodes(Transformer[Token, Any]):
    def formula(self, left: Node, right: Node) -> tuple[Node, Node]:
        return left, right

    def column(self, token: Token) -> Node:
        if token == ".":
            raise RvgalError("the formula uses '.' for all other columns, which a stream cannot know. Name each one.")
        return column(token.strip("`"))

    def number(self, token: Token) -> Node:
        if not math.isfinite(float(token)):
            raise RvgalError("a number in the formula is too large. Use a smaller one.")
        return number(float(token))

    def string(self, token: Token) -> Node:
        return text(token[1:-1])

    def unary(self, sign: Token, operand: Node) -> Node:
        return combine("negate", operand) if sign == "-" else operand

    def binary(self, left: Node, operator: Token, right: Node) -> Node:
        if operator in ("==", "!=") and right.text in ("TRUE", "FALSE"):
            right = number(float(right.text == "TRUE"))
        return combine(str(operator), left, right)

    def keyword(self, name: Token, value: Node) -> Keyword:
        return Keyword(str(name), value)

    def process(self, token: Token, time: Node, _: Token, grouping: Node) -> Node:
        if token not in PROCESSES:
            raise elsewhere(token) or RvgalError(
                f"the formula has a bar inside {token}(). For readings that are correlated in time write "
                "ou(time | group) or ar1(step | group); for a random effect, (1 | group)."
            )
        return combine(str(token), time, grouping)

    def call(self, token: Token, *arguments: Node | Keyword) -> Node:
        return call(str(token), arguments)


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", start=["formula", "question"], transformer=_Nodes())


def parse_sides(formula: str) -> tuple[Node, Node]:
    """What stands to the left and to the right of the tilde."""
    if len(formula) > MAX_FORMULA_CHARACTERS:
        raise RvgalError(f"the formula is longer than {MAX_FORMULA_CHARACTERS} characters. Shorten it.")
    try:
        sides: Any = _parser().parse(re.sub(r"\bsplines::(?=[nb]s\()", " " * 9, formula), "formula")
    except UnexpectedInput as error:
        ended = getattr(getattr(error, "token", None), "type", "") == "$END"
        position = error.pos_in_stream or 0
        place = "ends too early" if ended else f"cannot be read from character {position + 1}"
        rest = "" if ended else f", at {formula[position : position + 20]!r}"
        advice = next((advice for pattern, advice in _FOREIGN.items() if re.search(pattern, formula)), None) or (
            "Write it like 'y ~ x + (1 | group)', with parentheses round each random term and `backticks` round "
            "names that hold spaces or symbols."
        )
        raise RvgalError(f"the formula {place}{rest}. {advice}") from None
    return sides[0], sides[1]


def parse_expression(expression: str) -> Node | None:
    """Arithmetic with an optional comparison, or None if it is not that."""
    try:
        node: Any = _parser().parse(expression, "question")
    except UnexpectedInput:
        return None
    return node if isinstance(node, Node) else None
