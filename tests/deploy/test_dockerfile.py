import json
import os
import re
import shlex
import shutil

from tests.deploy.chart import ROOT, SCRIPTS, pod_of, render, run
from tests.deploy.installs import lend
from tests.support import environment, need_tool
from tests.support.cases import SIX_CITY


def stages():
    """Each stage's (instruction, argument) pairs."""
    text = re.sub(r"^#.*\n|\\\n", "", (ROOT / "Dockerfile").read_text(), flags=re.MULTILINE)
    parts = re.split(r"^(?=FROM )", text, flags=re.MULTILINE)[1:]
    return [[tuple(line.split(maxsplit=1)) for line in part.splitlines() if line] for part in parts]


def copy(source, folder):
    if source.is_dir():
        shutil.copytree(source, folder / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    else:
        shutil.copy(source, folder)


def test_hadolint_finds_nothing():
    assert run([need_tool("hadolint"), ROOT / "Dockerfile"]).stdout == ""


def test_the_image_runs_as_the_charts_user_on_the_python_that_built_it():
    build, final = map(dict, stages())
    context = pod_of(render()["deployment"])["securityContext"]
    assert final["USER"] == f"{context['runAsUser']}:{context['runAsGroup']}"
    assert build["FROM"] == f"{final['FROM']} AS build"


def test_the_install_steps_give_a_working_rvgal(tmp_path):
    build, final = stages()
    _, installed, copied_to = dict(final)["COPY"].split()
    assert installed == copied_to  # scripts name their interpreter by its full path
    venv, source, excluded = tmp_path / "venv", tmp_path / "src", tmp_path / "excluded.txt"
    source.mkdir()
    excluded.write_text("torch\n")
    context = [line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line.startswith("!")]
    # This environment's Python and uv stand in for the base image's, and its torch is lent afterwards.
    cheaply = {
        "PATH": os.pathsep.join([str(SCRIPTS), *os.get_exec_path()]),
        "TORCH_BACKEND": "cuda",
        "PIP_DRY_RUN": "1",
        "UV_EXCLUDE": str(excluded),
        "UV_NO_CACHE": "0",
        "UV_COMPILE_BYTECODE": "0",
    }
    variables = environment()
    for instruction, argument in build:
        argument = argument.replace(installed, shlex.quote(str(venv)))
        if instruction in ("ARG", "ENV"):
            variables |= dict(pair.split("=", 1) for pair in shlex.split(argument))
        elif instruction == "COPY":
            *names, _ = argument.split()
            for name in context if names == ["."] else names:
                assert name in context
                copy(ROOT / name, source)
        elif instruction == "RUN":
            run(["sh", "-c", argument], variables | cheaply, source)
    shutil.rmtree(source)
    lend(venv, ["torch"])

    (program,) = json.loads(dict(final)["ENTRYPOINT"])
    fit = run([venv / "bin" / program, "fit", SIX_CITY.data, "--model", SIX_CITY.model, "--json"], cwd=tmp_path)
    SIX_CITY.assert_matches(json.loads(fit.stdout))
    run([venv / "bin" / "python", "-c", "from confluent_kafka.schema_registry import SchemaRegistryClient"])
