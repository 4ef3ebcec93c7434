import json
import sys
from itertools import chain

import pytest
from packaging.requirements import Requirement

from tests.deploy.chart import ROOT, run
from tests.deploy.installs import PROJECT, lend
from tests.support import environment, need_local_broker, need_tool
from tests.support.cases import SIX_CITY


def demo_from(source, folder, variables):
    """Install with pip, run the demo outside the checkout, check its answer, and return what it said."""
    venv = folder / "venv"
    run([sys.executable, "-m", "venv", "--without-pip", venv])
    lend(venv, PROJECT["dependencies"])
    run([sys.executable, "-m", "pip", "--python", venv / "bin" / "python", "install", source], cwd=folder)
    place = run([venv / "bin" / "python", "-c", "import rvgal; print(rvgal.__file__)"], cwd=folder).stdout
    assert place.startswith(str(venv))
    demo = run([venv / "bin" / "rvgal", "demo", "--json"], environment() | variables, folder)
    SIX_CITY.assert_matches(json.loads(demo.stdout))
    assert "six-city" in (folder / "rvgal-report.html").read_text()
    return demo.stderr


@pytest.mark.kafka
def test_a_wheel_runs_the_demo_on_real_kafka(tmp_path):
    need_local_broker()
    run(
        [need_tool("uv"), "build", "--python", sys.executable, "--out-dir", tmp_path / "dist", ROOT]
    )  # by way of an sdist
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    assert "Starting Apache Kafka" in demo_from(wheel, tmp_path, {})


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="This is not a git checkout.")
def test_an_install_from_git_runs_the_demo_without_java(tmp_path):
    need_tool("git")
    said = demo_from(f"git+{ROOT.as_uri()}", tmp_path, {"PATH": str(tmp_path / "venv" / "bin")})
    assert "in-process cluster" in said


def test_constraints_pin_what_make_installs():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = {pin.name: pin for pin in (Requirement(line) for line in lines if line and not line.startswith("#"))}
    extras = (texts for name, texts in PROJECT["optional-dependencies"].items() if name != "benchmarks")
    wanted = [each for each in map(Requirement, chain(PROJECT["dependencies"], *extras)) if each.name != "rvgal"]
    assert pins.keys() == {each.name for each in wanted}
    for each in wanted:
        (pin,) = pins[each.name].specifier
        assert pin.version in each.specifier, each
