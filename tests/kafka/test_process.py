"""The worker as a process: probes, logs, signals and credentials."""

import json
import signal
from dataclasses import replace
from http.client import HTTPConnection
from uuid import uuid4

import pytest

from rvgal.broker import free_port
from rvgal_consumer.ops import health
from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.topics import create_topics
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import counts, records_of, spec_of
from tests.support import run_rvgal, wait_until
from tests.support.cases import EPILEPSY
from tests.support.operators import command, make_topic
from tests.support.workers import (
    WorkerProcess,
    WorkerThread,
    await_fit,
    published,
    run_until_idle,
    send_records,
    with_properties,
    write_state,
)

SPEC, FRAME = spec_of(), counts(40, 4)


def get(port, path):
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except ConnectionError:
        return None, ""
    finally:
        connection.close()


def test_probes_metrics_and_sigterm(kafka, model_file, tmp_path):
    port, records = free_port(), records_of(SPEC, FRAME)
    # One file of properties serves `produce` too, whose delivery timeout is longer than a transaction's.
    settings = with_properties(kafka, {"delivery.timeout.ms": 60_000})
    with WorkerProcess(settings, model_file, tmp_path / "log", "--metrics-port", port, "--batch-records", 1) as worker:
        wait_until(lambda: get(port, "/readyz")[0] == 200, "it is ready")
        assert [get(port, path)[0] for path in ("/healthz", "/other")] == [200, 404]
        send_records(kafka, SPEC, records)
        wait_until(lambda: 'rvgal_parameter_mean{by="",model="m"' in get(port, "/metrics")[1], "it has a posterior")
        worker.signal(signal.SIGTERM)
        assert worker.wait() == 0
    assert [line["event"] for line in worker.log()][-1] == "stopped"
    run_until_idle(kafka, SPEC)
    await_fit(kafka, SPEC, FRAME)


def test_a_worker_that_has_not_restored_or_has_stalled_fails_its_probes(kafka):
    worker, port = WorkerThread(kafka, SPEC).worker, free_port()
    with health.serve("127.0.0.1", port, worker.metrics.registry, worker.health):
        assert [get(port, path)[0] for path in ("/healthz", "/readyz")] == [200, 503]
        worker.health.ready = True
        worker.health.last_beat -= health.STALLED_SECONDS
        assert [get(port, path)[0] for path in ("/healthz", "/readyz")] == [503, 503]


def test_a_refusal_is_a_line_of_the_log(bootstrap_servers, model_file, tmp_path):
    with WorkerProcess(KafkaSettings(bootstrap_servers, uuid4().hex), model_file, tmp_path / "log") as worker:
        assert worker.wait() == 1
    (line,) = worker.log("failed")
    assert line["level"] == "error"
    assert "run `rvgal topics create`" in line["cause"]


def test_sasl_over_tls_with_the_documented_acls(secured_broker, tmp_path):
    operator, sender, working, reader = (
        secured_broker.grant(role, "live") for role in ("operator", "producer", "worker", "reader")
    )
    create_topics(operator, 2)
    run_rvgal("produce", EPILEPSY.data, "--model", EPILEPSY.model, kafka=sender)
    logs = []
    for settings, cause in [
        (with_properties(working, {"sasl.password": "wr0ng-s3cr3t"}), "Check sasl.mechanism, sasl.username"),
        (reader, "lists the ACLs"),
        (replace(working, group_id="foreign"), "Read on the consumer group"),
        (with_properties(working, {"debug": "security,broker"}), None),
        (working, None),  # this one restores
    ]:
        logs.append(tmp_path / f"{len(logs)}.log")
        with WorkerProcess(settings, EPILEPSY.model, logs[-1], "--exit-when-idle", "--log-level", "debug") as worker:
            assert worker.wait() == bool(cause), logs[-1].read_text()
        assert not cause or cause in worker.log("failed")[0]["cause"]
    assert not any(secret in log.read_text() for log in logs for secret in (secured_broker.password, "wr0ng-s3cr3t"))
    EPILEPSY.assert_matches(json.loads(run_rvgal("show", "epilepsy", "--json", kafka=reader).stdout))


def test_the_acls_for_moves_input_topics_and_the_runbook(secured_broker, model_file, tmp_path):
    working, earlier, keeper = (secured_broker.grant(role, "moves") for role in ("worker", "earlier", "keeper"))
    admin, fed = secured_broker.settings(prefix="moves"), spec_of(name="fed", input={"topic": "moves.theirs"})
    create_topics(keeper, 2)
    make_topic(admin, "moves.theirs", 1)
    send_records(admin, SPEC, records_of(SPEC, FRAME[:80]))
    run_until_idle(earlier, SPEC)
    assert "Without WRITE on moves.observations" in command(earlier, "doctor", "--model", model_file).stdout
    send_records(admin, SPEC, [(b"one key", OBSERVATION.encode(each)) for each in records_of(SPEC, FRAME[80:])])
    with pytest.raises(RvgalError, match=r"Grant it WRITE on moves\.observations"):
        run_until_idle(earlier, SPEC)
    write_state(admin, "moves.theirs", None, FRAME.to_json(orient="records", double_precision=15).encode())
    run_until_idle(working, SPEC, fed)
    await_fit(admin, SPEC, FRAME)
    assert published(admin, "fed")["observations"] == len(FRAME)
    (tmp_path / "fed.toml").write_text(fed.to_toml())
    assert "0 problems" in command(working, "doctor", "--model", tmp_path).stdout
    assert "problem  transactional ids" in command(keeper, "doctor", status=1).stdout
    command(keeper, "backup", tmp_path / "backup")
    command(keeper, "restore", tmp_path / "backup", "--replace")
    command(keeper, "retire", "fed", "--yes")
