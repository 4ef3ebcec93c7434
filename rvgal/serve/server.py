"""uvicorn, set up for this service."""

import logging

import uvicorn
from fastapi import FastAPI

GRACE_SECONDS = 10


def create_server(app: FastAPI) -> uvicorn.Server:
    """Run it with `run(sockets=[...])`, which returns on SIGTERM or SIGINT."""
    own = logging.getLogger("uvicorn")
    own.handlers, own.propagate = logging.getLogger("rvgal").handlers, False
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="warning",
        access_log=False,  # an address can name a group
        proxy_headers=False,
        server_header=False,
        lifespan="off",
        ws="none",
        workers=1,
        timeout_graceful_shutdown=GRACE_SECONDS,
    )
    return uvicorn.Server(config)
