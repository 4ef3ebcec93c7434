import json
import tomllib

import helm_python as helm
import kubernetes_validate
import pytest
import yaml

from rvgal.cli.topics import create
from rvgal.cli.worker import command as worker
from tests.deploy.chart import ALERTS, CHART, DASHBOARD, ROOT, container_of, pod_of, render, run, variables_of
from tests.support import need_tool
from tests.support.cases import SIX_CITY

ON = {"enabled": True}
SECRET = {"name": "kafka-user", "key": "password"}
VALUES = {
    "default": {},
    "gpu": {"gpu": ON, "runtimeClassName": "nvidia", "tolerations": [{"key": "gpu", "operator": "Exists"}]},
    "autoscaled": {"autoscaling": ON | {"authenticationRef": {"name": "kafka"}, "metadata": {"tls": "enable"}}},
    "full": {
        "models": {"a": "# {{ .Values }}\nformula = 'y ~ (1 | g)'", "b.toml": "  # indented\n"},
        "kafka": {
            "properties": {"fetch.max.bytes": 52_428_800, "log_level": 3, "socket.keepalive.enable": True},
            "secretProperties": {"sasl.password": SECRET},
            "filesSecret": "kafka-ca",
        },
        "schemaRegistry": {"url": "https://registry", "authSecret": SECRET, "caFile": "/etc/rvgal/kafka/ca.pem"},
        "topics": {
            "replicationFactor": 3,
            "config": {"min.insync.replicas": 2},
            "overrides": {"posteriors": {"segment.bytes": 52_428_800, "segment.ms": ""}},
        },
        "worker": {"rebuild": True, "maxSeries": 2_000_000},
        "metrics": {"serviceMonitor": ON, "prometheusRule": ON, "dashboard": ON},
        "imagePullSecrets": [{"name": "pull"}],
        "extraEnv": [{"name": "TZ", "value": "UTC"}],
        "podLabels": {"team": "trials"},
        "nodeSelector": {"pool": "compute"},
        "serviceAccountName": "trials",
    },
    "bare": {"existingModelsConfigMap": "mine", "topics": {"create": False}, "podDisruptionBudget": {"enabled": False}},
}
CUSTOM_KINDS = {"ScaledObject", "ServiceMonitor", "PrometheusRule"}


@pytest.mark.parametrize("name", VALUES)
def test_lints_and_renders_valid_manifests(name):
    report = helm.lint(CHART, VALUES[name], strict=True)
    assert not report["errors"]
    assert not [message for message in report["messages"] if message["severity"] > 1]
    for manifest in render(VALUES[name], name="r" * 53).values():
        assert len(manifest["metadata"]["name"]) <= 63
        if manifest["kind"] not in CUSTOM_KINDS:
            for version in ("1.28", "1.34"):
                kubernetes_validate.validate(manifest, version, strict=True)


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"replicas": 2}, "replicas"),
        ({"kafka": {"bootstrapServer": "b:9092"}}, "bootstrapServer"),
        ({"worker": {"rebiuld": True}}, "rebiuld"),
        ({"worker": {"logLevel": "verbose"}}, "logLevel"),
        ({"metrics": {"serviceMonitor": {"enable": True}}}, "enable"),
        ({"metrics": {"prometheusRule": {"disabledAlerts": ["RvgalStaled"]}}}, "disabledAlerts"),
        ({"kafka": {"properties": {"sasl.password": "x"}}}, "sasl.password"),
        ({"kafka": {"properties": {"group.id": "x"}}}, "group.id"),
        ({"kafka": {"secretProperties": {"sasl.password": {"name": "x"}}}}, "key"),
        ({"models": {".hidden": "x"}}, ".hidden"),
        ({"models": {"a": "x"}, "existingModelsConfigMap": "mine"}, "not both"),
        ({"replicaCount": 7}, "topics.partitions"),
        ({"autoscaling": ON | {"maxReplicas": 7}}, "topics.partitions"),
        ({"autoscaling": ON | {"minReplicas": 3, "maxReplicas": 2}}, "minReplicas"),
        ({"autoscaling": ON | {"minReplicas": 0}}, "minReplicas"),
    ],
)
def test_refuses_mistaken_values(values, named):
    with pytest.raises(helm.HelmError, match=named):
        render(values)


@pytest.mark.parametrize(("template", "command"), [("deployment", worker), ("topics-job", create)])
def test_pods_are_restricted_and_set_only_variables_that_rvgal_reads(template, command):
    manifest = render(VALUES["full"])[template]
    pod, container = pod_of(manifest), container_of(manifest)
    assert pod["enableServiceLinks"] is pod["automountServiceAccountToken"] is False
    assert pod["securityContext"]["runAsNonRoot"]
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    assert container["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }
    assert {"name": "tmp", "mountPath": "/tmp"} in container["volumeMounts"]
    variables = variables_of(manifest)
    assert variables["RVGAL_KAFKA_SASL_PASSWORD"] == {"secretKeyRef": SECRET}
    assert variables["RVGAL_KAFKA_FETCH_MAX_BYTES"] == "52428800"
    assert variables["RVGAL_KAFKA_LOG__LEVEL"] == "3"
    known = {option.envvar for option in command.params}
    known |= {"RVGAL_GROUP_ID", "RVGAL_SCHEMA_REGISTRY_AUTH", "RVGAL_SCHEMA_REGISTRY_CA", "OMP_NUM_THREADS", "TZ"}
    assert {name for name in variables if not name.startswith("RVGAL_KAFKA_")} <= known


def test_the_topics_job_needs_nothing_from_the_release_and_is_not_taken_for_a_worker():
    manifests = render(VALUES["full"])
    job = manifests["topics-job"]
    assert job["metadata"]["annotations"]["helm.sh/hook"] == "pre-install,pre-upgrade"
    assert "trial-rvgal" not in json.dumps(pod_of(job))
    for selector in (
        manifests["service"]["spec"]["selector"],
        manifests["disruption-budget"]["spec"]["selector"]["matchLabels"],
    ):
        assert selector.items() <= manifests["deployment"]["spec"]["template"]["metadata"]["labels"].items()
        assert not selector.items() <= job["spec"]["template"]["metadata"]["labels"].items()


def test_model_files_arrive_as_text_and_a_change_replaces_the_pods():
    def pod_metadata(text):
        return render({"models": {"a": text}})["deployment"]["spec"]["template"]["metadata"]

    files = render(VALUES["full"])["models"]["data"]
    given = VALUES["full"]["models"]
    assert {name: text.rstrip() for name, text in files.items()} == {"a.toml": given["a"], "b.toml": "  # indented"}
    assert pod_metadata("one") == pod_metadata("one") != pod_metadata("two")
    assert tomllib.loads(render()["models"]["data"]["six-city.toml"]) == tomllib.loads(SIX_CITY.model.read_text())


def test_a_rebuild_never_runs_old_and_new_workers_together():
    usual, rebuilding = render()["deployment"], render({"worker": {"rebuild": True}})["deployment"]
    assert (variables_of(usual)["RVGAL_REBUILD"], usual["spec"]["strategy"]["type"]) == ("false", "RollingUpdate")
    assert (variables_of(rebuilding)["RVGAL_REBUILD"], rebuilding["spec"]["strategy"]) == ("true", {"type": "Recreate"})


def test_gpu_values_ask_for_a_gpu_and_insist_on_it():
    manifests = render(VALUES["gpu"])
    assert container_of(manifests["deployment"])["resources"]["limits"] == {"memory": "3Gi", "nvidia.com/gpu": 1}
    assert variables_of(manifests["deployment"])["RVGAL_DEVICE"] == "cuda"
    assert "nvidia.com/gpu" not in container_of(manifests["topics-job"])["resources"]["limits"]


def test_keda_follows_the_workers_group_up_to_the_partition_count():
    manifests = render(VALUES["autoscaled"] | {"topics": {"partitions": 4}, "kafka": {"topicPrefix": "ward"}})
    deployment, scaled = manifests["deployment"], manifests["scaled-object"]["spec"]
    assert "replicas" not in deployment["spec"]
    assert scaled["scaleTargetRef"]["name"] == deployment["metadata"]["name"]
    assert (scaled["minReplicaCount"], scaled["maxReplicaCount"]) == (1, 4)
    trigger = scaled["triggers"][0]["metadata"]
    assert trigger["consumerGroup"] == variables_of(deployment)["RVGAL_GROUP_ID"] == "ward.workers"
    assert (trigger["topic"], trigger["lagThreshold"], trigger["tls"]) == ("ward.observations", "50000", "enable")


def test_keda_follows_input_topics_too():
    models = {
        "a": "[input]  # a\n# topic = 'old'\n\nstart = 'end'\ntopic = 'ward.visits'\n[input.columns]\ntopic = 'x'",
        "b": 'input = { topic = "fleet" }',
        "c": "[levels]\ntopic = ['a', 'b']",
        "d.avsc": "{}",
    }
    manifests = render({"models": models, "autoscaling": ON | {"inputTopics": ["fleet", "other"]}})
    topics = [trigger["metadata"]["topic"] for trigger in manifests["scaled-object"]["spec"]["triggers"]]
    assert topics == ["rvgal.observations", "fleet", "other", "ward.visits"]
    assert "d.avsc" in manifests["models"]["data"]


def test_topic_settings_reach_the_job():
    wanted = "min.insync.replicas=2 posteriors:segment.bytes=52428800 posteriors:segment.ms="
    assert variables_of(render(VALUES["full"])["topics-job"])["RVGAL_TOPIC_CONFIG"] == wanted


def test_monitoring_objects_carry_the_shared_files_under_the_releases_job(tmp_path):
    rule = ON | {"disabledAlerts": ["RvgalParameterShifted"]}
    manifests = render({"metrics": {"serviceMonitor": ON, "prometheusRule": rule, "dashboard": ON}})
    assert json.loads(manifests["dashboard"]["data"]["rvgal.json"]) == json.loads(DASHBOARD.read_text())
    monitor = manifests["service-monitor"]["spec"]
    assert monitor["selector"]["matchLabels"].items() <= manifests["service"]["metadata"]["labels"].items()
    assert monitor["endpoints"][0]["relabelings"][0]["replacement"] == "clinic/trial-rvgal"
    assert variables_of(manifests["deployment"])["RVGAL_METRICS_HOST"] == "0.0.0.0"
    shared = yaml.safe_load(ALERTS.read_text().replace('job="rvgal"', 'job="clinic/trial-rvgal"'))["groups"][0]["rules"]
    spec = manifests["prometheus-rule"]["spec"]
    assert spec["groups"][0]["rules"] == [
        each | {"labels": each["labels"] | {"namespace": "clinic"}}
        for each in shared
        if each["alert"] != "RvgalParameterShifted"
    ]
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(spec))
    run([need_tool("promtool"), "check", "rules", tmp_path / "rules.yaml"])


def test_the_chart_names_the_packages_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert container_of(render()["deployment"])["image"] == f"rvgal:{version}"
