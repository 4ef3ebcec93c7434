"""Real Prometheus, scraping two workers that were started from the rendered chart."""

import json
import math
import re
import time
from contextlib import ExitStack
from urllib.parse import urlencode

import confluent_kafka
import pytest
import yaml

from rvgal import read_posterior
from rvgal.broker import free_port
from tests.deploy.chart import ALERTS, DASHBOARD, ROOT, container_of, fetch, localise, render, run, running
from tests.support import need_tool, run_rvgal, wait_until
from tests.support.cases import SIX_CITY

BOARD = json.loads(DASHBOARD.read_text())
PARAMETERS = ["Intercept", "age", "sd(Intercept|child)", "smoke"]
PATIENCE = 120


class Prometheus:
    """Compose's configuration, with fixed targets in place of DNS."""

    def __init__(self, folder, targets):
        config = yaml.safe_load((ROOT / "deploy" / "prometheus.yml").read_text())
        (job,) = config["scrape_configs"]
        del job["dns_sd_configs"]
        job["static_configs"] = [{"targets": [f"127.0.0.1:{port}" for port in targets]}]
        config |= {"global": {"scrape_interval": "1s", "evaluation_interval": "1s"}, "rule_files": [str(ALERTS)]}
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        self.port = free_port()
        self.command = [
            need_tool("prometheus"),
            f"--config.file={folder / 'prometheus.yml'}",
            f"--storage.tsdb.path={folder / 'tsdb'}",
            f"--web.listen-address=127.0.0.1:{self.port}",
            "--log.level=warn",
        ]

    def ask(self, path, **arguments):
        body = fetch(self.port, f"/api/v1/{path}?{urlencode(arguments)}")
        return json.loads(body)["data"] if body else {}

    def values(self, query):
        return [float(each["value"][1]) for each in self.ask("query", query=query).get("result", [])]

    def await_value(self, query, value):
        wait_until(lambda: self.values(query) == [value], f"{query} is {value}", PATIENCE)


def interpolate(query, parameter=""):
    """As Grafana does. It escapes the value of a variable that allows several, for a regular expression."""
    escaped = re.escape(parameter).replace("\\", "\\\\")
    chosen = {"job": "rvgal", "model": "six-city", "by": "", "parameter": escaped, "__rate_interval": "10m"}
    return re.sub(r"\$(\w+)", lambda found: chosen[found[1]], query)


def test_two_workers_from_the_chart_fill_the_dashboard(kafka, tmp_path):
    manifests = render({"kafka": {"bootstrapServers": kafka.bootstrap_servers, "topicPrefix": kafka.topic_prefix}})
    run(*localise(manifests, "topics-job", tmp_path / "job"))
    with ExitStack() as stack:
        workers = {}
        for name in "ab":
            command, variables = localise(manifests, "deployment", tmp_path / name)
            workers[int(variables["RVGAL_METRICS_PORT"])] = stack.enter_context(running(command, variables))
        prometheus = Prometheus(tmp_path, workers)
        stack.enter_context(running(prometheus.command))
        prometheus.await_value("count(count by (instance) (rvgal_lag_records))", 2)
        prometheus.await_value("count(rvgal_lag_records)", 6)
        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            path = container_of(manifests["deployment"])[probe]["httpGet"]["path"]
            wait_until(lambda path=path: all(fetch(port, path) for port in workers), f"{path} answers")

        started = time.time()
        send_data_and_one_bad_record(kafka)
        prometheus.await_value("rvgal_observations * rvgal_settled", 2148)
        prometheus.await_value("count(rvgal_rows_total > 0)", 2)
        prometheus.await_value('count(ALERTS{alertname="RvgalRejections", alertstate="firing"})', 1)
        check_exposition(workers)
        check_selectors(prometheus)
        check_every_panel_has_data(prometheus)

        (home,) = prometheus.ask("query", query="rvgal_observations")["result"]
        publisher = workers[int(home["metric"]["instance"].rpartition(":")[2])]
        publisher.terminate()
        assert publisher.wait(PATIENCE) == 0
        prometheus.await_value(f'rvgal_settled{{instance!="{home["metric"]["instance"]}"}}', 1)
        check_one_line_for_each_parameter(prometheus, started, read_posterior("six-city", kafka=kafka))
    SIX_CITY.assert_matches(json.loads(run_rvgal("show", "six-city", "--json", kafka=kafka).stdout))


def send_data_and_one_bad_record(kafka):
    run_rvgal("produce", SIX_CITY.data, "--model", SIX_CITY.model, kafka=kafka)
    producer = confluent_kafka.Producer(kafka.producer_config())
    producer.produce(kafka.topics.observations, b"not Avro")
    assert producer.flush(PATIENCE) == 0


def check_exposition(ports):
    """promtool passes the metrics; the manual lists them all; the alerts use no others."""
    names = set()
    for port in ports:
        text = fetch(port, "/metrics")
        run([need_tool("promtool"), "check", "metrics"], input=text)
        names |= set(re.findall(r"^# TYPE (\w+)", text, re.MULTILINE))
    documented = set(re.findall(r"`(rvgal_\w+)`", (ROOT / "docs" / "monitoring.md").read_text()))
    assert {name for name in names if not name.startswith("rvgal_process_")} == documented
    assert set(re.findall(r"rvgal_\w+", ALERTS.read_text())) <= names


def check_selectors(prometheus):
    offered = {}
    for variable in BOARD["templating"]["list"]:
        if variable["type"] == "query":
            selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
            offered[variable["name"]] = prometheus.ask(f"label/{label}/values", **{"match[]": interpolate(selector)})
    assert offered == {"job": ["rvgal"], "model": ["six-city"], "by": [], "parameter": PARAMETERS}


def check_every_panel_has_data(prometheus):
    for query in (target["expr"] for panel in BOARD["panels"] for target in panel.get("targets", ())):
        if "rvgal_question" in query:  # this model has none; test_questions.py asks these queries
            continue

        def has_data(query=query):
            values = prometheus.values(interpolate(query, "age"))
            return values and all(map(math.isfinite, values))

        wait_until(has_data, f"{query} returns numbers")


def check_one_line_for_each_parameter(prometheus, started, summary):
    assert prometheus.values("count(count_over_time(rvgal_parameter_mean[10m]))") == [2 * len(PARAMETERS)]
    (panel,) = (panel for panel in BOARD["panels"] if panel.get("repeat") == "parameter")
    for parameter in summary.parameters:
        last = {}
        for target in panel["targets"]:
            query = interpolate(target["expr"], parameter.name)
            (line,) = prometheus.ask("query_range", query=query, start=started, end=time.time() + 1, step=0.5)["result"]
            last[target["legendFormat"]] = float(line["values"][-1][1])
        assert last["2.5%"] < last["mean"] < last["97.5%"]
        assert last["mean"] == pytest.approx(parameter.mean, abs=0.05 * parameter.sd)
