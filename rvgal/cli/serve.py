"""`rvgal serve`."""

import gc
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.model_options import device_option
from rvgal.cli.worker import option as shared_option

if TYPE_CHECKING:
    from rvgal import KafkaSettings


def option(flag: str, **settings: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    variable = "RVGAL_SERVE_" + flag[2:].replace("-", "_").upper()
    return click.option(flag, envvar=variable, show_envvar=True, **settings)


@click.command()
@option("--port", type=click.IntRange(0, 65535), default=8000, help="0 takes any that is free.")
@option("--host", default="127.0.0.1", help="Any address but loopback needs a token.")
@option("--token-file", metavar="FILE", help="Demand this bearer token. Or put the token itself in RVGAL_SERVE_TOKEN.")
@option("--max-stale", type=click.FloatRange(1), metavar="SECONDS", help="Answer 503 when further behind Kafka.")
@shared_option(
    "--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info", help="Debug: each request."
)
@shared_option(
    "--log-format", type=click.Choice(["auto", "json", "console"]), default="auto", help="Auto: JSON off a terminal."
)
@device_option
@kafka_options
def command(
    port: int,
    host: str,
    token_file: str | None,
    max_stale: float | None,
    log_level: str,
    log_format: str,
    device: str,
    kafka: "KafkaSettings",
) -> None:
    """Answer over HTTP for the running models: summaries, effects, predictions and a live report. Read-only."""
    import structlog

    from rvgal.serve.access import listen, read_token
    from rvgal_consumer.ops.logs import configure_logging, is_readable
    from rvgal_consumer.ops.process import failures_logged

    configure_logging(log_level, log_format)
    log = structlog.get_logger("rvgal.serve")
    for number in (signal.SIGTERM, signal.SIGINT):  # uvicorn finishes its requests, and then passes the signal on
        signal.signal(number, lambda *_: sys.exit(0))
    with ExitStack() as stack:
        if not is_readable(log_format):
            stack.enter_context(failures_logged())
        token = read_token(token_file)
        listener = stack.enter_context(listen(host, port, token))  # before torch, which takes seconds to load
        from rvgal.serve.api import create_app
        from rvgal.serve.mirror import Mirror
        from rvgal.serve.server import create_server
        from rvgal_kernels.core.devices import leave_cores_free

        leave_cores_free(1)  # for librdkafka's threads
        gc.freeze()
        mirror = stack.enter_context(Mirror(kafka, device))
        address = f"[{host}]" if ":" in host else host
        log.info("serving", url=f"http://{address}:{listener.getsockname()[1]}/", needs_token=bool(token))
        stack.callback(log.info, "stopped")
        create_server(create_app(mirror, token, max_stale)).run([listener])
