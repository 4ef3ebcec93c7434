"""Reading running models from real Kafka, by the commands and from Python."""

import signal
import subprocess
import sys

import pytest

import rvgal
from rvgal_schemas.kafka.topics import create_topics
from tests.support import RVGAL, environment
from tests.support.cases import gap
from tests.support.studies import invoke, new_model, publish, strict_json, study

DATA = study()


def test_one_posterior_by_every_route(kafka, tmp_path):
    invoke("topics", "create", "--partitions", 3, kafka=kafka)
    assert "No posteriors yet" in invoke("show", kafka=kafka).stdout
    model = new_model("y ~ x + (1 | g/part) + (1 | item)", refine=False)  # a prior is Gaussian
    publish(kafka, model, DATA)
    shown = strict_json(invoke("show", "study", "--json", kafka=kafka).stdout)
    assert shown == rvgal.read_posterior("study", kafka=kafka).to_dict()
    assert shown["settled"] and gap(shown, model.update(DATA).summary().to_dict()) < 0.05
    assert "30 groups, 180 observations, settled" in invoke("show", "study", kafka=kafka).stdout
    assert "Did you mean 'study'" in invoke("show", "stdy", kafka=kafka, code=1).stderr
    (tmp_path / "next.toml").write_text(invoke("show", "study", "--as-prior", kafka=kafka).stdout)
    assert gap(rvgal.Model(tmp_path / "next.toml").summary().to_dict(), shown) < 0.01
    invoke("report", "study", "-o", tmp_path / "live.html", kafka=kafka)
    assert "Intercept, by g:part" in (tmp_path / "live.html").read_text(encoding="utf-8")

    rvgal.Model.from_kafka("study", kafka=kafka).forget("g4").save(tmp_path / "copy.rvgal")
    copy = rvgal.Model.load(tmp_path / "copy.rvgal")
    model.forget("g4")
    found, wanted = (each.update(study(32, 1, seed=1)).summary().to_dict() for each in (copy, model))
    assert found["digest"] == wanted["digest"] and gap(found, wanted) < 0.05
    assert rvgal.read_posterior("study", kafka=kafka).observations == 180


def test_many_posteriors(kafka):
    create_topics(kafka)
    publish(kafka, new_model(by="site"), DATA)
    listed = strict_json(invoke("show", "study", "--json", kafka=kafka).stdout)["posteriors"]
    assert [each["by"] for each in listed] == ["1", "2"]
    assert strict_json(invoke("show", "study", "--by", 2, "--json", kafka=kafka).stdout) == listed[1]
    assert rvgal.read_posterior("study", by=2, kafka=kafka).to_dict() == listed[1]
    assert invoke("show", kafka=kafka).stdout.count("settled") == 2
    assert "Choose one with --by" in invoke("show", "study", "--as-prior", kafka=kafka, code=1).stderr
    assert len(strict_json(invoke("effects", "study", "--by", 1, "--json", kafka=kafka).stdout)) == 15
    with pytest.raises(rvgal.RvgalError, match="each of: '1', '2'"):
        rvgal.read_posterior("study", kafka=kafka)


def test_watch_waits_then_follows_until_ctrl_c(kafka):
    create_topics(kafka)
    command = [*RVGAL, "show", "study", "--watch", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment(kafka), **pipes) as watcher:
        try:
            assert watcher.stderr.readline().startswith("Waiting.")
            for end in (90, 180):
                publish(kafka, new_model(), DATA[end - 90 : end])
                assert any(strict_json(line)["observations"] == end for line in watcher.stdout)
            watcher.send_signal(signal.SIGINT)
            assert (watcher.wait(30), watcher.stderr.read()) == (0, "")
        finally:
            watcher.kill()


def test_producing_and_showing_load_no_torch(kafka, tmp_path):
    create_topics(kafka)
    publish(kafka, new_model(), DATA)
    (tmp_path / "study.toml").write_text(new_model().to_toml())
    DATA.to_csv(tmp_path / "study.csv", index=False)
    script = """
import sys, rvgal
from rvgal.cli import COMMANDS, main
lines = ["--help", *(f"{name} --help" for name in COMMANDS), "show study", "produce study.csv --model study.toml"]
for line in lines:
    main(line.split(), standalone_mode=False)
with rvgal.Producer("study.toml") as producer:
    producer.send({"g": "g0", "x": 0, "y": 1})
summary = rvgal.read_posterior("study")
print(summary, summary.sample(), summary.as_prior())
print("torch" in sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], env=environment(kafka), cwd=tmp_path, capture_output=True)
    assert result.stdout.split()[-1:] == [b"False"], result.stderr
