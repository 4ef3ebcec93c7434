"""The part of the Schema Registry's HTTP interface that rvgal uses."""

import json
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from threading import Event, Thread
from urllib.parse import urlsplit
from uuid import UUID

from fastavro import parse_schema, schemaless_writer


class Registry:
    """`stop()` and `start()` make an outage. Set `status` to fail requests, `silent` to ignore them, `auth` to
    demand `user:secret`."""

    def __init__(self):
        self.schemas = []
        self.subjects = {}
        self.status = None
        self.silent = False
        self.auth = None
        self.requests = []
        self._port = 0
        self._server = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", self._port), _Handler)
        self._server.registry, self._server.stopped = self, Event()
        self._port = self._server.server_port
        self.url = f"http://127.0.0.1:{self._port}"
        Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        if self._server:
            self._server.stopped.set()
            self._server.shutdown()
            self._server.server_close()
            self._server = None

    def header(self, schema):
        """Register a schema, given as parsed JSON, and return the five bytes that name it."""
        return b"\x00" + self._add(schema).to_bytes(4, "big")

    def encode(self, schema, record):
        body = BytesIO()
        schemaless_writer(body, parse_schema(schema), record)
        return self.header(schema) + body.getvalue()

    def answer(self, path, body):
        match path.strip("/").split("/"):
            case ["schemas", "ids", number] if 1 <= int(number) <= len(self.schemas):
                return 200, {"schema": json.dumps(self.schemas[int(number) - 1])}
            case ["schemas", "guids", guid] if 1 <= UUID(guid).int <= len(self.schemas):
                return 200, {"schema": json.dumps(self.schemas[UUID(guid).int - 1])}
            case ["schemas", "ids" | "guids", _]:
                return 404, {"error_code": 40403, "message": "Schema not found"}
            case ["subjects", subject, "versions"]:
                self.subjects[subject] = self._add(json.loads(body["schema"]))
                return 200, {"id": self.subjects[subject]}
            case ["subjects", subject] if subject in self.subjects:
                return 200, {"id": self.subjects[subject], "subject": subject, "version": 1, "schema": body["schema"]}
            case ["subjects", _]:
                return 404, {"error_code": 40401, "message": "Subject not found"}
        return 404, {"error_code": 404, "message": "Not found"}

    def _add(self, schema):
        if schema not in self.schemas:
            self.schemas.append(schema)
        return self.schemas.index(schema) + 1


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        registry = self.server.registry
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        registry.requests.append(self.path)
        if registry.silent:
            self.server.stopped.wait()
            return
        if registry.status:
            status, reply = registry.status, {"error_code": registry.status, "message": "Failed"}
        elif registry.auth and self.headers["Authorization"] != f"Basic {b64encode(registry.auth.encode()).decode()}":
            status, reply = 401, {"error_code": 401, "message": "Unauthorized"}
        else:
            status, reply = registry.answer(urlsplit(self.path).path, json.loads(body or "{}"))
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    do_POST = do_GET

    def log_message(self, *_):
        """Keep requests off standard error."""
