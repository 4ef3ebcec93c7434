"""Fresh environments that borrow installed libraries, so that torch is not downloaded again."""

import sysconfig
import tomllib
from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.deploy.chart import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def lend(venv, requirements):
    """Make these and what they require importable in `venv`, and nothing else: an undeclared import must fail."""
    # Outside the environment, where no installer will remove files through the links.
    folder = venv.with_name("lent")
    folder.mkdir()
    for library in _closure(requirements):
        for entry in {file.parts[0] for file in library.files} - {"..", "__pycache__"}:
            if not (folder / entry).is_symlink():
                (folder / entry).symlink_to(library.locate_file(entry))
    Path(sysconfig.get_path("purelib", "venv", {"base": str(venv)}), "lent.pth").write_text(f"{folder}\n")


def _closure(requirements):
    found, waiting = {}, [(Requirement(text), "") for text in requirements]
    while waiting:
        requirement, asked_by_extra = waiting.pop()
        if requirement.marker and not requirement.marker.evaluate({"extra": asked_by_extra}):
            continue
        for extra in ("", *requirement.extras):
            if (key := (canonicalize_name(requirement.name), extra)) not in found:
                found[key] = library = distribution(requirement.name)
                waiting += [(Requirement(text), extra) for text in library.requires or ()]
    return found.values()
