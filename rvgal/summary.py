"""A posterior at one moment."""

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from rich.console import Group, RenderableType

from rvgal.display import as_probability, as_text, counted, plain, table, to_precision
from rvgal_engine.results.draws import natural_draws
from rvgal_engine.results.questions import answer_all
from rvgal_model.columns import Floats
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.parameters.dates import PerUnit, date_effects, duration_unit
from rvgal_model.questions import named, parse_questions
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.keys import posterior_name
from rvgal_schemas.records.outputs import Point, Posterior

if TYPE_CHECKING:
    from rvgal_tables import Notes


class Parameter(NamedTuple):
    """A marginal posterior in the user's units; `lower` and `upper` bound its central 95%."""

    name: str
    mean: float
    sd: float
    lower: float
    upper: float


class Answer(NamedTuple):
    """The figures describe a question's left side. `probability` is None unless it is a comparison."""

    name: str
    expression: str
    mean: float
    sd: float
    lower: float
    upper: float
    probability: float | None

    @property
    def in_short(self) -> str:
        return to_precision(self.mean, self.sd) if self.probability is None else as_probability(self.probability)

    def to_dict(self) -> dict[str, Any]:
        figures = {"mean": self.mean, "sd": self.sd, "q2.5": self.lower, "q97.5": self.upper}
        probability = {} if self.probability is None else {"probability": self.probability}
        return {"name": self.name, **figures, **probability, "expression": self.expression}


class Summary(Mapping[str, Parameter]):
    """From `Model.summary` or `read_posterior`. Print it, or index it by a parameter's name."""

    def __init__(
        self, spec: ModelSpec, record: Posterior, history: Sequence[Point] = (), reading: "Notes | None" = None
    ) -> None:
        """`reading` is what the reader did to the rows, if they were read in this process."""
        if reading:
            record = record.copy()
            record["diagnostics"] = [*reading.diagnostics(), *record["diagnostics"]]
        self._asked = spec.questions
        self.dropped = dict(reading.dropped) if reading else {}
        self.date_columns = (reading.date_columns if reading else {}) | spec.settings.read.date_columns
        self.spec, self.record, self.history = spec, record, list(history)
        self.model, self.by = record["model"], record["by"]
        self.groups, self.observations, self.settled = record["groups"], record["observations"], record["settled"]
        self.parameters = [Parameter(**parameter) for parameter in record["parameters"]]
        self.warnings = [found["message"] for found in record["diagnostics"] if found["warning"]]

    def __getitem__(self, name: str) -> Parameter:
        for parameter in self.parameters:
            if parameter.name == name:
                return parameter
        raise KeyError(f"No parameter is named {name!r}.{suggest(str(name), self)}")

    def __iter__(self) -> Iterator[str]:
        return (parameter.name for parameter in self.parameters)

    def __len__(self) -> int:
        return len(self.parameters)

    def __repr__(self) -> str:
        return as_text(self)

    def __rich__(self) -> Group:
        counts = f"{counted(self.groups, 'group')}, {counted(self.observations, 'observation')}, {self.state}"
        rows = [
            (name, *(to_precision(value, values[1]) for value in values))
            for name, *values in map(self.shown, self.parameters)
        ]
        findings = [
            plain(f"Warning: {found['message']}", "yellow") if found["warning"] else plain(found["message"], "dim")
            for found in self.record["diagnostics"]
        ]
        return Group(
            plain(f"{posterior_name(self.model, self.by)}: {counts}", "bold"),
            *([plain(f"Models the probability that {self.spec.modelled}.")] if self.spec.modelled else []),
            *self._question_view(),
            table(("parameter", "mean", "sd", "2.5%", "97.5%"), rows),
            *(plain(sentence, "dim") for sentence in self.about_dates()),
            *findings,
        )

    @property
    def state(self) -> str:
        return "settled" if self.settled else "not settled" if self.spec.traits.keeps_rows else "one pass"

    @cached_property
    def questions(self) -> dict[str, Answer]:
        """The answers to the model file's [questions], by name."""
        return {each["name"]: Answer(**each) for each in answer_all(self.spec, self.record, self._asked)}

    def ask(self, expression: str) -> Answer:
        """Answer one question, such as "`arm[drug]` + 12 * `arm[drug]:week` < 0"."""
        (found,) = answer_all(self.spec, self.record, parse_questions(named([expression]), list(self)))
        return Answer(**found)

    def asking(self, questions: Mapping[str, str]) -> "Summary":
        """A copy that also has these questions, by name."""
        other = copy(self)
        vars(other).pop("questions", None)
        other._asked = parse_questions({each.name: each.expression for each in self._asked} | {**questions}, list(self))
        return other

    def about_units(self, name: str) -> str:
        """A reminder, if the question of this name has a parameter that tables show in another unit."""
        (question,) = (each for each in self._asked if each.name == name)
        pairs = ((self.parameters[at], self.shown(self.parameters[at])) for at in dict.fromkeys(question.parameters))
        return " ".join(
            f"In {name!r}, {stored.name} is as in JSON, by the second. The table's {shown.name} is "
            f"{shown.sd / stored.sd:.8g} times that."
            for stored, shown in pairs
            if shown.name != stored.name
        )

    def _question_view(self) -> list[RenderableType]:
        answers = self.questions.values()
        rows = [
            (
                each.name,
                *(to_precision(value, each.sd) for value in (each.mean, each.sd, each.lower, each.upper)),
                "" if each.probability is None else as_probability(each.probability),
            )
            for each in answers
        ]
        units = [plain(note, "yellow") for name in self.questions if (note := self.about_units(name))]
        undefined = [
            plain(
                f"Warning: {each.name} is undefined for some draws, as when a logarithm's argument is negative.",
                "yellow",
            )
            for each in answers
            if math.isnan(each.mean)
        ]
        return (
            [table(("question", "mean", "sd", "2.5%", "97.5%", "probability"), rows), *undefined, *units, ""]
            if rows
            else []
        )

    def shown(self, parameter: Parameter) -> Parameter:
        """As people see it: a date's effect is per day, or the like, where the JSON's is per second."""
        if self.series_is_dated and parameter.name == f"timescale(ou|{self.spec.design.unit.name})":
            unit, seconds = duration_unit(math.sqrt(self[parameter.name].lower * self[parameter.name].upper))
            return Parameter(f"{parameter.name} ({unit})", *(value / seconds for value in parameter[1:]))
        per = self._per_unit.get(parameter.name)
        if per is None or per.is_scaled:
            return parameter
        return Parameter(f"{parameter.name} (per {per.unit})", *(per.factor * value for value in parameter[1:]))

    @property
    def series_is_dated(self) -> bool:
        design = self.spec.design
        recipe = design.coder.recipes[design.process.column] if design.process else None
        return bool(recipe and recipe.is_plain and recipe.name in self.date_columns)

    def about_dates(self) -> list[str]:
        sentences = ["In JSON the timescale is in seconds."] if self.series_is_dated else []
        for name, per in self._per_unit.items():
            if per.is_scaled:
                mean, sd = (per.factor * value for value in (self[name].mean, self[name].sd))
                size = f"{to_precision(mean, sd)} (sd {to_precision(sd, sd)})"
                sentences.append(f"{name} is per sd of the dates. Per {per.unit}, it is {size}.")
            else:
                sentences.append(
                    f"Effects of the date {per.column} are shown per {per.unit}. In JSON they are per second."
                )
        return list(dict.fromkeys(sentences))

    @cached_property
    def _per_unit(self) -> dict[str, PerUnit]:
        return date_effects(self.spec, self.date_columns)

    @property
    def log_marginal_likelihood(self) -> float | None:
        """Compares models of the same rows. It depends on the priors far more than the posterior does."""
        return self.record["details"]["log_marginal_likelihood"] if "details" in self.record else None

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        record, details = self.record, self.record.get("details")
        refinement = details["refinement"] if details else None
        return {
            "model": self.model,
            **({"by": self.by} if self.by else {}),
            "method": record["method"],
            **({"modelled": self.spec.modelled} if self.spec.modelled else {}),
            "groups": self.groups,
            "observations": self.observations,
            **({"dropped": dict(self.dropped)} if self.dropped else {}),
            "frozen_groups": record["frozen_groups"],
            "condensed_rows": details["condensed_rows"] if details else 0,
            "digest": record["digest"],
            "settled": self.settled,
            "refinement": refinement
            and {
                "effective_draws": round(refinement["effective_draws"]),
                "pareto_shape": round(refinement["pareto_shape"], 2),
            },
            "log_marginal_likelihood": self.log_marginal_likelihood,
            "parameters": [dict(zip(("name", "mean", "sd", "q2.5", "q97.5"), p, strict=True)) for p in self.parameters],
            **({"questions": [each.to_dict() for each in self.questions.values()]} if self._asked else {}),
            "diagnostics": [dict(found) for found in record["diagnostics"]],
        }

    def sample(self, draws: int = 4000, *, seed: int | None = None) -> dict[str, Floats]:
        """Joint draws of every parameter, in the user's units."""
        if draws < 1:
            raise RvgalError(f"Ask for at least one draw, not {draws}.")
        natural = natural_draws(self.spec, self.record, draws, seed)
        return {parameter.name: natural[:, index] for index, parameter in enumerate(self.parameters)}

    def to_arviz(self, draws: int = 4000, *, seed: int | None = None) -> Any:
        """Independent draws, as four chains in ArviZ's container."""
        try:
            import arviz
        except ImportError:
            raise RvgalError("This needs ArviZ. Install it with `pip install arviz`.") from None
        chains = {name: values.reshape(4, -1) for name, values in self.sample(4 * -(-draws // 4), seed=seed).items()}
        if int(arviz.__version__.split(".")[0]) >= 1:
            return arviz.from_dict({"posterior": chains})
        return arviz.from_dict(posterior=chains)

    def as_prior(self) -> str:
        """The model file with this posterior as its prior, to start the next study."""
        return self.spec.with_prior(self.record["names"], *self.gaussian()).to_toml()

    def gaussian(self) -> tuple[Floats, Floats]:
        """The mean [d] and covariance [d, d] on the unconstrained scale."""
        mean = np.array(self.record["mean"])
        covariance = np.array(self.record["covariance"]).reshape(len(mean), -1)
        return mean, (covariance + covariance.T) / 2
