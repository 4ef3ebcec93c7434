"""Logging: readable on a terminal, one JSON object a line anywhere else."""

import logging
import sys
import time

import structlog
from structlog.typing import Processor

QUIET_SECONDS = 5.0


class FewConnectionFailures(logging.Filter):
    """While the brokers are down, each client reports dozens of failed connections a second."""

    _next = 0.0

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name != "rvgal.kafka" or not record.getMessage().startswith("FAIL "):
            return True
        if shown := time.monotonic() >= self._next:
            self._next = time.monotonic() + QUIET_SECONDS
        return shown


def is_readable(style: str) -> bool:
    return style == "console" or (style == "auto" and sys.stderr.isatty())


def configure_logging(level: str = "info", style: str = "auto") -> None:
    """Send the worker's and librdkafka's logs, and Python's warnings, to standard error."""
    shared: list[Processor] = [structlog.stdlib.add_log_level, structlog.processors.TimeStamper(fmt="iso")]
    renderer: Processor = structlog.processors.JSONRenderer()
    if is_readable(style):
        # Rich tracebacks show local variables, which can hold rows.
        renderer = structlog.dev.ConsoleRenderer(
            colors=sys.stderr.isatty(), repr_native_str=True, exception_formatter=structlog.dev.plain_traceback
        )
    structlog.configure(
        processors=[
            structlog.stdlib.filter_by_level,
            *shared,
            structlog.processors.format_exc_info,
            structlog.stdlib.ProcessorFormatter.wrap_for_formatter,
        ],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.stdlib.BoundLogger,
    )
    handler = logging.StreamHandler(sys.stderr)
    handler.addFilter(FewConnectionFailures())
    steps: list[Processor] = [structlog.stdlib.ProcessorFormatter.remove_processors_meta, renderer]
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(foreign_pre_chain=shared, processors=steps))
    logging.captureWarnings(True)
    for logger in map(logging.getLogger, ("rvgal", "py.warnings")):
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(level.upper())
