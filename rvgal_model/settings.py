"""The settings of a model file, each checked on its own."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from rvgal_model.errors import RvgalError, suggest
from rvgal_model.families import FAMILIES, LINKS, OWN_PARAMETERS
from rvgal_model.input_settings import Input
from rvgal_model.labels import MAX_NAME_CHARACTERS
from rvgal_model.methods import METHODS

FORMAT = 1

DecimalMark = Literal[".", ","]
Dates = Literal["day-first", "month-first", "year-first", "seconds", "milliseconds", "spreadsheet"]
DateUnit = Literal["hour", "day", "week", "year"]
DATE_UNIT_SECONDS: dict[DateUnit, float] = {"hour": 3600, "day": 86_400, "week": 604_800, "year": 31_557_600}

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
# By spelling alone, "normal" is nearest to "binomial".
_FAMILY_SYNONYMS = {"normal": "gaussian", "linear": "gaussian", "logistic": "bernoulli", "negbin": "negative_binomial"}
_CHOICES = {"family": tuple(FAMILIES), "link": LINKS, "method": tuple(METHODS)}

_Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_CHARACTERS)]
_Number = Annotated[float, Field(ge=-1e100, le=1e100)]
_Spread = Annotated[float, Field(gt=0, le=1e50)]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown setting {key!r}.{cls._hint(key)}")
        return given

    @classmethod
    def _hint(cls, key: str) -> str:
        if cls is not Settings and key in Settings.model_fields:
            return " It belongs at the top of the file, above the first [table]."
        for table, model in (("prior", Prior), ("paper", Paper), ("limits", Limits), ("read", Read)):
            if cls is Settings and key in model.model_fields:
                return f" It belongs under [{table}]."
        listing = f" The settings here are {', '.join(cls.model_fields)}."
        single = " One parameter's prior goes under [prior.parameters]." if cls is Prior else ""
        return (suggest(key, cls.model_fields) or listing) + single


class Normal(_Table):
    mean: _Number = 0.0
    sd: _Spread


class Constants(_Table):
    mean: _Number
    sd: _Spread | None = None


class _CommonPrior(_Table):
    fixed: Normal = Field(default_factory=lambda: Normal(sd=10.0))
    log_scale: Normal = Field(default_factory=lambda: Normal(sd=1.0))
    off_diagonal: Normal = Field(default_factory=lambda: Normal(sd=1.0))
    log_timescale: Normal = Field(default_factory=lambda: Normal(mean=2.0, sd=4.0))
    parameters: dict[str, Normal] = {}
    center: dict[str, _Number] = {}
    random_center: dict[str, _Number] = {}
    names: list[str] = []
    mean: list[_Number] = []
    covariance: list[list[_Number]] = []


if TYPE_CHECKING:
    Prior = _CommonPrior
else:  # each family's own parameters are settings too
    Prior = create_model(
        "Prior",
        __base__=_CommonPrior,
        **{
            kind: (Normal, Field(default_factory=lambda own=own: Normal(mean=own.prior[0], sd=own.prior[1])))
            for kind, own in OWN_PARAMETERS.items()
        },
    )


class Curve(_Table):
    knots: list[_Number] = []
    centers: list[_Number] = []
    scales: list[_Spread] = []


class Paper(_Table):
    S: int = Field(100, ge=1, le=10_000)
    S_alpha: int = Field(100, ge=1, le=10_000)
    n_damp: int = Field(10, ge=0, le=1_000_000)
    K: int = Field(4, ge=1, le=1000)
    seed: int = Field(0, ge=0, le=2**63 - 1)
    exact: bool = False


class Limits(_Table):
    kept_rows: int = Field(5_000_000, ge=1, le=10**12)
    group_rows: int = Field(100_000, ge=1, le=10**7)
    posteriors: int = Field(2_000, ge=1, le=10**6)
    levels: int = Field(300, ge=1, le=300)
    remembered_ids: int | None = Field(None, ge=0, le=10**12)

    @property
    def remembered_rows(self) -> int:
        """Without `remembered_ids`, the ids of about this many dropped rows are remembered."""
        return max(2 * self.kept_rows, 2_000_000)


class Read(_Table):
    """How data are read. Apart from `date_columns`, these are defaults for the options of the same names."""

    date_columns: dict[str, DateUnit] = {}
    missing_codes: list[str | int | float] = []
    carry: list[_Name] = []
    carry_within: _Name | None = None
    skip_rows: int = Field(0, ge=0)
    skip_after_header: int = Field(0, ge=0)
    skip_footer: int = Field(0, ge=0)
    dates: Dates | None = None
    decimal: DecimalMark | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    member: str | None = None


class Settings(_Table):
    format: int = Field(FORMAT, ge=1)
    name: str = "model"
    formula: str
    family: str
    link: str | None = None
    method: str = "adaptive"
    censored: _Name | None = None
    weights: _Name | None = None
    dispersion: str | None = None
    unit: str | None = None
    by: _Name | None = None
    row_id: _Name | None = None
    time: _Name | None = None
    window: float | str | None = None
    publish_effects: bool = False
    refine: bool = True
    input: Input | None = None
    read: Read = Field(default_factory=lambda: Read.model_validate({}))
    questions: dict[str, str] = {}
    levels: dict[str, list[_Name]] = {}
    scaling: dict[str, Constants] = {}
    curves: dict[str, Curve] = {}
    prior: Prior = Field(default_factory=Prior)
    paper: Paper = Field(default_factory=lambda: Paper.model_validate({}))
    limits: Limits = Field(default_factory=lambda: Limits.model_validate({}))

    @field_validator("family", "link", "method")
    @classmethod
    def _check_choice(cls, word: str | None, info: ValidationInfo) -> str | None:
        if word is not None and word not in (choices := _CHOICES[place := str(info.field_name)]):
            hint = suggest(
                _FAMILY_SYNONYMS.get(word.casefold(), word[:50]) if place == "family" else word[:50], choices
            )
            raise RvgalError(f"{place} is {word[:50]!r} but must be one of {', '.join(choices)}.{hint}")
        return word

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,100}", name) or not name.strip("."):
            raise ValueError(f"{name[:100]!r} cannot name a model. Set name to at most 100 letters, digits, . _ or -.")
        return name

    @field_validator("window", mode="before")
    @classmethod
    def _check_window(cls, window: Any) -> Any:
        if window is not None and not 0 < window_length(window) <= 1e15:
            raise ValueError(
                'give a positive number in the units of the time column, or a duration such as "90s", "15m",'
                ' "12h", "30d" or "2w".'
            )
        return window

    @field_validator("levels", mode="before")
    @classmethod
    def _spell_whole_numbers(cls, levels: Any) -> Any:
        if not isinstance(levels, dict):
            return levels
        return {
            name: [str(level) if type(level) is int else level for level in each] if isinstance(each, list) else each
            for name, each in levels.items()
        }

    @field_validator("levels")
    @classmethod
    def _check_levels(cls, levels: dict[str, list[str]]) -> dict[str, list[str]]:
        for name, each in levels.items():
            if len(each) < 2 or len(set(each)) < len(each):
                raise ValueError(f"{name!r} needs at least two levels, each listed once; the first is the reference.")
        return levels

    def given(self) -> dict[str, Any]:
        """What was set, as plain data that `read_settings` takes back."""
        return self.model_dump(exclude_unset=True, exclude_none=True)


def window_length(window: object) -> float:
    """A number as it is, a duration in seconds, and 0 for anything else."""
    if isinstance(window, str):
        match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) ?([smhdw])", window)
        return float(match[1]) * _SECONDS[match[2]] if match else 0.0
    return window if isinstance(window, int | float) and not isinstance(window, bool) else 0.0


def plain(value: Any, depth: int = 0) -> Any:
    """Python callers' tuples, arrays and mappings as TOML would give them; None means unset."""
    if depth > 8:
        raise RvgalError("the settings are nested too deeply.")
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_unset=True, exclude_none=True)
    if isinstance(value, Mapping):
        return {str(key): plain(each, depth + 1) for key, each in value.items() if each is not None}
    if isinstance(value, list | tuple):
        return [plain(each, depth + 1) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def read_settings(given: Mapping[str, Any]) -> Settings:
    version = given.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise RvgalError(f"it has format {version}, and this version of rvgal reads up to {FORMAT}. Upgrade rvgal.")
    try:
        return Settings.model_validate(plain(given))
    except ValidationError as error:
        raise RvgalError(_explain(error.errors()[0])) from None


def _explain(error: Mapping[str, Any]) -> str:
    place = ".".join(map(str, error["loc"]))
    match error["type"]:
        case "value_error":
            return f"{place}: {error['ctx']['error']}".removeprefix(": ")
        case "missing":
            return f"{place} is missing. Add it; `rvgal init` prints a complete model file."
        case "model_type" | "dict_type":
            example = ", such as { mean = 0.0, sd = 1.0 }" if "." in place and place != "prior.center" else ""
            return f"{place} must be a table{example}."
        case "string_type":
            return f"{place} must be text. Put it in quotes."
        case _:
            return f"{place} {error['msg'].removeprefix('Input ')}."
