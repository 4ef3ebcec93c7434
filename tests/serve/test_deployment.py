"""The server in the chart and in Compose."""

import json
import signal
import subprocess

import helm_python as helm
import kubernetes_validate
import pytest
import yaml

from rvgal.cli.serve import command as serve
from rvgal.serve.access import TOKEN_VARIABLE
from tests.deploy.chart import ROOT, container_of, localise, pod_of, render, variables_of
from tests.serve.serving import TOKEN, client_of, predict
from tests.support import wait_until

ON = {"enabled": True, "tokenSecret": {"name": "http", "key": "token"}}


def test_the_chart_gives_it_a_restricted_pod_a_service_and_a_kafka_user_of_its_own():
    def user(name):
        return {
            "properties": {"sasl.username": name},
            "secretProperties": {"sasl.password": {"name": name, "key": "k"}},
        }

    shared = user("worker") | {"filesSecret": "tls"}
    shared["properties"]["security.protocol"] = "SASL_SSL"
    values = {"serve": ON | {"kafka": user("reader"), "maxStaleSeconds": 30}, "kafka": shared, "podLabels": {"a": "b"}}
    manifests = render(values, name="r" * 53)
    server, service, worker = (manifests[name] for name in ("serve-deployment", "serve-service", "deployment"))
    for manifest in (server, service):
        assert len(manifest["metadata"]["name"]) <= 63
        kubernetes_validate.validate(manifest, "1.34", strict=True)
    for key in ("securityContext", "enableServiceLinks", "automountServiceAccountToken"):
        assert pod_of(server)[key] == pod_of(worker)[key]
    assert container_of(server)["securityContext"] == container_of(worker)["securityContext"]

    variables = variables_of(server)
    assert variables[TOKEN_VARIABLE] == {"secretKeyRef": ON["tokenSecret"]}
    assert [variables_of(each)["RVGAL_KAFKA_SASL_USERNAME"] for each in (server, worker)] == ["reader", "worker"]
    assert variables["RVGAL_KAFKA_SASL_PASSWORD"]["secretKeyRef"]["name"] == "reader"
    assert variables["RVGAL_KAFKA_SECURITY_PROTOCOL"] == "SASL_SSL"
    known = {option.envvar for option in serve.params} | {TOKEN_VARIABLE, "OMP_NUM_THREADS"}
    assert {name for name in variables if not name.startswith("RVGAL_KAFKA_")} <= known

    def selected(selector):
        return [
            each
            for each in (server, worker)
            if selector.items() <= each["spec"]["template"]["metadata"]["labels"].items()
        ]

    assert selected(service["spec"]["selector"]) == selected(server["spec"]["selector"]["matchLabels"]) == [server]
    assert selected(manifests["service"]["spec"]["selector"]) == [worker]
    (port,) = container_of(server)["ports"]
    assert service["spec"]["ports"][0]["targetPort"] == port["name"]
    assert str(port["containerPort"]) == variables["RVGAL_SERVE_PORT"]
    assert not {"serve-deployment", "serve-service"} & render().keys()


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"enabled": True}, "tokenSecret"),
        (ON | {"token": "in-the-clear"}, "token"),
        (ON | {"kafka": {"properties": {"sasl.password": "x"}}}, "sasl.password"),
    ],
)
def test_the_chart_refuses_a_missing_or_exposed_secret(values, named):
    with pytest.raises(helm.HelmError, match=named):
        render({"serve": values})


def test_compose_passes_it_the_token_and_publishes_the_port_that_it_probes():
    service = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]["serve"]
    name, *arguments = service["command"]
    port = serve.make_context(name, arguments).params["port"]
    assert service["ports"] == [f"127.0.0.1:{port}:{port}"]
    assert f":{port}/readyz" in service["healthcheck"]["test"][-1]
    assert service["environment"][TOKEN_VARIABLE].startswith("${" + TOKEN_VARIABLE)


def test_the_charts_container_serves_logs_no_values_and_stops_on_a_signal(clinic, tmp_path):
    kafka = {"bootstrapServers": clinic.kafka.bootstrap_servers, "topicPrefix": clinic.kafka.topic_prefix}
    manifests = render({"kafka": kafka, "serve": ON | {"logLevel": "debug"}})
    command, variables = localise(manifests, "serve-deployment", tmp_path, {"http": {"token": TOKEN}})
    del variables["RVGAL_SERVE_HOST"]  # which leaves it on loopback
    variables["RVGAL_SERVE_PORT"], container = "0", container_of(manifests["serve-deployment"])
    with (
        (tmp_path / "log").open("w") as log,
        subprocess.Popen(command, env=variables, stdout=log, stderr=log) as process,
    ):

        def lines():
            return [json.loads(line) for line in (tmp_path / "log").read_text().split("\n")[:-1]]

        try:
            url = wait_until(lambda: next((line["url"] for line in lines() if "url" in line), None), "it serves")
            assert url.startswith("http://127.0.0.1:")
            with client_of(url.rpartition(":")[2].strip("/")) as client:
                probes = [container[f"{kind}Probe"]["httpGet"]["path"] for kind in ("startup", "liveness", "readiness")]
                wait_until(lambda: all(client.get(path).is_success for path in probes), "it passes its probes")
                assert client.get("/v1/models").status_code == 401
                client.headers["Authorization"] = f"Bearer {TOKEN}"
                assert predict(client, [{"g": "patient-zero", "x": 0.271828, "arm": "drug"}]).is_success
                assert predict(client, [{"x": "patient-zero", "arm": "drug"}]).status_code == 422
                assert client.get("/v1/models/m/effects?group=patient-zero").status_code == 404
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 0
        finally:
            process.kill()
    assert [line["status"] for line in lines() if line.get("route", "") == "/v1/models/{name}/predict"] == [200, 422]
    assert lines()[-1]["event"] == "stopped"
    assert not [word for word in (TOKEN, "patient-zero", "271828") if word in (tmp_path / "log").read_text()]
