"""Answering questions from a posterior's joint draws. Needs no torch."""

import math
from collections.abc import Sequence

import numpy as np

from rvgal_engine.results.draws import natural_draws
from rvgal_model.columns import Floats
from rvgal_model.questions import Question
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.outputs import Answer, Point, Posterior

DRAWS = 4096
MOST_UNDEFINED = 0.001  # of the draws, as when a logarithm's argument is all but surely positive


def answer_draws(spec: ModelSpec, record: Posterior) -> Floats:
    """Always the same draws of one posterior, so that the worker and every reader give the same figures."""
    return natural_draws(spec, record, DRAWS, 0)


def answer_all(spec: ModelSpec, record: Posterior, questions: Sequence[Question]) -> list[Answer]:
    if not questions:
        return []
    draws = answer_draws(spec, record)
    return [_answer(question, draws) for question in questions]


def _answer(question: Question, draws: Floats) -> Answer:
    values, holds = question.values(draws)
    defined = np.isfinite(values if holds is None else values + holds)
    is_usable = defined.mean() >= 1 - MOST_UNDEFINED
    mean, sd, lower, upper = figures(values[defined]) if is_usable else [math.nan] * 4
    return Answer(
        name=question.name,
        expression=question.expression,
        mean=mean,
        sd=sd,
        lower=lower,
        upper=upper,
        probability=None if holds is None else float(holds[defined].mean()) if is_usable else math.nan,
    )


def figures(values: Floats) -> list[float]:
    """The mean, the sd and the ends of the central 95%."""
    with np.errstate(all="ignore"):
        return [float(values.mean()), float(values.std()), *np.quantile(values, [0.025, 0.975]).tolist()]


def mark(point: Point, answers: Sequence[Answer]) -> None:
    """Put the answers on a point of the history. They go by expression, so that a changed question starts anew."""
    for each in answers:
        probability = [] if each["probability"] is None else [each["probability"]]
        point.setdefault("questions", {})[each["expression"]] = [
            each["mean"],
            each["lower"],
            each["upper"],
            *probability,
        ]
