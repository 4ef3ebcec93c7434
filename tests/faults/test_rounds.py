"""Short rounds of the harness. `python -m tests.faults` runs a long one."""

import re
import signal

import pytest
from confluent_kafka.admin import AdminClient

from rvgal.broker import LocalBroker, LocalCluster, free_port
from rvgal_schemas.kafka.client import KafkaSettings
from tests.deploy.chart import fetch
from tests.faults.harness import KILLS, OTHERS, Broken, Round, plan, run
from tests.faults.traps import RESTORING
from tests.support import need_local_broker, wait_until


def gauges(port, name):
    return list(map(float, re.findall(rf"^rvgal_{name}{{.*}} (.+)", fetch(port, "/metrics"), re.MULTILINE)))


def test_a_plan_is_seeded_and_holds_every_fault():
    faults = plan(200, seed=1)
    assert faults == plan(200, seed=1) != plan(200, seed=2)
    assert sum(action in ("kill", "pause") for action, _ in faults) == 200
    assert len(set(faults)) == 18


def test_a_kill_at_every_step(kafka, tmp_path):
    assert run(kafka, tmp_path, KILLS)["faults"] == {"kill": 7}


def test_pauses_timeouts_and_departures(kafka, tmp_path):
    pauses = [("pause", step) for step in ("computed", "written", "offsets sent", RESTORING)]
    assert run(kafka, tmp_path, pauses + OTHERS, seed=2)["rollbacks"] > 0


@pytest.mark.parametrize(
    ("sabotage", "fault", "finding"),
    [
        ("transaction", ("kill", "half written"), r"checkpoint counts|different moments|are repeated"),
        ("rollback", ("stall", "written"), r"checkpoint counts|different moments|[1-9]\d* are lost"),
    ],
)
def test_the_harness_fails_without_a_safeguard(kafka, tmp_path, sabotage, fault, finding):
    with pytest.raises(Broken, match=finding):
        run(kafka, tmp_path, [fault], workers=1, sabotage=sabotage)


@pytest.mark.kafka
@pytest.mark.timeout(600)
def test_the_broker_restarts(tmp_path_factory):
    """A round is void if the broker says that it skipped a transaction's markers: see docs/guarantees.md."""
    need_local_broker()
    assert any(outlives_a_restart(tmp_path_factory.mktemp("round")) for _ in range(8)), "Every round was void."


def outlives_a_restart(folder):
    """Fails if the workers do not. False only if the round is void, which is known before they are judged."""
    with LocalBroker() as broker, Round(KafkaSettings(broker.bootstrap_servers), folder, workers=2) as round_:
        impatient = round_.start_outsider("--metrics-port", port := free_port(), grace_seconds=1)
        wait_until(lambda: impatient.log("restored"), "a third worker runs")
        wait_until(lambda: gauges(port, "lag_records"), "it reports its lag")
        broker.stop()
        is_void = "Couldn't find leader endpoint for partitions" in broker.log_file.read_text()
        wait_until(lambda: min(gauges(port, "unreachable_seconds")) > 4, "it has outlived its session, and says so")
        assert gauges(port, "lag_records")
        impatient.signal(signal.SIGTERM)
        assert impatient.wait() in (0, 1)
        assert impatient.log("stopped") or "Could not stop in time" in impatient.log("failed")[0]["cause"]
        broker.start()
        round_.load.end()
        if not is_void:
            round_.verify()
            assert all(worker.log_file.read_text().count("Connection refused") < 100 for worker in round_.started)
        broker.kill()
        return not is_void


@pytest.mark.kafka
def test_three_nodes_lose_the_leader_of_the_checkpoints(tmp_path):
    need_local_broker()
    with LocalCluster() as cluster:
        kafka = KafkaSettings(cluster.bootstrap_servers)
        with Round(kafka, tmp_path, workers=2, timeout_ms=6000) as round_:
            topic = kafka.topics.posteriors
            leader = AdminClient(kafka.admin_config()).list_topics(topic, 60).topics[topic].partitions[0].leader
            cluster.brokers[leader].kill()
            round_.await_progress()
            round_.verify()
