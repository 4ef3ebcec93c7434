"""From a formula and its settings to a design."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from rvgal_model.design.coding import MAX_MAGNITUDE, Coder, Recipe, Role
from rvgal_model.design.contrasts import INTERCEPT, categorical_variables, expand_columns
from rvgal_model.design.matrix import ONE, Design, Factor, Process
from rvgal_model.design.response import check_process, read_dispersion, read_response, whole_formula
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.families import FAMILIES
from rvgal_model.formula.expressions import Node, Scaling, column
from rvgal_model.formula.terms import Formula, ProcessTerm, RandomTerm, parse_formula
from rvgal_model.settings import Settings

MAX_FACTOR_TERMS = 8
MAX_OFFSET = 200.0


@dataclass
class _Grouping:
    """The random terms that share one set of grouping columns."""

    columns: tuple[str, ...]
    recipes: list[Recipe] = field(default_factory=list)
    off_diagonal: list[tuple[int, int]] = field(default_factory=list)

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    def contains(self, other: "_Grouping") -> bool:
        return set(self.columns) < set(other.columns)


class _MatrixColumns:
    """Hands out matrix columns, giving a predictor that is already stored its old one."""

    def __init__(self) -> None:
        self.recipes: list[Recipe] = []

    def place(self, recipe: Recipe) -> int:
        if recipe is INTERCEPT:
            return ONE
        if recipe.role in ("predictor", "time"):
            # The window's time goes with a process's, where both are the same column.
            for index, stored in sorted(enumerate(self.recipes), key=lambda pair: pair[1].role != "series"):
                same = {*stored.numbers, *stored.indicators} == {*recipe.numbers, *recipe.indicators}
                if same and stored.role in ("predictor", "series"):
                    return index
        self.recipes.append(recipe)
        return len(self.recipes) - 1

    def place_number(self, node: Node | None, role: Role, bound: float = MAX_MAGNITUDE) -> int | None:
        return self.place(Recipe(node.name, role, (node,), bound=bound)) if node else None

    def process(self, term: ProcessTerm) -> Process:
        self.recipes.append(Recipe(term.time.name, "series", (term.time,), whole=term.kind == "ar1"))
        return Process(term.kind, len(self.recipes) - 1)

    def factor(self, grouping: _Grouping, coded_columns: Iterable[str]) -> Factor:
        coded = tuple(coded_columns)
        return Factor(
            name=grouping.name,
            columns=grouping.columns,
            terms=tuple(recipe.name for recipe in grouping.recipes),
            term_columns=tuple(map(self.place, grouping.recipes)),
            entries=(*((index, index) for index in range(len(grouping.recipes))), *grouping.off_diagonal),
            code=self.place(Recipe(grouping.name, "code", grouping=coded)) if coded else None,
        )


def lay_out(formula: Formula, settings: Settings) -> Design:
    response, kind, counted, weights, censoring = read_response(formula, settings)
    whole, (noise, noise_offset) = parse_formula(whole_formula(settings)), read_dispersion(settings)
    levels = _variable_levels(whole, settings, response)
    reserved = ["Intercept", *(name for own in FAMILIES[settings.family].parameters for name in (own.name, own.kind))]
    groupings = _groupings(formula, levels)
    outer, nested = _choose_unit(groupings, settings.unit)
    has_cuts = kind == "ordered"  # they take the intercept's place
    fixed_terms = replace(formula.fixed, intercept=True) if has_cuts else formula.fixed
    fixed_recipes = expand_columns(fixed_terms, levels, reserved)[has_cuts:]

    matrix = _MatrixColumns()
    matrix.place(response)
    trials = matrix.place_number(counted, "trials")
    offset = matrix.place_number(formula.offset, "offset", MAX_MAGNITUDE if kind == "real" else MAX_OFFSET)
    fixed = tuple(map(matrix.place, fixed_recipes))
    unit = matrix.factor(outer, ())
    inner = matrix.factor(nested, (name for name in nested.columns if name not in outer.columns)) if nested else None
    crossed = tuple(matrix.factor(each, each.columns) for each in groupings if each is not outer and each is not nested)
    process = matrix.process(formula.process) if formula.process else None
    time = matrix.place_number(column(settings.time) if settings.time else None, "time")
    placed = matrix.place_number(weights, "weights"), matrix.place_number(censoring, "censoring")
    dispersion = tuple(matrix.place(replace(each, role="dispersion")) for each in expand_columns(noise, levels, ())[1:])
    dispersion_offset = matrix.place_number(noise_offset, "offset", MAX_OFFSET)

    recipes = tuple(matrix.recipes)
    declared = {name: tuple(each) for name, each in settings.levels.items()}
    design = Design(
        unit=unit,
        inner=inner,
        crossed=crossed,
        fixed_names=tuple(recipe.name for recipe in fixed_recipes),
        fixed=fixed,
        width=len(recipes),
        trials=trials,
        offset=offset,
        time=time,
        numeric_columns=_unique(recipe.inputs for recipe in recipes),
        label_columns=_unique(recipe.label_inputs for recipe in recipes),
        response_columns=formula.left.columns,
        predictor_columns=_unique(
            recipe.inputs for recipe in recipes if recipe.role in ("predictor", "offset", "series", "dispersion")
        ),
        binary_response=response.name if kind == "binary" and response.is_plain else None,
        coder=Coder(recipes, declared, _scaling(whole, settings), unit.columns, kind),
        process=process,
        weights=placed[0],
        censoring=placed[1],
        dispersion=dispersion,
        dispersion_offset=dispersion_offset,
    )
    check_process(design, settings.family)
    return design


def _unique(groups: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in groups for name in group))


def _variable_levels(formula: Formula, settings: Settings, response: Recipe) -> dict[Node, tuple[str, ...]]:
    categorical = categorical_variables(formula, settings.levels)
    for name in settings.levels:
        if name not in (*categorical.values(), *response.label_inputs):
            hint = suggest(name, (node.name for node in formula.variables if node.name not in settings.levels))
            raise RvgalError(
                f"[levels] lists {name!r}, which is not a categorical predictor in the formula.{hint}"
                " Grouping columns and numbers need no levels."
            )
    for name in categorical.values():
        if name not in settings.levels:
            raise RvgalError(f"factor({name}) needs its levels. List them under [levels], or let `rvgal init` do it.")
    return {node: tuple(settings.levels[name]) for node, name in categorical.items()}


def _scaling(formula: Formula, settings: Settings) -> Scaling:
    scaling = {}
    for call in formula.scaled:
        name = call.arguments[0].name
        constants = settings.scaling.get(name)
        if constants is None or (call.operator == "scale" and constants.sd is None):
            needed = "mean = ..., sd = ..." if call.operator == "scale" else "mean = ..."
            raise RvgalError(
                f'{call.text} needs constants that stay the same for the whole stream. Write "{name}" = {{ {needed} }}'
                " under [scaling], or let `rvgal init` do it."
            )
        scaling[name] = (constants.mean, constants.sd or 1.0)
    for name in settings.scaling:
        if name not in scaling:
            raise RvgalError(f"[scaling] lists {name!r}, which is in no scale() or center() of the formula. Remove it.")
    return scaling


def _groupings(formula: Formula, levels: dict[Node, tuple[str, ...]]) -> list[_Grouping]:
    groupings: dict[frozenset[str], _Grouping] = {}
    for term in formula.random:
        _refuse_many_levels(formula, term, levels)
        grouping = groupings.setdefault(frozenset(term.grouping), _Grouping(term.grouping))
        start = len(grouping.recipes)
        for recipe in expand_columns(term.terms, levels, ["Intercept"]):
            if any(recipe.name == earlier.name for earlier in grouping.recipes):
                raise RvgalError(
                    f"the formula gives {grouping.name!r} a random {recipe.name} twice. Keep one; a slope without"
                    " an intercept is written (0 + x | group)."
                )
            grouping.recipes.append(recipe)
        end = len(grouping.recipes)
        if end > MAX_FACTOR_TERMS:
            raise RvgalError(
                f"{grouping.name!r} has {end} random terms, and the limit is {MAX_FACTOR_TERMS}. Use fewer."
            )
        if term.correlated:
            grouping.off_diagonal += [(row, other) for row in range(start, end) for other in range(start, row)]
    if process := formula.process:
        groupings.setdefault(frozenset(process.grouping), _Grouping(process.grouping))
        if len(groupings) > 1:
            name = ":".join(process.grouping)
            raise RvgalError(
                f"{process.kind}() works with one grouping factor, and the formula has others than {name!r}. Remove "
                f"them, or make them fixed effects; (1 + x | {name}) can stay."
            )
    return list(groupings.values())


def _refuse_many_levels(formula: Formula, term: RandomTerm, levels: dict[Node, tuple[str, ...]]) -> None:
    for product in term.terms.products:
        for slope in product:
            if len(levels.get(slope, ())) > MAX_FACTOR_TERMS:
                raise RvgalError(
                    f"{term.source.text} asks for a random slope for each of the {len(levels[slope])} levels of"
                    f" {slope.name!r}, and the limit is {MAX_FACTOR_TERMS}. It looks reversed: the grouping column"
                    f" goes after the bar, as in '{formula.turned_round(term, slope)}'."
                )


def _choose_unit(groupings: list[_Grouping], wanted: str | None) -> tuple[_Grouping, _Grouping | None]:
    """The unit, and the factor nested in it. The finest factor is never left to be carried as a crossed one."""

    def finest(candidates: Iterable[_Grouping]) -> _Grouping | None:
        return max(candidates, key=lambda grouping: len(grouping.columns), default=None)

    if wanted is not None:
        for unit in groupings:
            if wanted == unit.name or set(wanted.split(":")) == set(unit.columns):
                return unit, finest(filter(unit.contains, groupings))
        names = [grouping.name for grouping in groupings]
        raise RvgalError(
            f"unit must be one of the formula's grouping factors: {', '.join(names)}.{suggest(wanted, names)}"
        )
    first = groupings[0]
    inner = finest(filter(first.contains, groupings)) or first
    outer = finest(grouping for grouping in groupings if grouping.contains(inner))
    return (outer, inner) if outer else (first, None)
