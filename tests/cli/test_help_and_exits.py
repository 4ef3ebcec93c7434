import os
import signal
import subprocess

import pytest

from rvgal.cli import COMMANDS
from tests.support import RVGAL
from tests.support.cases import SLEEPSTUDY
from tests.support.studies import invoke


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_listed_and_has_help(name):
    assert f"\n  {name} " in invoke("--help").stdout
    assert "Options:" in invoke(name, "--help").stdout


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    command = [*RVGAL, "fit", SLEEPSTUDY.data, "--model", SLEEPSTUDY.model]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (1, b"")


def test_ctrl_c_ends_with_no_traceback():
    command = [*RVGAL, "fit", "-", "--model", SLEEPSTUDY.model]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(b"reaction,days,subject\n" + b"250,1,a\n" * 50_000)  # returns once the command is reading
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=60)[1].strip(), process.returncode) == (b"Aborted!", 1)
