import json
from pathlib import Path

import yaml

from rvgal import read_posterior
from rvgal.broker import free_port
from tests.deploy.chart import ROOT, SCRIPTS, run
from tests.support import environment, need_tool, run_rvgal
from tests.support.cases import SIX_CITY

SERVICES = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]


def mounts(name):
    """The checkout's files, by their place in the container."""
    pairs = (volume.split(":") for volume in SERVICES[name].get("volumes", ()) if volume.startswith("./"))
    return {inside: ROOT / outside for outside, inside, *_ in pairs}


def mounted(name, path):
    return yaml.safe_load(mounts(name)[path].read_text())


def command(name):
    program, *arguments = [*SERVICES[name].get("entrypoint", ["rvgal"]), *SERVICES[name]["command"]]
    return [SCRIPTS / program, *(mounts(name).get(argument, argument) for argument in arguments)]


def test_services_find_their_files_and_each_other():
    listeners = SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].split(",")
    for name, service in SERVICES.items():
        assert all(path.exists() for path in mounts(name).values())
        assert service.get("depends_on", {}).keys() <= SERVICES.keys()
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        if "build" in service:
            assert f"INTERNAL://{service['environment']['RVGAL_BOOTSTRAP_SERVERS']}" in listeners

    config = mounted("prometheus", "/etc/prometheus/prometheus.yml")
    assert {f"/etc/prometheus/{name}" for name in config["rule_files"]} <= mounts("prometheus").keys()
    (discovery,) = config["scrape_configs"][0]["dns_sd_configs"]
    worker = SERVICES[discovery["names"][0]]
    assert worker["command"][-2:] == ["--metrics-port", str(discovery["port"])]
    assert f":{discovery['port']}/readyz" in worker["healthcheck"]["test"][-1]
    run([need_tool("promtool"), "check", "config", "--syntax-only", ROOT / "deploy" / "prometheus.yml"])

    (source,) = mounted("grafana", "/etc/grafana/provisioning/datasources/rvgal.yaml")["datasources"]
    assert source["url"] == "http://prometheus:9090"
    (provider,) = mounted("grafana", "/etc/grafana/provisioning/dashboards/rvgal.yaml")["providers"]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert Path(home).parent == Path(provider["options"]["path"])
    assert json.loads(mounts("grafana")[home].read_text())["uid"] == "rvgal"


def test_its_commands_reach_the_right_posterior_even_if_the_producer_runs_twice(kafka):
    variables = environment(kafka)
    run(command("topics"), variables)
    for _ in range(2):
        assert "2,148 rows" in run([*command("producer"), "--pause", "0"], variables).stdout
    run([*command("worker")[:-1], str(free_port()), "--exit-when-idle"], variables)  # in place of its port
    assert read_posterior("six-city", kafka=kafka).settled
    SIX_CITY.assert_matches(json.loads(run_rvgal("show", "six-city", "--json", kafka=kafka).stdout))
