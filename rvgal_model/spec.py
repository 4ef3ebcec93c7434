"""A model, and the TOML files that hold one."""

import dataclasses
import hashlib
import json
import math
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import ArrayLike

from rvgal_model.columns import Floats
from rvgal_model.design.contrasts import MAX_PARAMETERS
from rvgal_model.design.curves import with_bases
from rvgal_model.design.dates import check_dates
from rvgal_model.design.layout import lay_out
from rvgal_model.design.matrix import ONE, Design
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.families import FAMILIES
from rvgal_model.formula.terms import parse_formula
from rvgal_model.input_settings import Input
from rvgal_model.methods import METHODS, MethodSpec
from rvgal_model.parameters.names import ParameterSpec, list_parameters
from rvgal_model.priors.stated import StatedPrior, state_prior, with_centres
from rvgal_model.questions import Question, parse_questions
from rvgal_model.settings import Limits, Paper, Settings, read_settings, window_length

MAX_FILE_BYTES = 1_000_000
MAX_PRIOR_EFFECT = 1e10


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """A checked model. Make one with `load_model`, `parse_model` or `build_model`."""

    name: str
    formula: str
    family: str
    link: str
    method: str
    paper: Paper = field(repr=False)
    by: str | None
    row_id: str | None
    time: str | None
    window: float | None  # in the time column's units; seconds if `window_is_duration`
    window_is_duration: bool = field(repr=False)
    limits: Limits = field(repr=False)
    publish_effects: bool = field(repr=False)
    levels: Mapping[str, tuple[str, ...]] = field(repr=False)
    fingerprint: str
    design: Design = field(repr=False)
    parameters: tuple[ParameterSpec, ...] = field(repr=False)
    prior_mean: Floats = field(repr=False)  # [d], read-only
    prior_covariance: Floats = field(repr=False)  # [d, d], read-only
    settings: Settings = field(repr=False)
    questions: tuple[Question, ...] = field(repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModelSpec) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def _identity(self) -> tuple[object, ...]:
        beyond_fingerprint = {"name", "row_id", "publish_effects", "refine", "limits", "input", "read", "questions"}
        return self.fingerprint, self.settings.model_dump(include=beyond_fingerprint)

    @property
    def input(self) -> Input | None:
        return self.settings.input

    @property
    def modelled(self) -> str | None:
        """For a binary response, the outcome whose probability is modelled."""
        if self.design.coder.response_kind != "binary":
            return None
        response = self.design.coder.recipes[0]
        return " = ".join(response.indicators[0]) if response.indicators else f"{response.name} = 1 (yes, TRUE)"

    @property
    def transformed_response(self) -> str | None:
        """Such as log(y): the scale that estimates and predictions are then on."""
        response = self.design.coder.recipes[0]
        return None if response.is_plain or self.modelled or not response.numbers else response.name

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that the model reads."""
        design, named = self.design, filter(None, (self.by, self.row_id))
        return tuple(dict.fromkeys((*design.numeric_columns, *design.label_columns, *design.unit.columns, *named)))

    @property
    def traits(self) -> MethodSpec:
        return METHODS[self.method]

    def to_toml(self) -> str:
        return tomli_w.dumps(self.settings.given() | {"name": self.name})

    def replace(self, **settings: Any) -> "ModelSpec":
        """A model with these settings changed. `paper` and `limits` change key by key; None unsets."""
        merged = self.settings.given()
        for key, value in settings.items():
            by_key = key in ("paper", "limits") and isinstance(value, Mapping)
            merged[key] = {**merged.get(key, {}), **value} if by_key else value
        return build_model(merged, f"model {self.name!r}")

    def with_prior(self, names: Sequence[str], mean: ArrayLike, covariance: ArrayLike) -> "ModelSpec":
        """This model with one Gaussian, such as an earlier posterior, as the prior of these unconstrained names."""
        prior = self.settings.given().get("prior", {})
        if singles := {name: each for name, each in prior.pop("parameters", {}).items() if name not in names}:
            prior["parameters"] = singles
        # Parameters of an earlier full Gaussian that are not named again keep their share of it.
        earlier = self.settings.prior
        kept = [index for index, name in enumerate(earlier.names) if name not in names]
        if "Intercept" in names:
            prior.pop("center", None)
        prior["names"] = [*names, *(earlier.names[index] for index in kept)]
        prior["mean"] = [*np.atleast_1d(mean).tolist(), *(earlier.mean[index] for index in kept)]
        prior["covariance"] = [row + [0.0] * len(kept) for row in np.atleast_2d(covariance).tolist()]
        prior["covariance"] += [[0.0] * len(names) + [earlier.covariance[row][at] for at in kept] for row in kept]
        return self.replace(prior=prior)


def build_model(settings: Mapping[str, Any], origin: str = "model") -> ModelSpec:
    """Check a model file's settings; errors begin with `origin`."""
    try:
        spec = _assemble(read_settings(settings))
        _check_columns(spec)
        return spec
    except RvgalError as error:
        raise RvgalError(f"{origin}: {error}") from None


def parse_model(text: str, origin: str = "model") -> ModelSpec:
    return _parse(text, origin, Path(origin).stem if origin.endswith(".toml") else "model")


def load_model(path: str | os.PathLike[str]) -> ModelSpec:
    path = Path(path)
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise RvgalError(f"{path} is over {MAX_FILE_BYTES:,} bytes, too large for a model file. Is it the data?")
        spec = _parse(content.decode("utf-8"), str(path), path.stem)
    except OSError as error:
        raise RvgalError(f"cannot read the model file {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise RvgalError(f"{path} is not UTF-8 text. Save the model file as UTF-8.") from None
    if spec.input and spec.input.schema_file:
        beside = str((path.parent / spec.input.schema_file).absolute())
        return spec.replace(input=spec.settings.given()["input"] | {"schema_file": beside})
    return spec


def _model_files(root: Path) -> list[Path]:
    # A ConfigMap mount holds every file a second time, under names that begin with dots.
    paths = sorted(path for path in root.glob("*.toml") if not path.name.startswith(".")) if root.is_dir() else [root]
    if not paths:
        raise RvgalError(f"{root} holds no *.toml model file. `rvgal init` writes one.")
    return paths


def load_models(*files_or_dirs: str | os.PathLike[str]) -> dict[str, ModelSpec]:
    """The models in files, and in directories' *.toml files, by name."""
    models: dict[str, ModelSpec] = {}
    origins: dict[str, Path] = {}
    for path in dict.fromkeys(path for place in files_or_dirs for path in _model_files(Path(place))):
        spec = load_model(path)
        if spec.name in models:
            raise RvgalError(f"{origins[spec.name]} and {path} both define the model {spec.name!r}. Rename one.")
        models[spec.name], origins[spec.name] = spec, path
    return models


def _parse(text: str, origin: str, default_name: str) -> ModelSpec:
    if len(text) > MAX_FILE_BYTES:
        raise RvgalError(f"{origin} is over {MAX_FILE_BYTES:,} characters, too large for a model file.")
    try:
        settings = tomllib.loads(text.removeprefix("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise RvgalError(f"{origin} is not valid TOML: {error}. `rvgal init` prints a model file.") from None
    return build_model({"name": default_name} | settings, origin)


def _assemble(settings: Settings) -> ModelSpec:
    design = lay_out(with_bases(parse_formula(settings.formula), settings.curves), settings)
    design = with_centres(design, settings.prior)
    link = settings.link or FAMILIES[settings.family].links[0]
    _check_combination(settings, design, link)
    parameters = list_parameters(design, settings.family)
    _check_parameters(parameters)
    prior = state_prior(settings.prior, parameters)
    mean, covariance = prior.uncentered()
    return ModelSpec(
        name=settings.name,
        formula=settings.formula,
        family=settings.family,
        link=link,
        method=settings.method,
        paper=settings.paper,
        by=settings.by,
        row_id=settings.row_id,
        time=settings.time,
        window=None if settings.window is None else float(window_length(settings.window)),
        window_is_duration=isinstance(settings.window, str),
        limits=settings.limits,
        publish_effects=settings.publish_effects,
        levels=design.coder.levels,
        fingerprint=_fingerprint(settings, design, link, prior),
        design=design if link == "identity" else _bound_predictors(design, parameters, prior),
        parameters=parameters,
        prior_mean=mean,
        prior_covariance=covariance,
        settings=settings,
        questions=parse_questions(settings.questions, [parameter.natural for parameter in parameters]),
    )


def _check_combination(settings: Settings, design: Design, link: str) -> None:
    if link not in FAMILIES[settings.family].links:
        raise RvgalError(
            f"the {settings.family} family has no {link} link. Use {' or '.join(FAMILIES[settings.family].links)}."
        )
    if settings.window is not None and settings.time is None:
        raise RvgalError('window needs the column that holds each row\'s time. Add time = "column".')
    if settings.window is not None and design.process and design.time != design.process.column:
        raise RvgalError(
            f"with a window, {design.process.kind}() must take the column time = {settings.time!r} as it is."
        )
    if settings.paper.exact and settings.family != "gaussian":
        raise RvgalError("paper.exact is for the gaussian family only. Remove it.")
    if settings.paper.S * settings.paper.S_alpha > 10**7:
        raise RvgalError("paper.S times paper.S_alpha must be at most 10,000,000. Lower one.")
    if settings.by in (*design.response_columns, *(design.unit.columns if len(design.unit.columns) == 1 else ())):
        raise RvgalError(f"by = {settings.by!r} is the response or the grouping column. Name a column such as a site.")
    if settings.by in settings.levels:
        raise RvgalError(f"by = {settings.by!r} never varies within one posterior. Remove it from the formula.")
    beyond_paper = {
        "nested factors": design.inner,
        "crossed factors": design.crossed,
        "ou() or ar1()": design.process,
        "window": settings.window,
        "by": settings.by,
        "publish_effects": settings.publish_effects,
        "an input topic": settings.input,
    }
    for feature, used in beyond_paper.items():
        if used and METHODS[settings.method].sequential:
            raise RvgalError(f'method "{settings.method}" does not support {feature}. Use method = "adaptive".')


def _check_columns(spec: ModelSpec) -> None:
    check_dates(spec.design, spec.settings.read.date_columns)
    if spec.input and spec.settings.read.carry:
        raise RvgalError("read.carry needs the rows of a file, in order. An input topic's messages must be complete.")
    for name in spec.input.columns if spec.input else ():
        if name not in spec.columns:
            raise RvgalError(
                f"input.columns lists {name!r}, which the model does not use.{suggest(name, spec.columns)}"
            )


def _check_parameters(parameters: Sequence[ParameterSpec]) -> None:
    if len(parameters) > MAX_PARAMETERS:
        raise RvgalError(
            f"the model has {len(parameters)} parameters, and the limit is {MAX_PARAMETERS}. Use fewer terms."
        )
    for names in ([each.natural for each in parameters], [each.unconstrained for each in parameters]):
        for name in names:
            if names.count(name) > 1:
                raise RvgalError(f"two parameters would be called {name!r}. Rename a column or remove a term.")


def _bound_predictors(design: Design, parameters: Sequence[ParameterSpec], prior: StatedPrior) -> Design:
    """Refuse values at which the prior's own spread would overflow the inverse link."""
    spreads = list(zip(design.fixed, np.sqrt(np.diag(prior.covariance)).tolist(), strict=False))
    log_scales = [mean for each, mean in zip(parameters, prior.mean, strict=True) if each.kind == "log_scale"]
    spreads += zip(
        (index for factor in design.factors for index in factor.term_columns), map(math.exp, log_scales), strict=False
    )
    recipes = list(design.coder.recipes)
    for index, spread in spreads:
        if index != ONE:
            recipes[index] = dataclasses.replace(
                recipes[index], bound=min(recipes[index].bound, MAX_PRIOR_EFFECT / spread)
            )
    return dataclasses.replace(design, coder=dataclasses.replace(design.coder, recipes=tuple(recipes)))


def _fingerprint(settings: Settings, design: Design, link: str, prior: StatedPrior) -> str:
    """Stored with every checkpoint, so it must never change: a new setting may join only when it is set."""
    meaning: dict[str, Any] = {
        "family": settings.family,
        "link": link,
        "method": settings.method,
        "paper": [getattr(settings.paper, key) for key in ("S", "S_alpha", "n_damp", "K", "seed", "exact")]
        if settings.method == "paper"
        else None,
        "by": settings.by,
        "time": settings.time,
        "window": float(window_length(settings.window)),
        "levels": settings.levels,
        "scaling": design.coder.scaling,
        "matrix": [
            [each.role, [node.text for node in each.numbers], each.indicators, each.grouping]
            for each in design.coder.recipes
        ],
        "fixed": design.fixed,
        "factors": [[each.columns, each.term_columns, each.entries, each.code] for each in design.factors],
        # As stated, since the uncentred covariance may differ in its last bit between machines.
        "prior": [(each + 0.0).tolist() for each in (prior.mean, prior.covariance, prior.center)],
    }
    if any(centres := [each.centres for each in design.factors]):
        meaning["centres"] = centres
    if settings.curves:
        meaning["curves"] = {name: each.model_dump() for name, each in settings.curves.items()}
    if design.per_trial or design.dispersion_offset is not None:  # the matrix alone would be another model's
        meaning["response"] = [design.per_trial, design.dispersion_offset]
    if design.process:
        meaning["process"] = design.process.kind
    return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()[:32]
