"""Every error is `{"error": {"message": ..., "field": ...}}`."""

import json
import re
import traceback
from collections.abc import Mapping
from typing import Any

import structlog
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.responses import Response

from rvgal.naming import NotPublished
from rvgal_model.errors import RvgalError

log = structlog.get_logger("rvgal.serve")

# The readers' messages, which count rows from 1 and speak of the command line's options.
_PLACE = re.compile(
    r"The data(?:, row (?P<row>\d+)(?:, column '(?P<column>.*?)')?[,:]| has no column '(?P<absent>.*?)')"
)
_FOR_HTTP = {
    r"--by \(by=\)": "?by=",
    r"--at (\S+)=(\S+)\.$": r'"at": {"\1": [\2]}.',
    r"--at\b": '"at"',
    r"--back-transform": "back_transform",
    r", or leave such rows out with --missing drop| In a shell, .*": "",
}
_OPTION_ADVICE = re.compile(r"(?<=\.) [A-Z](?:(?!\. [A-Z]).)* --[a-z].*")  # from the first sentence with an option
_NOT_JSON = "The body must be a JSON object, sent with Content-Type: application/json."


class Unavailable(RvgalError):
    """The same request may succeed in a moment."""


class Refused(RvgalError):
    def __init__(self, message: str, field: str | None, status: int = 422) -> None:
        super().__init__(message)
        self.field, self.status = field, status


def error_response(
    status: int, message: str, field: str | None = None, headers: Mapping[str, str] | None = None
) -> Response:
    body = json.dumps({"error": {"message": message, "field": field}})
    return Response(body + "\n", status, headers, "application/json")


def about(field: str, error: RvgalError) -> RvgalError:
    """The error, blamed on the most exact field of the request that its message allows."""
    if isinstance(error, Unavailable | Refused):
        return error
    message = str(error)
    for theirs, ours in _FOR_HTTP.items():
        message = re.sub(theirs, ours, message)
    if (place := _PLACE.match(message)) and place["absent"]:
        field = f"{field}[0].{place['absent']}"
    elif place:
        field = f"{field}[{int(place['row']) - 1}]" + (f".{place['column']}" if place["column"] else "")
        message = f"{field}:{message[place.end() :]}"
        message = _OPTION_ADVICE.sub(" Send a JSON number, or a date such as 2026-01-31T08:00:00Z.", message)
    return Refused(message, field, 404 if isinstance(error, NotPublished) else 422)


def log_fault(error: Exception) -> None:
    """Without the exception's message, which can hold a value."""
    where = "".join(traceback.format_tb(error.__traceback__))
    log.error("an unexpected error; please report it", error=type(error).__name__, traceback=where)


def _field(location: tuple[Any, ...]) -> str:
    path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in location[1:])
    return path.removeprefix(".") or str(location[0])


def handle_errors(app: FastAPI) -> None:
    @app.exception_handler(RvgalError)
    async def refused(_: Request, error: RvgalError) -> Response:
        message = str(error)
        if isinstance(error, Refused):
            return error_response(error.status, message, error.field)
        if isinstance(error, NotPublished):
            return error_response(404, message, "name")
        return error_response(503, message, headers={"Retry-After": "1"})

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        if first["type"] == "json_invalid":
            return error_response(400, f"{_NOT_JSON} {first['ctx']['error']}, at character {first['loc'][1]}.", "body")
        if (field := _field(first["loc"])) == "body":
            return error_response(400, _NOT_JSON, field)
        return error_response(422, f"{field}: {first['msg'].removeprefix('Value error, ')}.", field)

    @app.exception_handler(HTTPException)
    async def failed(_: Request, error: HTTPException) -> Response:
        status = error.status_code
        if status in (400, 413):
            return error_response(status, _NOT_JSON if status == 400 else error.detail, "body")
        return error_response(status, f"{error.detail}. /openapi.json lists what can be asked.", None, error.headers)
