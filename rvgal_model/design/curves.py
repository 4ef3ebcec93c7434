"""The columns of ns(), poly() and cyclic(). The model file fixes their constants, so a stream keeps one basis."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
from numpy.polynomial import Polynomial

from rvgal_model.columns import Floats
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.formula.expressions import Node
from rvgal_model.formula.terms import Formula, Terms
from rvgal_model.settings import Curve

Function = Callable[[Floats], Floats]


def needs_constants(curve: Node) -> bool:
    options = curve.options
    return (curve.operator == "poly" and not options["raw"]) or (
        curve.operator == "ns" and not (options["ends"] and len(options["knots"]) == options["size"] - 1)
    )


def fit_constants(curve: Node, x: Floats) -> dict[str, list[float]]:
    """The constants that R would take from these values."""
    size, distinct = curve.options["size"], np.unique(x)
    if len(distinct) <= size:
        raise RvgalError(
            f"{curve.text} needs more than {size} different values of {curve.arguments[0].text}, and the data have "
            f"{len(distinct)}. Ask for fewer columns, or write factor() for a level at each value."
        )
    if curve.operator == "poly":
        return _orthogonal(x, size)
    low, high = curve.options["ends"] or (distinct[0], distinct[-1])
    shares, inside = np.arange(1, size) / size, x[(low <= x) & (x <= high)]
    knots = [low, *(curve.options["knots"] or np.quantile(inside if inside.size else x, shares)), high]
    if not curve.options["knots"] and min(np.diff(knots)) <= 0:  # many ties
        knots = [low, *np.quantile(distinct, shares), high]
    return {"knots": _tidy(knots)}


def _orthogonal(x: Floats, degree: int) -> dict[str, list[float]]:
    centers, scales, before, last = [], [0.0], np.zeros_like(x), np.ones_like(x)
    for _ in range(degree):
        centers.append(float(np.mean(x * last**2)))
        following = (x - centers[-1]) * last - scales[-1] * before
        scales.append(math.sqrt(np.mean(following**2)))
        before, last = last, following / scales[-1]
    return {"centers": _tidy(centers), "scales": _tidy(scales[1:])}


def _tidy(values: Sequence[float]) -> list[float]:
    return [float(f"{value:.13g}") for value in values]


def with_bases(formula: Formula, stated: Mapping[str, Curve]) -> Formula:
    """The formula with each curve given its columns."""
    curves = {node.text: node for node in formula.variables if node.is_curve}
    for name in stated:
        if name not in curves or not needs_constants(curves[name]):
            raise RvgalError(
                f"[curves] lists {name!r}, which the formula does not need.{suggest(name, curves.keys() - {name})}"
            )
    filled = {node: replace(node, basis=_basis(node, stated.get(name))) for name, node in curves.items()}

    def fill(terms: Terms) -> Terms:
        return replace(terms, products=tuple(tuple(filled.get(node, node) for node in each) for each in terms.products))

    random = tuple(replace(term, terms=fill(term.terms)) for term in formula.random)
    return replace(formula, fixed=fill(formula.fixed), random=random)


def _basis(curve: Node, stated: Curve | None) -> tuple[Node, ...]:
    options, size = curve.options, curve.options["size"]
    functions: dict[object, Function]
    anchors: Sequence[float] = ()  # places that determine a straight line through the first columns
    if curve.operator == "cyclic":
        waves = [(f"{wave.__name__}{k}", wave, k) for k in range(1, size // 2 + 1) for wave in (np.sin, np.cos)]
        functions = {name: partial(_wave, wave, k, options["period"]) for name, wave, k in waves}
    elif curve.operator == "poly":
        centers, scales = ([0.0] * size, None) if options["raw"] else _stated(curve, stated, centers=size, scales=size)
        functions = {k: partial(_polynomial, centers[:k], scales) for k in range(1, size + 1)}
        anchors = (centers[0], centers[0] + (scales[0] if scales else 1))
    else:
        knots = [*options["ends"][:1], *options["knots"], *options["ends"][1:]]
        (knots,) = _stated(curve, stated, knots=size + 1) if needs_constants(curve) else (knots,)
        if any(left >= right for left, right in pairwise(knots)):
            raise RvgalError(f"the knots of {curve.text} must rise from one boundary to the other, and are {knots}.")
        functions = {k + 1: partial(_spline, tuple(knots), k) for k in range(size)}
        anchors = knots
    shared = {"curve": curve, "anchors": anchors}
    return tuple(
        Node(f"{curve.text}[{name}]", "basis", curve.arguments, curve.depth, shared | {"function": function})
        for name, function in functions.items()
    )


def _stated(curve: Node, stated: Curve | None, **lengths: int) -> list[list[float]]:
    given = stated.model_dump(exclude_unset=True) if stated else {}
    if {name: len(values) for name, values in given.items()} != lengths:
        wanted = ", ".join(f"{name} = [{count} numbers]" for name, count in lengths.items())
        raise RvgalError(
            f'{curve.text} needs constants that stay the same for the whole stream. Write "{curve.text}" = '
            f"{{ {wanted} }} under [curves], or let `rvgal init` do it."
        )
    return [given[name] for name in lengths]


def _wave(wave: Function, harmonic: int, period: float, x: Floats) -> Floats:
    return wave(2 * math.pi * harmonic / period * np.fmod(x, period))


def _polynomial(centers: Sequence[float], scales: Sequence[float] | None, x: Floats) -> Floats:
    """p[k+1] = ((x - centers[k]) p[k] - scales[k-1] p[k-1]) / scales[k], or with no scales a plain power."""
    if scales is None:
        return x ** len(centers)
    before, last = np.zeros_like(x), np.ones_like(x)
    for center, scale, earlier in zip(centers, scales, (0.0, *scales), strict=False):
        before, last = last, ((x - center) * last - earlier * before) / scale
    return last


def _spline(knots: tuple[float, ...], column: int, x: Floats) -> Floats:
    piece = np.searchsorted(knots, x, side="right")
    step = (x - np.array([knots[0], *knots])[piece]) / (knots[-1] - knots[0])
    constant, linear, square, cube = _pieces(knots)[column][:, piece]
    return np.asarray(constant + step * (linear + step * (square + step * cube)))


@lru_cache(maxsize=256)
def _pieces(knots: tuple[float, ...]) -> Floats:
    """[column, power, piece]: a natural cubic spline's basis, in the distance from each piece's knot.

    The first and last pieces are the straight lines beyond the boundaries. As in R, the basis is the B-splines
    without the first, projected on those with no curvature at the boundaries.
    """
    places = (np.array(knots) - knots[0]) / (knots[-1] - knots[0])
    padded = np.r_[[0.0] * 3, places, [1.0] * 3]
    inner = [_b_splines(padded, start + 3)[1:] for start in range(len(knots) - 1)]
    edges = [(inner[0], 0.0), (inner[-1], 1 - places[-2])]
    low, high = (np.array([[each.deriv(k)(at) for k in range(3)] for each in piece]) for piece, at in edges)
    straight = np.linalg.qr(np.c_[low[:, 2], high[:, 2]], mode="complete")[0][:, 2:]
    cubics = [np.array([np.pad(each.coef, (0, 4 - len(each.coef))) for each in piece]) for piece in inner]
    lines = [np.pad(edge[:, :2], ((0, 0), (0, 2))) for edge in (low, high)]
    return np.asarray(np.einsum("sbp,bc->cps", np.array([lines[0], *cubics, lines[1]]), straight))


def _b_splines(knots: Floats, interval: int) -> list[Polynomial]:
    """Every cubic B-spline on one interval between knots, by the Cox-de Boor recursion."""
    x, zero = Polynomial([knots[interval], 1.0]), Polynomial([0.0])
    splines = [zero + float(index == interval) for index in range(len(knots) - 1)]
    for degree in (1, 2, 3):
        spans = knots[degree:] - knots[:-degree]
        ramps = [(x - knot) / span if span else zero for knot, span in zip(knots, spans, strict=False)]
        splines = [ramps[k] * splines[k] + (1 - ramps[k + 1]) * splines[k + 1] for k in range(len(splines) - 1)]
    return splines
