"""The columns that a sum of terms stands for, with treatment contrasts as R's model.matrix makes them."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence

from rvgal_model.design.coding import Recipe
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.formula.expressions import Node
from rvgal_model.formula.terms import Formula, Terms

MAX_PARAMETERS = 100
INTERCEPT = Recipe("Intercept", "predictor")


def categorical_variables(formula: Formula, declared: Collection[str]) -> dict[Node, str]:
    """Each categorical predictor's column. Beside factor(x), a bare x is the number, as it would be in R."""
    forced = {node: node.columns[0] for node in formula.variables if node.operator == "factor"}
    numbers = [name for node, name in forced.items() if not node.options]
    bare = [node for node in formula.variables if node.operator == "column" and node.name not in numbers]
    return forced | {node: node.name for node in bare if node.name in declared}


def expand_columns(terms: Terms, levels: Mapping[Node, tuple[str, ...]], reserved: Collection[str]) -> list[Recipe]:
    """A column whose name is `reserved` for another parameter keeps backticks round it."""
    recipes = [INTERCEPT] if terms.intercept else []
    has_baseline = terms.intercept
    for position, product in enumerate(terms.products):
        choices: list[Sequence[Node | str]] = []
        for variable in product:
            if variable.is_curve and not variable.basis:
                raise RvgalError(f"{variable.text} can stand only in the model's main formula.")
            if variable not in levels:
                choices.append(variable.basis or (variable,))
                continue
            ordered = _in_order(variable, levels[variable])
            if "level" in variable.options:
                choices.append(ordered[:1])
                continue
            # The reference level is left out where an earlier term already covers the rest of the product.
            margin = set(product) - {variable}
            covered = not margin or any(margin <= set(earlier) for earlier in terms.products[:position])
            choices.append(ordered[1:] if covered and has_baseline else ordered)
            has_baseline = True
        if len(recipes) + math.prod(map(len, choices)) > MAX_PARAMETERS:
            raise RvgalError(
                f"the model has more than {MAX_PARAMETERS} parameters once {':'.join(node.name for node in product)}"
                " is counted. Use fewer terms, or make a column with many levels a random effect: (1 | column)."
            )
        for backwards in itertools.product(*reversed(choices)):
            recipes.append(_recipe(list(zip(product, reversed(backwards), strict=True)), reserved))
    return recipes


def _in_order(variable: Node, levels: tuple[str, ...]) -> tuple[str, ...]:
    """The level that relevel() or I(x == "a") names comes first."""
    first = next(iter(variable.options.values()), levels[0])
    if first not in levels:
        hint = suggest(first, levels) or f" They are: {', '.join(levels[:20])}."
        raise RvgalError(f"{variable.text} names {first!r}, which is not a level of {variable.columns[0]!r}.{hint}")
    return (first, *(level for level in levels if level != first))


def _recipe(parts: list[tuple[Node, Node | str]], reserved: Collection[str]) -> Recipe:
    """Each variable comes with one of its levels, or one of its columns of numbers."""
    name = ":".join(f"{node.columns[0]}[{part}]" if isinstance(part, str) else part.name for node, part in parts)
    return Recipe(
        f"`{name}`" if name in reserved else name,
        "predictor",
        numbers=tuple(part for _, part in parts if isinstance(part, Node)),
        indicators=tuple((node.columns[0], part) for node, part in parts if isinstance(part, str)),
    )
