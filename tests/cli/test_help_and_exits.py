import os
import signal
import subprocess

import pytest

from rvgal.cli import COMMANDS
from tests.support import RVGAL, run_rvgal
from tests.support.cases import SLEEPSTUDY
from tests.support.studies import invoke, study


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_listed_and_has_help(name):
    assert f"\n  {name} " in invoke("-h").stdout
    assert "-h, --help" in invoke(name, "--help").stdout


@pytest.mark.parametrize(
    ("line", "option"),
    [
        ("fit data.csv --model a.toml --json --model=b.toml", "--model"),
        ("produce data.csv --model a.toml --model b.toml", "--model"),
        ("topics create --partitions 1 --partitions 2", "--partitions"),
    ],
)
def test_a_repeated_option_is_refused(line, option):
    result = subprocess.run([*RVGAL, *line.split()], capture_output=True, text=True)
    assert result.returncode == 2
    assert f"{option} is given more than once" in result.stderr


def test_a_worker_reads_every_model_that_it_is_given(tmp_path):
    copy = tmp_path / "a copy.toml"
    copy.write_text(SLEEPSTUDY.model.read_text())
    command = [*RVGAL, "worker", "--log-format", "console"]
    by_flags = subprocess.run([*command, "--model", SLEEPSTUDY.model, "--model", copy], capture_output=True)
    listed = os.environ | {"RVGAL_MODEL": f"{SLEEPSTUDY.model}{os.pathsep}{copy}"}
    for result in (by_flags, subprocess.run(command, env=listed, capture_output=True)):
        assert b"a copy.toml both define the model 'sleepstudy'" in result.stderr


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    command = [*RVGAL, "fit", SLEEPSTUDY.data, "--model", SLEEPSTUDY.model]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (1, b"")


def test_a_table_is_printed_in_an_encoding_that_lacks_its_characters(tmp_path):
    """As when the output is redirected on Windows."""
    study().rename(columns={"x": "доза"}).to_csv(data := tmp_path / "a.csv", index=False)
    fit = ("fit", data, "--formula", "y ~ доза + (1 | g)", "--family", "gaussian")
    printed = run_rvgal(*fit, env={"PYTHONIOENCODING": "cp1252"}).stdout
    assert "\n-----" in printed and "доза".encode("unicode_escape").decode() in printed


def test_ctrl_c_ends_with_no_traceback():
    command = [*RVGAL, "fit", "-", "--model", SLEEPSTUDY.model]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(b"reaction,days,subject\n" + b"250,1,a\n" * 50_000)  # returns once the command is reading
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=60)[1].strip(), process.returncode) == (b"Aborted!", 1)
