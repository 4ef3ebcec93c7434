import json
from uuid import uuid4

from tests.deploy.chart import localise, render, run
from tests.support import run_rvgal
from tests.support.cases import SLEEPSTUDY


def test_the_job_and_a_worker_reach_a_secured_broker_through_secrets(secured_broker, tmp_path):
    kafka = secured_broker.settings(prefix=f"chart-{uuid4().hex[:8]}")
    secrets = {"user": {"password": secured_broker.password}, "tls": {"ca.pem": secured_broker.ca.read_text()}}
    connection = {
        "bootstrapServers": kafka.bootstrap_servers,
        "topicPrefix": kafka.topic_prefix,
        "properties": {
            "security.protocol": "SASL_SSL",
            "ssl.ca.location": "/etc/rvgal/kafka/ca.pem",
            "sasl.mechanism": "SCRAM-SHA-512",
            "sasl.username": "admin",
        },
        "secretProperties": {"sasl.password": {"name": "user", "key": "password"}},
        "filesSecret": "tls",
    }
    manifests = render({"kafka": connection, "models": {"sleepstudy": SLEEPSTUDY.model.read_text()}})
    run(*localise(manifests, "topics-job", tmp_path / "job", secrets))
    run_rvgal("produce", SLEEPSTUDY.data, "--model", SLEEPSTUDY.model, kafka=kafka)
    command, variables = localise(manifests, "deployment", tmp_path / "worker", secrets)
    run([*command, "--exit-when-idle"], variables)
    SLEEPSTUDY.assert_matches(json.loads(run_rvgal("show", "sleepstudy", "--json", kafka=kafka).stdout))
