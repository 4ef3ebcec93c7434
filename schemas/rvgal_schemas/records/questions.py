"""The answers to a model's questions. The history's schema is released, so their paths travel here."""

from collections.abc import Sequence
from typing import TypedDict

from rvgal_schemas.records.framing import Codec
from rvgal_schemas.records.outputs import Answer, Point, Posterior


class Step(TypedDict):
    updated_at: int
    figures: list[float]


class Questions(TypedDict):
    format: int
    updated_at: int
    settled: bool
    answers: list[Answer]
    paths: dict[str, list[Step]]


QUESTIONS = Codec[Questions]("questions.v2")


def questions_record(posterior: Posterior, history: Sequence[Point]) -> Questions:
    answers = posterior.get("answers", [])
    paths: dict[str, list[Step]] = {answer["expression"]: [] for answer in answers}
    for point in history:
        for expression, figures in point.get("questions", {}).items():
            paths.get(expression, []).append(Step(updated_at=point["updated_at"], figures=figures))
    moment, settled = posterior["updated_at"], posterior["settled"]
    return Questions(format=QUESTIONS.format, updated_at=moment, settled=settled, answers=answers, paths=paths)


def add_paths(history: Sequence[Point], stored: Questions) -> None:
    points = {point["updated_at"]: point for point in history}
    for expression, path in stored["paths"].items():
        for step in path:
            if point := points.get(step["updated_at"]):
                point.setdefault("questions", {})[expression] = step["figures"]
