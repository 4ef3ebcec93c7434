"""A real server on loopback, in a thread, and a client of it."""

from contextlib import contextmanager
from threading import Thread

import httpx2

import rvgal
from rvgal.serve.access import listen
from rvgal.serve.api import create_app
from rvgal.serve.mirror import Mirror
from rvgal.serve.server import create_server
from tests.support import wait_until

TOKEN = "a-token-for-the-tests-alone"


def client_of(port):
    return httpx2.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60)


@contextmanager
def serving(mirror, token=None, max_stale=None):
    server = create_server(create_app(mirror, token, max_stale))
    with listen("127.0.0.1", 0, token) as listener, client_of(listener.getsockname()[1]) as client:
        (thread := Thread(target=server.run, args=([listener],), daemon=True)).start()
        try:
            wait_until(lambda: client.get("/readyz").is_success, "the server is ready")
            client.mirror = mirror
            yield client
        finally:
            server.should_exit = True
            thread.join(30)


@contextmanager
def served(kafka, **options):
    with Mirror(kafka, "cpu") as mirror, serving(mirror, **options) as client:
        yield client


def send(kafka, spec, rows, **settings):
    with rvgal.Producer(spec, kafka) as producer:
        producer.send(rows, **settings)


def predict(client, rows, name="m", **body):
    return client.post(f"/v1/models/{name}/predict", json={"rows": rows, **body})


def await_prediction(client, rows, observations, name="m"):
    """From the settled posterior of that many observations."""

    def arrived():
        found = predict(client, rows, name).json()
        return found.get("observations") == observations and found["settled"] and found

    return wait_until(arrived, f"the server predicts from {observations} observations")


def assert_same_predictions(found, wanted):
    """A copy from Kafka settles again, so its posterior differs a little, and with it the simulation's draws."""
    assert [list(each) for each in found] == [list(each) for each in wanted]
    for ours, theirs in zip(found, wanted, strict=True):
        assert all(ours[name] == theirs[name] for name in ("row", "group", "known_group"))
        width = theirs["mean_upper"] - theirs["mean_lower"]
        assert abs(ours["mean"] - theirs["mean"]) < 0.02 * width
        assert all(abs(ours[name] - theirs[name]) < 0.08 * width for name in ("mean_lower", "mean_upper"))
