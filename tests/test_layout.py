"""What the import rules of pyproject.toml cannot see: cycles inside a package, and what is loaded at run time."""

import subprocess
import sys
import tomllib
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import grimp

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
PACKAGES = PROJECT["tool"]["importlinter"]["root_packages"]


def import_cycle(*packages):
    """The modules of one cycle, if there is any. Imports in functions and under TYPE_CHECKING count."""
    graph = grimp.build_graph(*packages, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_no_modules_import_in_a_cycle():
    assert import_cycle(*PACKAGES, "benchmarks") == []


def test_a_cycle_through_a_function_is_found(tmp_path, monkeypatch):
    (package := tmp_path / "looped").mkdir()
    (package / "__init__.py").touch()
    (package / "first.py").write_text("import looped.second")
    (package / "second.py").write_text("def late():\n    from looped import first")
    monkeypatch.syspath_prepend(tmp_path)
    assert set(import_cycle("looped")) == {"looped.first", "looped.second"}


def test_loading_the_whole_engine_loads_no_kafka_client():
    modules = grimp.build_graph("rvgal_engine", cache_dir=None).modules
    script = f"import sys, {', '.join(sorted(modules))}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert modules < loaded
    assert "confluent_kafka" not in loaded
