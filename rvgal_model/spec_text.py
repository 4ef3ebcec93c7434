"""A model as a file for people: every setting, with a comment on what it does."""

import json
import re
from collections.abc import Mapping
from datetime import date
from typing import Any

from rvgal_model.families import DISPERSION_SLOPE, FAMILIES
from rvgal_model.settings import FORMAT
from rvgal_model.spec import ModelSpec

_OPTIONAL = {
    "by": ("site", "Keep an independent posterior for each value of this column."),
    "row_id": ("visit", "The column that names a row in its group, so that sending it again corrects it."),
    "time": ("measured_at", "The column with each row's event time."),
    "window": ("30d", "Drop rows older than this: a duration, or a number in the time column's units."),
}
_KINDS = {
    "fixed": "each fixed effect",
    "log_scale": "log of each diagonal entry of a random-effect Cholesky factor",
    "off_diagonal": "its other entries, which make the correlations",
    "log_timescale": "log of the time in which a correlation falls to 1/e; seconds for dates",
}
_RESPONSE = {
    "censored": "-1, 0 or 1 for a truth below, at or above the response; or the response, with marks such as <0.5",
    "weights": "how many times each row counts; for a binomial proportion, its trials",
    "dispersion": "what the noise level depends on",
}
_LIMITS = {
    "kept_rows": "beyond this, old rows are condensed, and can no longer be corrected",
    "group_rows": "the same, for one group",
    "posteriors": "values of the `by` column",
    "levels": "effects of crossed factors: levels times terms",
}
_PAPER = {
    "S": "draws of the parameters for each group",
    "S_alpha": "draws of the random effect for each of those",
    "n_damp": "how many of the first groups are damped",
    "K": "steps for each damped group",
    "seed": "the same seed and order give the same posterior",
    "exact": "closed-form derivatives, for the gaussian family",
}


def commented_toml(spec: ModelSpec) -> str:
    sections = [_model(spec), *_stream(spec), _questions(spec), *_sources(spec), *_constants(spec), *_prior(spec)]
    if spec.method == "paper" or spec.paper.model_fields_set:
        sections.append(["[paper]", *(_line(key, getattr(spec.paper, key), why) for key, why in _PAPER.items())])
    limits = [_line(key, getattr(spec.limits, key), why) for key, why in _LIMITS.items()]
    remembered = _line(
        "remembered_ids",
        spec.limits.remembered_rows if spec.limits.remembered_ids is None else spec.limits.remembered_ids,
        "of rows no longer kept, so that a resend is known",
    )
    sections.append(["[limits]", *limits, f"# {remembered}" if spec.limits.remembered_ids is None else remembered])
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"


def _model(spec: ModelSpec) -> list[str]:
    outcome = f"models the probability that {_value(spec.modelled)[1:-1]}" if spec.modelled else ""  # on one line
    lines = [
        "# An rvgal model. The producer and every worker need the same file.",
        _line("format", FORMAT),
        _line("name", spec.name),
        _line("formula", spec.formula),
        _line("family", spec.family, outcome),
        _line(
            "link", spec.link, ", ".join(FAMILIES[spec.family].links) if len(FAMILIES[spec.family].links) > 1 else ""
        ),
        _line("method", spec.method, 'adaptive, or "paper" for the published one-pass algorithm'),
    ]
    lines += [_line(key, value, why) for key, why in _RESPONSE.items() if (value := getattr(spec.settings, key))]
    if spec.design.crossed or spec.settings.unit:
        lines.append(_line("unit", spec.design.unit.name, "the grouping factor that may have any number of levels"))
    return lines


def _stream(spec: ModelSpec) -> list[list[str]]:
    lines = []
    for key, (example, why) in _OPTIONAL.items():
        value = getattr(spec.settings, key)
        lines += [f"# {why}", f"# {_line(key, example)}" if value is None else _line(key, value)]
    why = "# Publish each updated group's effect, and how surprising its new rows were."
    refine = "# Correct the intervals by importance sampling wherever the posterior is not Gaussian."
    return [
        [*lines, why, _line("publish_effects", spec.publish_effects), refine, _line("refine", spec.settings.refine)]
    ]


def _questions(spec: ModelSpec) -> list[str]:
    why = "What to watch: arithmetic on parameters, with an optional comparison. Changes need no rebuild."
    example = _line("above_zero", f"`{spec.parameters[max(len(spec.design.fixed) - 1, 0)].natural}` > 0")
    return next(iter(_table("questions", why, spec.settings.questions)), [f"# {why}", "# [questions]", f"# {example}"])


def _sources(spec: ModelSpec) -> list[list[str]]:
    given = spec.settings.given()
    topic = given.get("input", {})
    columns, where = topic.pop("columns", {}), topic.pop("where", {})
    return [
        *_table(
            "read", "How data are read. A date's effect is shown per hour, day, week or year.", given.get("read", {})
        ),
        *_table("input", "The worker reads this topic, and never writes to it.", topic),
        *_table("input.columns", "Where each column is in a message. Others are top-level fields.", columns),
        *_table("input.where", "Only messages with these values are read.", where),
    ]


def _constants(spec: ModelSpec) -> list[list[str]]:
    levels = "Every level that may ever arrive. The first is the reference (for a response, the failure or the lowest)."
    return [
        *_table("levels", levels, spec.levels),
        *_table("scaling", "The constants of scale() and center().", spec.settings.given().get("scaling", {})),
        *_table("curves", "The constants of ns() and poly().", spec.settings.given().get("curves", {})),
    ]


def _prior(spec: ModelSpec) -> list[list[str]]:
    prior = spec.settings.prior.model_dump()
    kinds = {parameter.kind for parameter in spec.parameters}
    lines = ["# Normal priors on the unconstrained scale, in the units of the data.", "[prior]"]
    meanings = _KINDS | {own.kind: own.meaning for own in (*FAMILIES[spec.family].parameters, DISPERSION_SLOPE)}
    lines += [_line(kind, prior[kind], why) for kind, why in meanings.items() if kind in kinds]
    if prior["names"]:
        lines.append("# One joint Gaussian for these parameters.")
        lines += [_line("names", prior["names"]), _line("mean", prior["mean"]), "covariance = ["]
        lines += [*(f"    {_value(row)}," for row in prior["covariance"]), "]"]
    return [
        lines,
        *_table("prior.parameters", "Priors of single parameters, in place of those above.", prior["parameters"]),
        *_table("prior.center", "The Intercept's prior is for the prediction at these values.", prior["center"]),
        *_table(
            "prior.random_center",
            "The priors of random effects are for their covariance at these values. It is reported at zero.",
            prior["random_center"],
        ),
    ]


def _table(name: str, why: str, entries: Mapping[str, Any]) -> list[list[str]]:
    return [[f"# {why}", f"[{name}]", *(_line(key, value) for key, value in entries.items())]] if entries else []


def _line(key: str, value: Any, why: str = "") -> str:
    spelt = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)
    return f"{spelt} = {_value(value)}" + (f"  # {why}" if why else "")


def _value(value: Any) -> str:
    """TOML on one line, which tomli_w does not write for tables and arrays."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_line(key, each) for key, each in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, date):
        return value.isoformat()
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
