"""Running rvgal and other programs from tests."""

import os
import shutil
import subprocess
import sys
import sysconfig
import time

import pytest

from rvgal.broker import unavailable_reason

RVGAL = (sys.executable, "-m", "rvgal")


def skip_or_fail(reason):
    """CI must run everything; elsewhere a missing tool only skips."""
    if os.environ.get("CI", "").lower() not in ("", "0", "false"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def need_tool(name):
    """The path of a program, from beside this Python or from the PATH."""
    path = shutil.which(name, path=os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()]))
    return path or skip_or_fail(f"{name} is not installed.")


def need_local_broker():
    """For tests that start a broker of their own."""
    if reason := unavailable_reason():
        skip_or_fail(reason)


def environment(kafka=None):
    """This process's environment, with the variables that lead rvgal to `kafka`."""
    if kafka is None:
        return dict(os.environ)
    variables = {
        "RVGAL_BOOTSTRAP_SERVERS": kafka.bootstrap_servers,
        "RVGAL_TOPIC_PREFIX": kafka.topic_prefix,
        "RVGAL_GROUP_ID": kafka.group_id,
        "RVGAL_SCHEMA_REGISTRY_URL": kafka.registry_url,
        "RVGAL_SCHEMA_REGISTRY_AUTH": kafka.registry_auth,
        "RVGAL_SCHEMA_REGISTRY_CA": kafka.registry_ca,
    }
    for name, value in kafka.properties.items():
        variables["RVGAL_KAFKA_" + name.upper().replace("_", "__").replace(".", "_")] = value
    return {**os.environ, **{name: str(value) for name, value in variables.items() if value is not None}}


def run_rvgal(*args, kafka=None, input=None, check=True, env=None, cwd=None, timeout=240):
    """Run the command line in a process of its own. `input` is text or bytes; the output is always text."""
    result = subprocess.run(
        [*RVGAL, *map(str, args)],
        input=input.encode() if isinstance(input, str) else input or b"",
        env={**environment(kafka), **(env or {})},
        cwd=cwd,
        capture_output=True,
        timeout=timeout,
    )
    result.stdout, result.stderr = result.stdout.decode(), result.stderr.decode()
    if check:
        assert result.returncode == 0, f"rvgal {args} exited with {result.returncode}:\n{result.stderr}"
    return result


def wait_until(condition, what, timeout=60):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting until {what}."
        time.sleep(0.1)
    return value
