"""The trial tutorial's own commands, on real Kafka and real Prometheus."""

import re
import shlex
import sys
from contextlib import ExitStack

import pytest
import yaml

from rvgal.broker import free_port
from tests.deploy.chart import ROOT, render, run, running
from tests.deploy.test_monitoring import BOARD, Prometheus, interpolate
from tests.support import environment, wait_until
from tests.support.studies import invoke, strict_json

PAGE = (ROOT / "docs" / "tutorial-trial.md").read_text(encoding="utf-8")
FIRING = 'count(ALERTS{alertname="RvgalQuestion", alertstate="firing", question="benefit"})'


def arguments(start):
    """Those of the tutorial's command that starts like this."""
    (line,) = re.findall(rf"^rvgal ({start}.*)$", PAGE.replace("\\\n", ""), re.MULTILINE)
    return shlex.split(line.partition(" > ")[0])


def written(name):
    return re.search(rf"cat >+ {name} <<'END'\n(.*?)^END", PAGE, re.DOTALL | re.MULTILINE)[1]


def test_the_probability_rises_and_the_alert_fires(kafka, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "helm").symlink_to(ROOT / "helm")
    run([sys.executable, ROOT / "examples" / "trial_data.py"])
    (tmp_path / "trial.toml").write_text(invoke(*arguments("init")).stdout + written("trial.toml"))
    (early,) = strict_json(invoke(*arguments("fit"), "--json").stdout)["questions"]
    difference = strict_json(invoke(*arguments("means"), "--json").stdout)["contrasts"][0]
    assert difference["mean"] == pytest.approx(early["mean"], abs=0.05) and 0.5 < early["probability"] < 0.9

    invoke(*arguments("topics"), kafka=kafka)
    port = str(free_port())
    prometheus = Prometheus(tmp_path, [])
    (tmp_path / "prometheus.yml").write_text(written("prometheus.yml").replace("9464", port))
    worker = [sys.executable, "-m", "rvgal", *(each.replace("9464", port) for each in arguments("worker"))]
    with ExitStack() as stack:
        stack.enter_context(running(worker, environment(kafka)))
        stack.enter_context(running(prometheus.command))
        invoke(*arguments("produce early"), kafka=kafka)
        prometheus.await_value("rvgal_groups * rvgal_settled", 24)
        assert prometheus.values("rvgal_question_probability") == [pytest.approx(early["probability"], abs=0.02)]
        assert "benefit" in invoke(*arguments("show"), kafka=kafka).stdout
        assert prometheus.values(FIRING) == []

        invoke(*arguments("produce later"), kafka=kafka)
        prometheus.await_value(FIRING, 1)
        prometheus.await_value("rvgal_groups * rvgal_settled", 200)
        assert prometheus.values("rvgal_question_probability")[0] > 0.999
        assert prometheus.values("rvgal_question_lower")[0] < -3 < prometheus.values("rvgal_question_upper")[0]
        queries = [target["expr"] for panel in BOARD["panels"] for target in panel.get("targets", ())]
        asked = [interpolate(query).replace("six-city", "trial") for query in queries if "rvgal_question" in query]
        assert asked
        wait_until(lambda: all(len(prometheus.values(query)) == 1 for query in asked), "every panel has its line")
        invoke(*arguments("report"), kafka=kafka)
    assert "<b>Probability</b>" in (tmp_path / "trial.html").read_text(encoding="utf-8")


def test_the_chart_sets_the_alerts_threshold():
    questions = {"threshold": 0.975, "minGroups": 100, "names": r"benefit|harm\.\w+"}
    manifest = render({"metrics": {"prometheusRule": {"enabled": True, "questions": questions}}})["prometheus-rule"]
    (rule,) = (each for each in manifest["spec"]["groups"][0]["rules"] if each["alert"] == "RvgalQuestion")
    assert all(part in rule["expr"] for part in ("> 0.975\n", ">= 100\n", r'question=~"benefit|harm\\.\\w+"')), (
        yaml.dump(rule)
    )
