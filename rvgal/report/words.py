"""What the parameters mean, in sentences. They speak of association, never of cause."""

import math
from typing import NamedTuple

from rvgal.report.axes import figure
from rvgal.summary import Parameter, Summary
from rvgal_model.design.coding import Recipe
from rvgal_model.design.matrix import ONE, Factor
from rvgal_model.families import FAMILIES
from rvgal_model.spec import ModelSpec

RATIOS = {"logit": "odds", "cloglog": "hazard", "log": "rate"}
SCALES = {"logit": "log-odds", "cloglog": "log-hazard", "log": "log-rate", "probit": "probit"}
# The exponential of more than this is no longer a number that a reader can picture.
LARGEST_LOG_RATIO = 14.0


class Finding(NamedTuple):
    name: str
    sentence: str
    direction: str = ""  # higher, lower or unclear, by the 95% interval


def scale(spec: ModelSpec) -> str:
    if FAMILIES[spec.family].support == "positive":
        return "on the log scale"
    return f"on the {SCALES[spec.link]} scale" if spec.link in SCALES else f"in the units of {_outcome(spec)}"


def fixed_effects(summary: Summary) -> list[Finding]:
    """The clearest first: those that lie the most sds from zero."""
    spec = summary.spec
    pairs = zip(spec.design.fixed, summary.parameters, strict=False)
    terms = [(spec.design.coder.recipes[index], parameter) for index, parameter in pairs if index != ONE]
    recipes = [recipe for recipe, _ in terms]
    terms.sort(key=lambda term: -abs(term[1].mean) / (term[1].sd or math.inf))
    found = (
        _curve(recipe) or _fixed(summary, recipe, summary.shown(parameter), recipes) for recipe, parameter in terms
    )
    return list(dict.fromkeys(found))


def _curve(recipe: Recipe) -> Finding | None:
    """One sentence for all of a curve's coefficients, which mean nothing one by one."""
    curves = [node.options["curve"] for node in recipe.numbers if node.operator == "basis"]
    if not curves:
        return None
    others = [*recipe.label_inputs, *(node.name for node in recipe.numbers if node.operator != "basis")]
    what = f"How the curve in {curves[0].columns[0]} differs with {' and '.join(others)}" if others else "A curve"
    name = ":".join([*others, *(curve.text for curve in curves)])
    return Finding(name, f"{what}. Its coefficients mean little one by one: see Curves.")


def _fixed(summary: Summary, recipe: Recipe, parameter: Parameter, recipes: list[Recipe]) -> Finding:
    spec = summary.spec
    direction = "higher" if parameter.lower > 0 else "lower" if parameter.upper < 0 else "unclear"
    coefficient = f"{_interval(parameter)} {scale(spec)}"
    if len(recipe.numbers) + len(recipe.indicators) > 1:
        sentence = f"An interaction of {coefficient}. Read it together with its columns' other terms."
        return Finding(parameter.name, sentence, direction)
    columns = {*recipe.inputs, *recipe.label_inputs}
    related = [other for other in recipes if other is not recipe and columns & {*other.inputs, *other.label_inputs}]
    alone = [other for other in related if len(other.numbers) + len(other.indicators) == 1]
    if recipe.indicators:
        column, level = recipe.indicators[0]
        named = {other.indicators[0][1] for other in (recipe, *alone) if other.indicators}
        reference = " or ".join(each for each in spec.levels[column] if each not in named)
        if not reference:
            return Finding(parameter.name, f"The baseline where {column} is {level}: {coefficient}.")
        sentence = f"Compared with {reference}, {level} goes with {_change(spec, parameter, 1)}."
    elif recipe.numbers[0].is_test:
        sentence = f"Having {recipe.numbers[0].arguments[0].text} goes with {_change(spec, parameter, 1)}."
    elif alone:  # x cannot move while x^2 stands still
        sentence = f"A coefficient of {coefficient}. Read it together with {', '.join(each.name for each in alone)}."
        return Finding(parameter.name, sentence, direction)
    else:
        step = _readable_step(parameter) if spec.link in RATIOS else 1
        size = figure(step, 10 * step)
        if parameter.name not in summary:  # renamed, since it is shown per day or the like
            size += f" {summary.date_columns[recipe.inputs[0]]}{'s' * (step != 1)}"
        sentence = f"A rise of {size} in {recipe.name} goes with {_change(spec, parameter, step)}."
    if len(related) > len(alone):
        sentence += " That is where the columns it interacts with are zero, or at their first level."
    return Finding(parameter.name, sentence, direction)


def _readable_step(parameter: Parameter) -> float:
    """A power of ten, where one unit would give a ratio of 1.00000, or one with thirty digits."""
    reach = max(abs(parameter.lower), abs(parameter.upper))
    return 1 if 0.005 <= reach <= LARGEST_LOG_RATIO else 10.0 ** -math.ceil(math.log10(reach))


def _change(spec: ModelSpec, parameter: Parameter, step: float) -> str:
    middle, low, high = (step * value for value in (parameter.mean, parameter.lower, parameter.upper))
    if spec.link in RATIOS and max(-low, high) <= LARGEST_LOG_RATIO:
        sd = step * parameter.sd
        what = f"times the {_ratio_of(spec)}"
        return f"{_ratio(middle, sd)} {what} (95% interval {_ratio(low, sd)} to {_ratio(high, sd)})"
    return (
        f"a difference of {_interval(parameter)} {'in ' + _outcome(spec) if spec.link == 'identity' else scale(spec)}"
    )


def variation(summary: Summary) -> list[Finding]:
    spec, found = summary.spec, []
    for factor in spec.design.factors:
        for row, column in factor.entries:
            if row == column:
                found.append(
                    _spread(spec, factor, row, summary.shown(summary[f"sd({factor.terms[row]}|{factor.name})"]))
                )
                continue
            first, second = factor.terms[column], factor.terms[row]
            parameter = summary[f"cor({first},{second}|{factor.name})"]
            if parameter.lower > 0 or parameter.upper < 0:
                trend = "higher" if parameter.lower > 0 else "lower"
                start = f"A higher {first} effect tends to go with a {trend} {second} effect in the same {factor.name}"
            else:
                start = f"It is unclear whether the {first} and {second} effects of one {factor.name} go together"
            found.append(Finding(parameter.name, f"{start}: the correlation is {_interval(parameter)}."))
    return found + _process(summary) + _noise(summary)


def _noise(summary: Summary) -> list[Finding]:
    spec, declared = summary.spec, FAMILIES[summary.spec.family].parameters
    found = [Finding(own.name, own.sentence.format(_interval(summary[own.name]))) for own in declared if own.sentence]
    slopes = [summary[each.natural] for each in spec.parameters if each.kind == "dispersion"]
    if slopes or spec.design.dispersion_offset is not None:
        where = " That is where the columns of the dispersion formula are zero, or at their first level."
        found[0] = found[0]._replace(sentence=found[0].sentence + where)
    for index, slope in zip(spec.design.dispersion, slopes, strict=True):
        recipe, name = spec.design.coder.recipes[index], declared[0].name
        step = _readable_step(slope) if recipe.numbers else 1
        middle, low, high = (
            _ratio(min(step * each, LARGEST_LOG_RATIO), step * slope.sd)
            for each in (slope.mean, slope.lower, slope.upper)
        )
        cause = f"A rise of {figure(step, 10 * step)} in {recipe.name}" if recipe.numbers else recipe.name
        found.append(
            Finding(slope.name, f"{cause} goes with {middle} times the {name} (95% interval {low} to {high}).")
        )
    return found


def _process(summary: Summary) -> list[Finding]:
    spec = summary.spec
    if not spec.design.process:
        return []
    place = [each.kind for each in spec.parameters].index("log_timescale")
    sd, memory = map(summary.shown, summary.parameters[place - 1 : place + 1])
    wander = f"Each {spec.design.unit.name} wanders about its own level, with an sd of {_interval(sd)} {scale(spec)}."
    lasting = "The correlation of that wandering " + (
        f"from one step to the next is {_interval(memory)}."
        if spec.design.process.kind == "ar1"
        else f"falls to 0.37 over a time of {_interval(memory)}."
    )
    return [Finding(sd.name, wander), Finding(memory.name, lasting)]


def _ratio_of(spec: ModelSpec) -> str:
    """What a coefficient's exponential multiplies."""
    meanings = {"positive": "mean of {}", "proportion": "ratio of {0} to 1 - {0}", "ordered": "odds of a higher {}"}
    return meanings.get(FAMILIES[spec.family].support, RATIOS[spec.link] + " of {}").format(_outcome(spec))


def _spread(spec: ModelSpec, factor: Factor, term: int, parameter: Parameter) -> Finding:
    size = f"with an sd of {_interval(parameter)}"
    if factor.term_columns[term] != ONE:
        sentence = f"The effect of {factor.terms[term]} varies from one {factor.name} to another, {size}."
        return Finding(parameter.name, sentence)
    where = ", where the columns with random slopes are zero," if len(factor.terms) > 1 else ""
    sentence = f"The baseline{where} varies from one {factor.name} to another, {size} {scale(spec)}."
    if spec.link in RATIOS and parameter.mean <= LARGEST_LOG_RATIO:
        ratio, ratio_name = _ratio(parameter.mean, parameter.sd), _ratio_of(spec).split()[0]
        sentence += (
            f" One that lies one sd above the average has about {ratio} times the {ratio_name} of a typical one."
        )
    else:
        sentence += f" About 95% lie within {figure(1.96 * parameter.mean, 20 * parameter.sd)} of the average."
    return Finding(parameter.name, sentence)


def _outcome(spec: ModelSpec) -> str:
    response = spec.design.coder.recipes[0]
    return " = ".join(response.indicators[0]) if response.indicators else response.name


def _interval(parameter: Parameter) -> str:
    mean, low, high = (figure(value, parameter.sd) for value in (parameter.mean, parameter.lower, parameter.upper))
    return f"{mean} (95% interval {low} to {high})"


def _ratio(logarithm: float, sd: float) -> str:
    return figure(math.exp(logarithm), math.exp(logarithm) * min(3 * sd, 1))
