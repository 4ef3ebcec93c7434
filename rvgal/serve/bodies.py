"""Requests and answers, as OpenAPI describes them. An answer may have further fields, which some models add."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, WithJsonSchema

MOST_ROWS = 1000


def _single(value: Any) -> Any:
    if isinstance(value, list | dict):
        raise ValueError("A value is a number, text, true or false")
    if isinstance(value, str) and value.encode(errors="replace").decode() != value:
        raise ValueError("The text is not valid Unicode")
    return value


def _one_or_more(given: Any) -> list[Any]:
    return list(map(_single, given if isinstance(given, list) else [given]))


_SINGLE = ["number", "string", "boolean"]
Value = Annotated[Any, AfterValidator(_single), WithJsonSchema({"type": [*_SINGLE, "null"]})]
Values = Annotated[
    Any, AfterValidator(_one_or_more), WithJsonSchema({"type": [*_SINGLE, "array"], "items": {"type": _SINGLE}})
]
BackTransform = Annotated[bool, Field(description="For a response such as log(y), give the figures for y.")]
Level = Annotated[float, Field(gt=0, lt=1, description="The probability within each interval.")]


class Asked(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Rows(Asked):
    rows: list[dict[str, Value]] = Field(
        min_length=1, max_length=MOST_ROWS, description="Each has the model's columns; the response is not needed."
    )
    level: Level = 0.9
    back_transform: BackTransform = False


class Comparison(Asked):
    vary: list[str] = Field([], description="The predictors whose values are compared.")
    at: dict[str, Values] = Field({}, description="Predictors that are fixed, each at one value or several.")
    back_transform: BackTransform = False


class Answered(BaseModel):
    model_config = ConfigDict(extra="allow")


class Problem(Answered):
    message: str
    field: str | None = Field(description="The part of the request at fault, such as rows[2].week.")


class Failure(Answered):
    error: Problem


class Listed(Answered):
    name: str
    state: Literal["ready", "loading", "failed"] = Field(description="Of its kept rows. A summary needs none.")
    formula: str | None
    family: str | None
    by: str | None = Field(description="The column that has a posterior for each of its values.")
    by_values: list[str]


class Models(Answered):
    models: list[Listed]


class Estimate(Answered):
    mean: float | None
    sd: float | None
    lower: float | None = Field(alias="q2.5")
    upper: float | None = Field(alias="q97.5")


class Marginal(Estimate):
    name: str


class Question(Marginal):
    probability: float | None = Field(None, description="If the expression is a comparison.")


class Posterior(Answered):
    model: str
    method: str
    groups: int
    observations: int
    digest: str
    settled: bool
    parameters: list[Marginal]
    questions: list[Question] = []
    diagnostics: list[dict[str, Any]]


class Posteriors(Answered):
    model: str
    posteriors: list[Posterior]


class Mean(Estimate):
    at: dict[str, Any]


class Contrast(Mean):
    kind: str
    of: dict[str, Any]
    versus: dict[str, Any]
    probability: float


class Means(Answered):
    model: str
    settled: bool
    quantity: str
    means: list[Mean]
    contrasts: list[Contrast]
    warnings: list[str]


class FromPosterior(Answered):
    model: str
    observations: int = Field(description="In the posteriors that gave this answer.")
    settled: bool
    stale_seconds: float = Field(description="The answer holds all that workers had committed this long ago.")
    warnings: list[str] = Field(description="About the request, and about those posteriors.")


class Effect(Answered):
    factor: str
    group: str
    term: str
    mean: float | None
    sd: float | None
    mode: float | None


class Effects(FromPosterior):
    effects: list[Effect]


class Prediction(Answered):
    row: int = Field(description="Its place among the rows sent, from 0.")
    group: str
    mean: float | None = Field(description="The expected response.")
    mean_lower: float | None
    mean_upper: float | None
    lower: float | None = Field(description="Of a new response.")
    upper: float | None
    known_group: bool


class Predictions(FromPosterior):
    predictions: list[Prediction]
