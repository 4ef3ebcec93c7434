"""The records that workers write for others to read. The `.avsc` files document each field."""

from typing import NotRequired, TypedDict

from rvgal_schemas.records.framing import Codec

REASONS = (
    *("unreadable", "too_large", "unknown_model", "malformed", "invalid_value", "numerics", "wrong_partition"),
    *("group_too_large", "too_many_posteriors", "too_many_levels", "frozen", "condensed", "late", "future"),
)


class Marginal(TypedDict):
    name: str
    mean: float
    sd: float
    lower: float
    upper: float


class Diagnostic(TypedDict):
    code: str
    warning: bool
    parameters: list[str]
    message: str


class Refinement(TypedDict):
    effective_draws: float
    pareto_shape: float
    proposal: bytes
    log_weights: bytes


class Details(TypedDict):
    format: int
    condensed_rows: int
    condensing_error: float
    log_marginal_likelihood: float | None
    refinement: Refinement | None


class Answer(TypedDict):
    name: str
    expression: str
    mean: float
    sd: float
    lower: float
    upper: float
    probability: float | None


class Posterior(TypedDict):
    format: int
    model: str
    by: str
    fingerprint: str
    method: str
    updated_at: int
    groups: int
    observations: int
    frozen_groups: int
    digest: str
    settled: bool
    parameters: list[Marginal]
    diagnostics: list[Diagnostic]
    names: list[str]
    mean: list[float]
    covariance: list[float]
    answers: NotRequired[list[Answer]]  # stored in the questions record
    details: NotRequired[Details]  # a record of its own, which format 1 lacks


class Point(TypedDict):
    updated_at: int
    observations: int
    mean: list[float]
    lower: list[float]
    upper: list[float]
    questions: NotRequired[dict[str, list[float]]]  # by expression; stored in the questions record


class History(TypedDict):
    format: int
    fingerprint: str
    points: list[Point]


class ModelFile(TypedDict):
    format: int
    text: str


class Rejected(TypedDict):
    topic: str
    partition: int
    offset: int
    rejected_at: int
    model: str
    reason: str
    message: str
    key: bytes | None
    value: bytes | None
    truncated: bool


class GroupUpdate(TypedDict):
    model: str
    by: str
    group: str
    updated_at: int
    rows: int
    new_rows: int
    log_density: float
    surprise: float
    terms: list[str]
    mean: list[float]
    sd: list[float]


POSTERIOR = Codec[Posterior]("posterior.v1")
DETAILS = Codec[Details]("details.v2")
HISTORY = Codec[History]("history.v1")
MODEL_FILE = Codec[ModelFile]("model.v1")
REJECTED = Codec[Rejected]("rejected.v1")
GROUP_UPDATE = Codec[GroupUpdate]("effect.v1")
