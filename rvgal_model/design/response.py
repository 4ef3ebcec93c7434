"""How a model reads its response: the values that its family allows, weights, censoring, and the noise's formula."""

from dataclasses import replace
from typing import NamedTuple

from rvgal_model.design.coding import Recipe, ResponseKind
from rvgal_model.design.matrix import Design
from rvgal_model.errors import RvgalError
from rvgal_model.families import CONTINUOUS, FAMILIES, Support
from rvgal_model.formula.expressions import Node, column
from rvgal_model.formula.syntax import parse_sides
from rvgal_model.formula.terms import Formula, Terms, parse_fixed, parse_formula
from rvgal_model.settings import Settings

MAX_RESPONSE_LEVELS = 21
MAX_SERIES_PARAMETERS = 4  # a series' folded rows are a polynomial in all of them
_RISING = ("log", "log1p", "log2", "log10", "sqrt", "exp", "scale", "center", "I")


class Response(NamedTuple):
    recipe: Recipe
    kind: ResponseKind
    trials: Node | None
    weights: Node | None
    censoring: Node | None


def read_response(formula: Formula, settings: Settings) -> Response:
    support, node = FAMILIES[settings.family].support, formula.response
    recipe, levels = Recipe(node.name, "response", (node,)), settings.levels.get(node.name)
    weights, censoring = column(settings.weights) if settings.weights else None, _censoring(formula, settings)
    if formula.trials:
        if settings.family != "binomial":
            raise RvgalError(f'a cbind() response needs family = "binomial", not "{settings.family}".')
        return Response(recipe, "count", formula.trials, weights, censoring)
    if settings.family == "binomial" and weights and not levels:
        return Response(recipe, "per_trial", weights, None, censoring)
    if support not in CONTINUOUS and node.operator != "column" and not (support == "binary" and node.is_test):
        raise RvgalError(
            f"the response of a {settings.family} model must be a plain column, not {node.text}. The link does"
            " the transforming; for a rate use offset(log(exposure)), for a proportion cbind(successes, failures)."
        )
    if support == "binary" and levels:
        if len(levels) != 2:
            raise RvgalError(
                f"the response {node.name!r} needs exactly two levels: failure, then success. For more levels in an"
                ' order, use family = "ordinal".'
            )
        recipe = replace(recipe, numbers=(), indicators=((node.name, levels[1]),))
    if support == "ordered":
        if not levels:
            raise RvgalError(
                f"an ordinal response needs its levels, from lowest to highest. Write {node.text} ="
                ' ["none", "mild", "severe"] under [levels], or let `rvgal init` do it.'
            )
        if len(levels) > MAX_RESPONSE_LEVELS:
            raise RvgalError(
                f"the response {node.name!r} has {len(levels)} levels, and the limit is {MAX_RESPONSE_LEVELS}. Merge"
                ' some, or treat it as a number with family = "gaussian".'
            )
        recipe = replace(recipe, numbers=(), ranked=node.name)
    return Response(recipe, support, None, weights, censoring)


def marked_columns(settings: Settings) -> dict[str, str]:
    """If the response is written as <0.5 or >400: the column that those marks become, and the response's."""
    if settings.censored and settings.censored in parse_formula(settings.formula).left.columns:
        return {f"{settings.censored}_censored": settings.censored}
    return {}


def _censoring(formula: Formula, settings: Settings) -> Node | None:
    if not settings.censored:
        return None
    if FAMILIES[settings.family].support not in CONTINUOUS:
        raise RvgalError(f"censored is for the families {_with_support(*CONTINUOUS)}. Remove it, or use one of those.")
    if not _rises(formula.response):
        raise RvgalError(
            f"with censored, the response must be one column or rise with it, as log(y) does. {formula.response.text}"
            " may not, so compute it as a column of the data."
        )
    if settings.paper.exact:
        raise RvgalError("paper.exact has no closed form for censored rows. Remove it.")
    marked = marked_columns(settings)
    if marked and settings.input:
        raise RvgalError(
            "marks such as <0.5 are read from files and frames, not from an input topic. Set censored to a field"
            " that holds -1, 0 or 1."
        )
    if marked.keys() & {*formula.right.columns}:
        raise RvgalError(f"the name {next(iter(marked))!r} is needed for the response's marks. Rename that column.")
    return column(next(iter(marked), settings.censored))


def _rises(node: Node) -> bool:
    if node.operator in _RISING:
        return _rises(node.arguments[0])
    if node.operator in ("+", "-", "*", "/"):  # a number is never negative; its minus is an operator
        return _rises(node.arguments[0]) and node.arguments[1].operator == "number"
    return node.operator == "column"


def _with_support(*supports: Support) -> str:
    return ", ".join(name for name, family in FAMILIES.items() if family.support in supports)


def read_dispersion(settings: Settings) -> tuple[Terms, Node | None]:
    """The terms and the offset of the noise's formula."""
    if settings.dispersion is None:
        return Terms(True, ()), None
    if not FAMILIES[settings.family].has_dispersion:
        others = ", ".join(name for name, family in FAMILIES.items() if family.has_dispersion)
        raise RvgalError(f"the {settings.family} family has no noise level for dispersion to set. These do: {others}.")
    text = settings.dispersion.strip()
    if "~" in text[1:]:
        raise RvgalError('dispersion has nothing to the left of its tilde, as in dispersion = "~ device_type".')
    try:
        terms, offset = parse_fixed(parse_sides(f"1~{text.removeprefix('~')}")[1])
    except RvgalError as error:
        raise RvgalError(f"dispersion: {error}") from None
    if any(node.is_curve for product in terms.products for node in product):
        raise RvgalError("dispersion cannot hold ns(), poly() or cyclic(). Write powers, as in x + I(x^2).")
    if not terms.intercept:
        name = FAMILIES[settings.family].parameters[0].name
        raise RvgalError(f"dispersion always has an intercept, which is {name}. Remove the 0 or -1.")
    return terms, offset


def check_process(design: Design, family: str) -> None:
    """Refuse what ou() and ar1() cannot do."""
    if not design.process:
        return
    term, declared = f"{design.process.kind}()", FAMILIES[family]
    if design.weights is not None:
        raise RvgalError(
            f"weights cannot go with {term}: a row that counts twice would be two readings that agree exactly. For a"
            ' mean of n readings, use dispersion = "~ offset(-0.5 * log(n))".'
        )
    if design.censoring is not None and family != "gaussian":  # the other tails would be integrated at every sweep
        raise RvgalError(f"with {term}, only the gaussian family can be censored. Use it, on log(y) if y is skewed.")
    if any(design.coder.recipes[index].numbers for index in design.dispersion):
        raise RvgalError(f"with {term}, dispersion takes only categorical columns and offset(). Write factor(column).")
    count = max(len(design.response_levels) - 1, 0) or len(declared.parameters) + len(design.dispersion)
    if count > MAX_SERIES_PARAMETERS:
        raise RvgalError(
            f"the family has {count} parameters, with its cuts or its dispersion, and with {term} the limit is"
            f" {MAX_SERIES_PARAMETERS}. Merge some levels."
        )


def whole_formula(settings: Settings) -> str:
    """The formula, with a term for whatever else the settings read. It is for finding columns, and is never fitted."""
    terms, offset = read_dispersion(settings)
    named = [settings.weights, next(iter(marked_columns(settings)), settings.censored)]
    numbers = [*(column(name) for name in named if name), *([offset] if offset else [])]
    added = [*(node.text for product in terms.products for node in product), *(f"I({node.text})" for node in numbers)]
    if added:
        parse_formula(settings.formula)  # so that its own faults are reported as they were written
    return " + ".join([settings.formula, *dict.fromkeys(added)])
