"""What an lme4 formula means: its response, offsets, fixed terms and random terms."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from rvgal_model.errors import RvgalError
from rvgal_model.formula.calls import call
from rvgal_model.formula.expressions import COMPARISONS, PROCESSES, Node, combine, require_arithmetic
from rvgal_model.formula.syntax import parse_sides

MAX_TERMS = 200
MAX_RANDOM_TERMS = 40

_Product = frozenset[Node]


@dataclass(frozen=True)
class Terms:
    """A sum of products of variables, in R's order: main effects, then pairs, and so on."""

    intercept: bool
    products: tuple[tuple[Node, ...], ...]


@dataclass(frozen=True)
class RandomTerm:
    terms: Terms
    grouping: tuple[str, ...]
    correlated: bool
    source: Node


@dataclass(frozen=True)
class ProcessTerm:
    """ou(time | group) or ar1(step | group)."""

    kind: str
    time: Node
    grouping: tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    left: Node
    right: Node
    response: Node  # the successes, for cbind
    trials: Node | None
    offset: Node | None
    fixed: Terms
    random: tuple[RandomTerm, ...]
    process: ProcessTerm | None = None

    @property
    def groupings(self) -> tuple[tuple[str, ...], ...]:
        return tuple(term.grouping for term in (*self.random, self.process) if term)

    @property
    def variables(self) -> tuple[Node, ...]:
        """The predictors, fixed and random."""
        sums = (self.fixed, *(term.terms for term in self.random))
        return tuple(dict.fromkeys(node for terms in sums for product in terms.products for node in product))

    @property
    def scaled(self) -> tuple[Node, ...]:
        """The calls of scale() and center(), innermost first."""
        pieces = (*self.left.walk(), *self.right.walk())
        return tuple(dict.fromkeys(node for node in pieces if node.operator in ("scale", "center")))

    def turned_round(self, term: RandomTerm, slope: Node) -> str:
        """The formula that was probably meant, if `slope` and the grouping column of `term` changed places."""
        meant = f"({term.source.arguments[1].text} {term.source.operator} {slope.text})"
        return f"{self.left.text} ~ {self.right.text.replace(term.source.text, meant)}"


@lru_cache(maxsize=64)
def parse_formula(text: str) -> Formula:
    left, right = parse_sides(text)
    response, trials = _response(left)
    expansion = _Expansion()
    fixed = expansion.terms(right)
    random = tuple(term for bar in expansion.bars for term in _random_terms(bar))
    process = _process_term(expansion.processes)
    if not (random or process):
        raise RvgalError(
            "the formula has no random term. Add one that names the column which identifies a group,"
            " as in 'y ~ x + (1 | patient)'."
        )
    if len(random) > MAX_RANDOM_TERMS:
        raise RvgalError(f"the formula has more than {MAX_RANDOM_TERMS} random terms. Use fewer.")
    formula = Formula(left, right, response, trials, _offset(expansion.offsets), fixed, random, process)
    if response in formula.variables or any(response.name in grouping for grouping in formula.groupings):
        raise RvgalError(f"the formula has the response {response.name!r} on both sides. Remove it from the right.")
    return formula


def parse_fixed(right: Node) -> tuple[Terms, Node | None]:
    """A sum that may have no random term, and its offset."""
    expansion = _Expansion()
    terms = expansion.terms(right)
    if expansion.bars or expansion.processes:
        raise RvgalError("it cannot hold a random term. Use columns alone, as in '~ device_type + age'.")
    return terms, _offset(expansion.offsets)


def _offset(addends: list[Node]) -> Node | None:
    offset = None
    for addend in addends:
        require_arithmetic(addend)
        offset = addend if offset is None else combine("+", offset, addend)
    return offset


def _response(left: Node) -> tuple[Node, Node | None]:
    parts = left.arguments if left.operator == "cbind" else (left,)
    if "level" in left.options:
        name, level = left.columns[0], left.options["level"]
        raise RvgalError(f"write the response as {name} alone, with {level!r} the second of its two [levels].")
    for part in parts:
        require_arithmetic(part)
    if not parts[0].columns:
        raise RvgalError("the formula's response names no column. Put one to the left of '~'.")
    if len(parts) == 1:
        return left, None
    successes, failures = parts
    # cbind(y, n - y) has n trials, which a prediction can then use without knowing y.
    if failures.operator == "-" and failures.arguments[1] == successes:
        return successes, failures.arguments[0]
    return successes, combine("+", successes, failures)


def _random_terms(bar: Node) -> list[RandomTerm]:
    expansion = _Expansion()
    terms = expansion.terms(bar.arguments[0])
    if expansion.bars or expansion.offsets or expansion.processes:
        raise RvgalError(f"{bar.text} holds an offset or another random term. Move that outside the parentheses.")
    if not terms.intercept and not terms.products:
        raise RvgalError(f"{bar.text} has neither an intercept nor a slope. Write 1 before the bar for an intercept.")
    return [RandomTerm(terms, grouping, bar.operator == "|", bar) for grouping in _groupings(bar.arguments[1])]


def _process_term(calls: list[Node]) -> ProcessTerm | None:
    if not calls:
        return None
    term, groupings = calls[0], _groupings(calls[0].arguments[1])
    if len(calls) > 1 or len(groupings) > 1:
        raise RvgalError("the formula can have one ou() or ar1(), on one grouping factor, as in ou(time | device).")
    time = term.arguments[0]
    # glmmTMB's spelling is ar1(factor(step) + 0 | group).
    if time.operator == "+" and "0" in (texts := [part.text for part in time.arguments]):
        time = time.arguments[1 - texts.index("0")]
    time = time.arguments[0] if time.operator == "factor" else time
    require_arithmetic(time)
    if not time.columns or set(time.columns) & set(groupings[0]):
        raise RvgalError(f"{term.text} needs the column of times before the bar, and the grouping column after it.")
    return ProcessTerm(term.operator, time, groupings[0])


def _groupings(node: Node) -> list[tuple[str, ...]]:
    if node.operator in ("column", "factor"):
        return [node.columns]
    if node.operator in (":", "/"):
        outer, inner = map(_groupings, node.arguments)
        if node.operator == "/" or len(outer) == len(inner) == 1:
            joined = [tuple(dict.fromkeys(outer[-1] + columns)) for columns in inner]
            return outer + joined if node.operator == "/" else joined
    raise RvgalError(
        f"the formula groups by {node.text}. After the bar comes a column, a:b or a/b, as in (1 + x | group);"
        " crossed factors are written (1 | a) + (1 | b)."
    )


class _Expansion:
    """Wilkinson's algebra on one sum, setting aside its intercept, offsets and random terms."""

    def __init__(self) -> None:
        self.intercept = True
        self.offsets: list[Node] = []
        self.bars: list[Node] = []
        self.processes: list[Node] = []
        self._positions: dict[Node, int] = {}

    def terms(self, node: Node) -> Terms:
        products = sorted(self._sum(node), key=len)
        return Terms(self.intercept, tuple(tuple(sorted(each, key=self._positions.__getitem__)) for each in products))

    def _sum(self, node: Node) -> list[_Product]:
        if node.operator == "+":
            return _distinct(self._sum(node.arguments[0]) + self._sum(node.arguments[1]))
        if node.operator in ("-", "negate"):
            kept = self._sum(node.arguments[0]) if node.operator == "-" else []
            if node.arguments[-1].text in ("0", "1"):
                self.intercept = node.arguments[-1].text == "0"
                return kept
            removed = self._products(node.arguments[-1])
            return [product for product in kept if product not in removed]
        if node.text in ("0", "1"):
            self.intercept = node.text == "1"
        elif node.operator == "offset":
            if node.arguments[0] not in self.offsets:
                self.offsets.append(node.arguments[0])
        elif node.operator in ("|", "||"):
            self.bars.append(node)
        elif node.operator in PROCESSES:
            self.processes.append(node)
        else:
            return self._products(node)
        return []

    def _products(self, node: Node) -> list[_Product]:
        if node.operator in (*COMPARISONS, "&"):
            return self._products(call("I", [node]))
        if node.operator == "^":
            return self._power(node)
        if node.operator not in ("+", "-", "*", ":", "/"):
            return [self._variable(node)]
        left, right = map(self._products, node.arguments)
        match node.operator:
            case "+":
                return _distinct(left + right)
            case "-":
                return [product for product in left if product not in right]
            case ":":
                return _cross(left, right)
            case "*":
                return _distinct(left + right + _cross(left, right))
            case _:
                return _distinct(left + _cross([frozenset[Node]().union(*left)], right))

    def _power(self, node: Node) -> list[_Product]:
        base, exponent = node.arguments
        products = result = self._products(base)
        # R reads x^2 as x, which is never what its author meant.
        if len(products) < 2 or exponent.operator != "number" or exponent.text not in set("123456789"):
            raise RvgalError(
                f"in a formula, ^ crosses the terms of a sum, as in (a + b + c)^2. For a power write I({node.text})."
            )
        for _ in range(int(exponent.text) - 1):
            result = _cross(products, result)
        return result

    def _variable(self, node: Node) -> _Product:
        if node.operator in ("offset", "|", "||", *PROCESSES):
            raise RvgalError(f"{node.text} can only be added to the rest of the formula. Join it with +.")
        if node.operator == "negate" or not node.columns:
            raise RvgalError(
                f"{node.text} is not a term. Put arithmetic inside I(), as in I(x / 10); 0 and 1 can only be added"
                " or taken away, to set the intercept."
            )
        if node.operator != "factor" and not node.is_curve:
            require_arithmetic(node)
        self._positions.setdefault(node, len(self._positions))
        return frozenset([node])


def _cross(left: list[_Product], right: list[_Product]) -> list[_Product]:
    return _distinct(first | second for first in left for second in right)


def _distinct(products: Iterable[_Product]) -> list[_Product]:
    seen: dict[_Product, None] = {}
    for product in products:
        seen[product] = None
        if len(seen) > MAX_TERMS:
            raise RvgalError(f"the formula expands to more than {MAX_TERMS} terms. Use fewer interactions.")
    return list(seen)
