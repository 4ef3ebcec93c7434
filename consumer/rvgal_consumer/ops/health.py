"""The worker's HTTP endpoints: /metrics, /healthz and /readyz."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import ThreadingHTTPServer
from typing import Any

from prometheus_client import CollectorRegistry, MetricsHandler, disable_created_metrics

from rvgal_model.errors import RvgalError

STALLED_SECONDS = 120.0


@dataclass
class Health:
    """Alive while the loop turns, restore included. Ready once the restore has ended."""

    ready: bool = False
    last_beat: float = field(default_factory=time.monotonic)

    def beat(self) -> None:
        self.last_beat = time.monotonic()

    @property
    def alive(self) -> bool:
        return time.monotonic() - self.last_beat < STALLED_SECONDS


@contextmanager
def serve(host: str, port: int, registry: CollectorRegistry, health: Health) -> Iterator[None]:
    class Handler(MetricsHandler):
        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                return super().do_GET()
            good = {"/healthz": health.alive, "/readyz": health.alive and health.ready}.get(path)
            self.send_response({True: 200, False: 503, None: 404}[good])
            self.send_header("Content-Type", "text/plain")
            self.end_headers()
            self.wfile.write({True: b"ok\n", False: b"not ok\n", None: b"try /metrics, /healthz or /readyz\n"}[good])

        def log_message(self, format: str, *args: Any) -> None:
            """A line for every scrape would drown the log."""

    Handler.registry = registry
    disable_created_metrics()  # type: ignore[no-untyped-call]
    try:
        server = ThreadingHTTPServer((host, port), Handler)
    except OSError as error:
        raise RvgalError(f"Cannot serve metrics on {host}:{port}: {error.strerror}. Choose another port.") from None
    threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
