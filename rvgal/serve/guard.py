"""What every request passes through: the token or else the Host check, the limit on bodies, and the log."""

import hmac
import re
import time

import structlog
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rvgal.serve.access import TOKEN_VARIABLE, is_loopback
from rvgal.serve.errors import error_response, log_fault

log = structlog.get_logger("rvgal.serve")

MOST_BODY_BYTES = 1 << 20
OPEN_PATHS = ("/", "/live.js", "/healthz", "/readyz", "/openapi.json")  # they hold nothing of any model
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; img-src data:; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_HOST = re.compile(r"(?:\[(.*)\]|([^:]*))(?::\d+)?")


class Guard:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status, size = time.monotonic(), 0, 0

        async def receive_within_limit() -> Message:
            nonlocal size
            size += len((message := await receive()).get("body", b""))
            if size > MOST_BODY_BYTES:
                raise HTTPException(413, f"The body is over {MOST_BODY_BYTES:,} bytes. Send fewer rows at a time.")
            return message

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).update(HEADERS)
                route = getattr(scope.get("route"), "path", None)  # its pattern, since an address can name a group
                log.debug("request", route=route, status=status, seconds=round(time.monotonic() - started, 4))
            await send(message)

        try:
            await (self._refusal(scope) or self._app)(scope, receive_within_limit, send_with_headers)
        except Exception as error:
            log_fault(error)
            if not status:
                failure = error_response(500, "An unexpected error. Please report it, with the server's log.")
                await failure(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        if self._token is None:
            # Any site can point its own name at 127.0.0.1 (DNS rebinding), but the browser still sends that name.
            if (host := _HOST.fullmatch(headers.get("host", ""))) and is_loopback(host[1] or host[2] or ""):
                return None
            message = f"With no token, ask at localhost or 127.0.0.1. For another name, set {TOKEN_VARIABLE}."
            return error_response(403, message, "Host")
        scheme, _, given = headers.get("authorization", "").partition(" ")
        known = scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(), self._token.encode())
        if known or scope["path"] in OPEN_PATHS:
            return None
        message = "Send the server's token, as the header `Authorization: Bearer TOKEN`."
        return error_response(401, message, "Authorization", {"WWW-Authenticate": "Bearer"})
