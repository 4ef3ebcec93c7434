"""promtool's unit tests of the alerts. A series is written as promtool's `start+stepxcount`, a sample a minute."""

import re

import pytest
import yaml

from tests.deploy.chart import ALERTS, ROOT, run
from tests.support import need_tool

RULES = {rule["alert"]: rule for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]}


def series(name, values, instance="a", **labels):
    pairs = ",".join(f'{label}="{value}"' for label, value in {"job": "rvgal", "instance": instance, **labels}.items())
    return {"series": f"{name if name == 'up' else 'rvgal_' + name}{{{pairs}}}", "values": values}


def lag(values, instance="a"):
    return series("lag_records", values, instance, partition=0)


def parameter(mean, sd, instance="a"):
    labels = {"instance": instance, "model": "m", "parameter": "age"}
    return [series("parameter_mean", mean, **labels), series("parameter_sd", sd, **labels)]


def handed_over(later_mean):
    return parameter("0x60 stale", "1x60 stale") + parameter(f"_x61 {later_mean}x30", "_x61 1x30", "b")


def question(probability, settled="1x10", groups="50x10"):
    others = [series("settled", settled, model="m"), series("groups", groups, model="m")]
    return [series("question_probability", probability, model="m", question="benefit"), *others]


PLACE = {"topic": "t", "partition": "0"}

# For each alert: the minute at which it is judged, its labels, input that fires it, and inputs that do not.
CASES = {
    "RvgalDown": (10, {}, [series("up", "1 0x10")], {"one is left": [series("up", "0x10"), series("up", "1x10", "b")]}),
    "RvgalNotReady": (
        20,
        {"instance": "a"},
        [series("up", "1x20"), series("ready", "0x20")],
        {"a restore ends": [series("up", "1x20"), series("ready", "0x10 1x10")]},
    ),
    "RvgalPartitionsUnread": (
        30,
        {"partition": "0"},
        [lag("0x5 stale")],
        {"handed over": [lag("0x5 stale"), lag("_x10 0x20", "b"), series("lag_records", "0x30", "b", partition=1)]},
    ),
    "RvgalStalled": (
        15,
        {"instance": "a"},
        [lag("7x15"), series("commits_total", "3x15"), series("commits_total", "0+9x15", "b")],
        {
            "idle": [lag("0x15"), series("commits_total", "3x15")],
            "busy": [lag("7x15"), series("commits_total", "0+1x15")],
        },
    ),
    "RvgalKafkaUnreachable": (
        10,
        PLACE,
        [series("unreachable_seconds", "1x3 60+60x7", **PLACE)],
        {
            "a broker restarts": [series("unreachable_seconds", "1x7 60 120 1", **PLACE)],
            "taken over": [
                series("unreachable_seconds", "0+60x10", **PLACE),
                series("unreachable_seconds", "1x10", "b", **PLACE),
            ],
        },
    ),
    "RvgalPartitionStalled": (
        10,
        PLACE,
        [series("stalled_seconds", "0+60x10", **PLACE), series("stalled_seconds", "0x10", topic="t", partition=1)],
        {"a slow batch": [series("stalled_seconds", "0x7 60 120 0", **PLACE)]},
    ),
    "RvgalPartitionBlocked": (
        10,
        PLACE,
        [series("blocked_seconds", "0+60x10", **PLACE)],
        {"a transaction times out": [series("blocked_seconds", "0x8 60 0", **PLACE)]},
    ),
    "RvgalInputLagGrowing": (
        30,
        {"model": "m"},
        [series("input_lag_records", "0+20000x30", model="m", **PLACE)],
        {"catching up": [series("input_lag_records", "900000-1000x30", model="m", **PLACE)]},
    ),
    "RvgalLagGrowing": (
        30,
        {},
        [lag("0+2000x30")],
        {"catching up": [lag("90000-1000x30")], "small": [lag("0+10x30")], "brief": [lag("0x25 20000+9000x4")]},
    ),
    "RvgalRejections": (
        30,
        {"reason": "malformed"},
        [series("rejected_records_total", "0x25 1x5", reason="malformed")],
        {
            "long ago": [series("rejected_records_total", "0 4x30", reason="malformed")],
            "a restart": [series("rejected_records_total", "4x25 0x5", reason="malformed")],
        },
    ),
    "RvgalUnsettled": (
        40,
        {"model": "m", "by": "x"},
        [series("settled", "0x20 stale", model="m", by="x"), series("settled", "_x21 0x20", "b", model="m", by="x")],
        {"settles now and then": [series("settled", "0x20 1 0x20", model="m")]},
    ),
    "RvgalParameterShifted": (
        80,
        {"model": "m", "parameter": "age"},
        handed_over(-5),
        {
            "within its uncertainty": handed_over(4),
            "learning from a vague start": parameter("0x60 5x30", "3x60 0.1x30"),
            "a blip": parameter("0x75 9x5", "1x90"),
        },
    ),
    "RvgalQuestion": (
        10,
        {"model": "m", "question": "benefit"},
        question("0.5x7 0.995x2", settled="1x8 0 0"),
        {
            "below": question("0.98x10"),
            "unsettled": question("1x10", settled="0x10"),
            "few groups": question("1x10", groups="5x10"),
            "long ago": question("1 0.5x9"),
        },
    ),
    "RvgalSeriesCapped": (
        20,
        {},
        [series("omitted_posteriors", "2x20")],
        {"room": [series("omitted_posteriors", "0x20")]},
    ),
}


@pytest.mark.parametrize("alert", RULES)
def test_fires_when_it_should_and_only_then(alert, tmp_path):
    minute, labels, firing, quiet = CASES[alert]
    rule = RULES[alert]
    # absent() of a comparison has no labels.
    labels = labels | rule["labels"] | ({} if alert == "RvgalDown" else {"job": "rvgal"})
    annotations = {
        name: re.sub(r"\{\{ \$labels\.(\w+) }}", lambda found: labels[found[1]], text)
        for name, text in rule["annotations"].items()
    }

    def case(name, inputs, expected):
        check = {"eval_time": f"{minute}m", "alertname": alert, "exp_alerts": expected}
        return {"name": name, "interval": "1m", "input_series": inputs, "alert_rule_test": [check]}

    tests = [case("fires", firing, [{"exp_labels": labels, "exp_annotations": annotations}])]
    tests += [case(name, inputs, []) for name, inputs in quiet.items()]
    (tmp_path / "test.yaml").write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": tests}))
    assert "SUCCESS" in run([need_tool("promtool"), "test", "rules", tmp_path / "test.yaml"]).stdout


def test_each_alert_has_a_runbook_entry():
    assert "SUCCESS" in run([need_tool("promtool"), "check", "rules", ALERTS]).stdout
    page = (ROOT / "docs" / "monitoring.md").read_text()
    for alert, rule in RULES.items():
        assert f"### {alert}\n" in page
        assert rule["annotations"]["runbook"] == f"docs/monitoring.md#{alert.lower()}"
