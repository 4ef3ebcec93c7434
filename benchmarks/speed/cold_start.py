"""`rvgal fit` in a new process."""

import json
import re
import subprocess
import sys
from collections.abc import Iterator

from benchmarks.speed import checks, fits
from benchmarks.speed.measure import Row, Setup, alternate, require, timed

# A line of `python -X importtime`: microseconds alone, and with all that the module imports.
TORCH_IMPORT = re.compile(r"^import time: +\d+ \| +(\d+) \| +torch$", re.MULTILINE)


def cold_start(setup: Setup) -> Iterator[Row]:
    folder, work, torch_seconds = fits.find("six-city", setup), fits.case("six-city", setup), []
    warm = work.answer(setup)
    command = [sys.executable, "-X", "importtime", "-m", "rvgal", "fit", str(folder / "data.csv"), "--json"]
    command += ["--model", str(folder / "model.toml"), "--device", setup.device]

    def check(done: subprocess.CompletedProcess[str]) -> None:
        require(done.returncode == 0, f"rvgal fit: {done.stderr[-300:]}")
        for found in json.loads(done.stdout)["parameters"]:
            wanted = warm[found["name"]]
            require(abs(found["mean"] - wanted.mean) < checks.SAME_FIT * wanted.sd, f"{found} is not {wanted}")
        torch_seconds.append(int(TORCH_IMPORT.findall(done.stderr)[0]) / 1e6)

    cold = timed(lambda: subprocess.run(command, capture_output=True, text=True), check)
    whole, warm_seconds = alternate(setup.turns(5), cold, work.trial(setup))
    yield Row("Cold start: `rvgal fit` six-city", "the same fit, warm", whole, warm_seconds, overhead=True)
    yield Row("Importing torch", "that whole cold start", torch_seconds, whole, overhead=True)
