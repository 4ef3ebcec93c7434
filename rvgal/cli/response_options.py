"""Options that say how to read the response, for the commands that make a model from a formula."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

_OPTIONS = {
    "link": ("NAME", "logit, probit or cloglog, for a binary response; logit or probit for an ordinal one."),
    "order": ("LOW,...,HIGH", "An ordinal response's levels, unless they are numbers."),
    "censored": (
        "COLUMN",
        "Holds -1, 0 or 1 for a truth below, at or above the response; or is the response, with marks such as <0.5.",
    ),
    "weights": ("COLUMN", "How many times each row counts; for a binomial proportion, its trials."),
    "dispersion": ("FORMULA", "What the noise level depends on, as in '~ device_type'."),
}
FAMILY_HELP = (
    "gaussian, student_t, gamma, beta, bernoulli, binomial, ordinal, poisson, negative_binomial, zero_inflated_poisson "
    "or zero_inflated_negative_binomial."
)


def response_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Pass those that were given as `response`, in a model file's terms."""

    @wraps(function)
    def with_response(*args: Any, **kwargs: Any) -> Any:
        given = {name: value for name in _OPTIONS if (value := kwargs.pop(name)) is not None}
        if "order" in given and kwargs["formula"]:
            from rvgal_model.formula.terms import parse_formula

            levels = [level.strip() for level in given.pop("order").split(",")]
            given["levels"] = {parse_formula(kwargs["formula"]).response.name: levels}
        return function(*args, response=given, **kwargs)

    command: Callable[..., Any] = with_response
    for name, (metavar, text) in reversed(_OPTIONS.items()):
        command = click.option(f"--{name}", metavar=metavar, help=text)(command)
    return command
