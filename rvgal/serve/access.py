"""Who may ask. Effects are about patients, so only this machine may ask without a token."""

import ipaddress
import os
import re
import socket
from contextlib import suppress
from pathlib import Path

from rvgal_model.errors import RvgalError

TOKEN_VARIABLE = "RVGAL_SERVE_TOKEN"
_MAKE_ONE = f"Make one with `openssl rand -hex 32`, and give it in {TOKEN_VARIABLE} or with --token-file."


def is_loopback(host: str) -> bool:
    """Any other name could be made to resolve elsewhere."""
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host.lower() == "localhost"


def read_token(file: str | None) -> str | None:
    """Never an option's value, which other users could read in the list of processes."""
    try:
        token = Path(file).read_text(encoding="ascii", errors="replace") if file else os.environ.get(TOKEN_VARIABLE)
    except OSError as error:
        raise RvgalError(f"Cannot read the token file {file}: {error.strerror}.") from None
    if token is None:
        return None
    if not re.fullmatch(r"[!-~]{16,1024}", token := token.strip()):
        raise RvgalError(f"The token must be 16 to 1,024 ASCII characters, with no spaces. {_MAKE_ONE}")
    return token


def listen(host: str, port: int, token: str | None) -> socket.socket:
    if not (token or is_loopback(host)):
        raise RvgalError(
            f"Other machines could reach {host!r} and read groups' effects, so it needs a token. {_MAKE_ONE}"
        )
    address = "127.0.0.1" if host.lower() == "localhost" else host
    try:
        listener = socket.create_server((address, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "there is no such address"
        raise RvgalError(f"Cannot listen on {host}, port {port}: {reason}. Choose another --port or --host.") from None
    # Connections inherit this. Without it, each answer's body waits 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
