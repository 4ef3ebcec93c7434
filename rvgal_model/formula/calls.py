"""The functions that a formula can call, and their arguments."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rvgal_model.errors import RvgalError, suggest
from rvgal_model.formula.expressions import (
    PI,
    PROCESSES,
    TRANSFORMS,
    Node,
    combine,
    evaluate,
    number,
    require_arithmetic,
    text,
)
from rvgal_model.settings import DATE_UNIT_SECONDS

MOST_BASIS_COLUMNS = 20

_SYNONYMS = {"as.factor": "factor", "C": "factor"}
_OURS = {
    "s te ti t2 gp bs rcs cr pspline lo": "For a smooth curve write ns(x, 4), or cyclic(x, period) if it repeats.",
    "cc harmonic fourier cosinor": "For a curve that repeats write cyclic(x, period).",
    "ar arma ma corAR1 corCAR1 corExp corARMA car mat gau toep unstr hetar1": (
        "For readings that are correlated in time write ou(time | group) or ar1(step | group)."
    ),
    "us re": "Write (1 + x | group).",
    "diag homdiag": "For uncorrelated effects write (1 + x || group).",
    "cs cosy homcs": "For equal correlation within a group write (1 | group).",
    "gr": "Write the grouping column itself after the bar, as in (1 | group).",
    "mo ordered as.ordered as.character": "Write factor(x), with its order under [levels].",
    "ifelse cut": "For a step write I(x > 2), and for a hinge pmax(x - 2, 0).",
    "min max": "Write pmin(x, 2) or pmax(x, 2).",
    "as.numeric as.integer": "A column is a number unless [levels] lists it: write its name alone.",
    "interaction": "Write a:b.",
    "Surv cens": 'Set censored = "column" in the model file.',
    "trials": "Write cbind(successes, n - successes).",
    "standardize standardise": "Write scale(x).",
    "bf": "Give the formula alone.",
    "ln np.log": "Write log(x).",
}


class Keyword(NamedTuple):
    name: str
    value: Node


def elsewhere(name: str) -> RvgalError | None:
    """The answer to a function that brms, glmmTMB, mgcv or nlme has."""
    advice = next((advice for names, advice in _OURS.items() if name in names.split()), None)
    return RvgalError(f"the formula calls {name}(), which rvgal does not have. {advice}") if advice else None


def call(name: str, given: Sequence[Node | Keyword]) -> Node:
    name = _SYNONYMS.get(name, name)
    if name in PROCESSES:
        raise RvgalError(f"{name}() takes a time and a group with a bar between them: {name}(time | group).")
    if name in _WITH_OPTIONS:
        build, names, usage = _WITH_OPTIONS[name]
        arguments = _bind(given, names.split())
        if arguments is None or (node := build(*arguments)) is None:
            raise RvgalError(f"{name}() is written {usage}.")
        return node
    if name not in (*_PLAIN, "c", "pi"):
        known = (*_PLAIN, *_WITH_OPTIONS, *PROCESSES)
        raise elsewhere(name) or RvgalError(
            f"the formula calls {name!r}, which is not one of {', '.join(known)}.{suggest(name, known)}"
            " Compute anything else as a column of the data."
        )
    if name == "pi" and not given:
        return PI
    return _plain(name, given)


def _plain(name: str, given: Sequence[Node | Keyword]) -> Node:
    arguments = [each for each in given if isinstance(each, Node)]
    count = {"cbind": 2, "pmin": 2, "pmax": 2, "c": len(given) or 1, "pi": 0}.get(name, 1)
    if len(given) != count or len(arguments) != count:
        usage = {
            "cbind": "two arguments: cbind(successes, failures)",
            "factor": 'one argument. Give the order of its levels under [levels], or write relevel(x, ref = "a")',
            "scale": "one argument. To centre only, write center(x)",
        }.get(name, "two arguments" if count == 2 else "one argument")
        raise RvgalError(f"{name}() in the formula takes {usage}.")
    first = arguments[0]
    if name == "factor" and first.operator != "column":
        raise RvgalError(f"factor() takes a column's name, not {first.text}.")
    if name == "I" and first.operator == "==" and [each.operator for each in first.arguments] == ["column", "text"]:
        return Node(f"I({first.text})", "factor", first.arguments, options={"level": first.arguments[1].name})
    return combine(name, *(map(_with_pi, arguments) if name in ("sin", "cos") else arguments))


def _with_pi(node: Node) -> Node:
    """Elsewhere pi can be a column, as it is in model files from before it was a constant."""
    if node.operator == "column" and node.name == "pi":
        return PI
    return replace(node, arguments=tuple(map(_with_pi, node.arguments)))


def _bind(given: Sequence[Node | Keyword], names: Sequence[str]) -> list[Node | None] | None:
    """As R matches arguments: by name, and then in order."""
    named = {each.name: each.value for each in given if isinstance(each, Keyword)}
    free, unnamed = [name for name in names if name not in named], [each for each in given if isinstance(each, Node)]
    if len(named) + len(unnamed) < len(given) or named.keys() - set(names) or len(unnamed) > len(free):
        return None
    bound = named | dict(zip(free, unnamed, strict=False))
    return [bound.get(name) for name in names]


def _constants(node: Node | None) -> list[float]:
    """The numbers of 4, 2*7 or c(1, 2), and none for anything else."""
    parts = () if node is None else node.arguments if node.operator == "c" else (_with_pi(node),)
    if any(part.columns or "scale(" in part.text or "center(" in part.text for part in parts):
        return []
    for part in parts:
        require_arithmetic(part)
    with np.errstate(all="ignore"):
        values = [float(evaluate(part, {}, {})) for part in parts]
    return values if all(map(math.isfinite, values)) else []


def _count(node: Node | None, most: int = MOST_BASIS_COLUMNS) -> int:
    values = _constants(node)
    return int(values[0]) if len(values) == 1 and values[0] in range(1, most + 1) else 0


def _curve(name: str, x: Node | None, spelt: Sequence[str], **options: object) -> Node | None:
    if x is None or not x.columns:
        return None
    require_arithmetic(x)
    return Node(f"{name}({', '.join([x.text, *spelt])})", name, (x,), x.depth + 1, options)


def _ns(x: Node | None, df: Node | None, knots: Node | None, boundary: Node | None) -> Node | None:
    inner, ends = sorted(_constants(knots)), _constants(boundary)
    size = len(inner) + 1 if inner else _count(df)
    if bool(df) == bool(knots) or not 0 < size <= MOST_BASIS_COLUMNS or len(ends) != (2 if boundary else 0):
        return None
    spelt = [f"knots = {_vector(inner)}" if inner else str(size), *([f"Boundary.knots = {_vector(ends)}"] * bool(ends))]
    return _curve("ns", x, spelt, size=size, knots=inner, ends=ends)


def _vector(values: Sequence[float]) -> str:
    return f"c({', '.join(number(value).text for value in values)})"


def _poly(x: Node | None, degree: Node | None, raw: Node | None) -> Node | None:
    size, is_raw = (
        _count(degree, 10),
        {"TRUE": True, "T": True, "FALSE": False, "F": False}.get(raw.text if raw else "F"),
    )
    if not size or is_raw is None:
        return None
    return _curve("poly", x, [str(size), *["raw = TRUE"] * is_raw], size=size, raw=is_raw)


def _cyclic(x: Node | None, period: Node | None, harmonics: Node | None) -> Node | None:
    count = _count(harmonics, MOST_BASIS_COLUMNS // 2) if harmonics else 2
    if period is None or not count:
        return None
    named = [seconds for unit, seconds in DATE_UNIT_SECONDS.items() if period == text(unit)]
    lengths = named if period.operator == "text" else _constants(period)
    if len(lengths) != 1 or lengths[0] <= 0:
        return None
    return _curve("cyclic", x, [period.text, *[str(count)] * (count != 2)], size=2 * count, period=lengths[0])


def _relevel(x: Node | None, reference: Node | None) -> Node | None:
    x = x.arguments[0] if x and x.operator == "factor" else x
    if not (x and reference and x.operator == "column" and reference.operator == "text"):
        return None
    level = text(reference.name)
    return Node(f"relevel({x.text}, {level.text})", "factor", (x, level), options={"reference": level.name})


_PLAIN = (*TRANSFORMS, "factor", "offset", "cbind")
# Each with its arguments' names, and how it is written.
_WITH_OPTIONS: dict[str, tuple[Callable[..., Node | None], str, str]] = {
    "ns": (_ns, "x df knots Boundary.knots", "ns(x, 4), with 1 to 20 columns, or ns(x, knots = c(2, 5))"),
    "poly": (_poly, "x degree raw", "poly(x, 2) or poly(x, 2, raw = TRUE), with a degree of 1 to 10"),
    "cyclic": (
        _cyclic,
        "x period harmonics",
        'cyclic(hour, 24), or for a date cyclic(when, "day"), "week" or "year". A third argument gives 1 to 10 '
        "harmonics in place of 2",
    ),
    "relevel": (_relevel, "x ref", 'relevel(arm, ref = "placebo"), with the level in quotes'),
}
