"""The columns that a sum of terms stands for, with treatment contrasts as R's model.matrix makes them."""

import itertools
import math
from collections.abc import Collection, Mapping

from rvgal_model.design.coding import Recipe
from rvgal_model.errors import RvgalError
from rvgal_model.formula.expressions import Node
from rvgal_model.formula.terms import Formula, Terms

MAX_PARAMETERS = 100
INTERCEPT = Recipe("Intercept", "predictor")


def categorical_variables(formula: Formula, declared: Collection[str]) -> dict[Node, str]:
    """Each categorical predictor's column. Beside factor(x), a bare x is the number, as it would be in R."""
    forced = {node: node.columns[0] for node in formula.variables if node.operator == "factor"}
    bare = [node for node in formula.variables if node.operator == "column" and node.name not in forced.values()]
    return forced | {node: node.name for node in bare if node.name in declared}


def expand_columns(terms: Terms, levels: Mapping[Node, tuple[str, ...]], reserved: Collection[str]) -> list[Recipe]:
    """A column whose name is `reserved` for another parameter keeps backticks round it."""
    recipes = [INTERCEPT] if terms.intercept else []
    has_baseline = terms.intercept
    for position, product in enumerate(terms.products):
        choices: list[tuple[str | None, ...]] = []
        for variable in product:
            if variable not in levels:
                choices.append((None,))
                continue
            # The reference level is left out where an earlier term already covers the rest of the product.
            margin = set(product) - {variable}
            covered = not margin or any(margin <= set(earlier) for earlier in terms.products[:position])
            choices.append(levels[variable][1:] if covered and has_baseline else levels[variable])
            has_baseline = True
        if len(recipes) + math.prod(map(len, choices)) > MAX_PARAMETERS:
            raise RvgalError(
                f"the model has more than {MAX_PARAMETERS} parameters once {':'.join(node.name for node in product)}"
                " is counted. Use fewer terms, or make a column with many levels a random effect: (1 | column)."
            )
        for backwards in itertools.product(*reversed(choices)):
            recipes.append(_recipe(list(zip(product, reversed(backwards), strict=True)), reserved))
    return recipes


def _recipe(parts: list[tuple[Node, str | None]], reserved: Collection[str]) -> Recipe:
    name = ":".join(node.name if level is None else f"{node.columns[0]}[{level}]" for node, level in parts)
    return Recipe(
        f"`{name}`" if name in reserved else name,
        "predictor",
        numbers=tuple(node for node, level in parts if level is None),
        indicators=tuple((node.columns[0], level) for node, level in parts if level is not None),
    )
