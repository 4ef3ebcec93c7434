"""From a data frame to a settled posterior, beside other fitters."""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

import rvgal
from benchmarks.speed import data, peers
from benchmarks.speed.measure import Row, Setup, Trial, alternate, timed
from rvgal_model.spec import ModelSpec, load_model

ONE_FACTOR = ("logistic-big", "six-city", "polypharmacy", "epilepsy")
SEVERAL_FACTORS = ("pupils-nested", "verbagg-crossed")


def fit(setup: Setup, spec: ModelSpec, frame: pd.DataFrame) -> rvgal.Summary:
    return rvgal.Model(spec, device=setup.device).update(frame).summary()


def _cases(setup: Setup, names: tuple[str, ...]) -> Iterator[tuple[Path, ModelSpec, pd.DataFrame, Trial]]:
    for name in names:
        if not (case := data.find_case(name, setup.cases)):
            print(f"{name} is left out: pass --cases with a folder that holds it.", file=sys.stderr)
            continue
        spec, frame = load_model(case / "model.toml"), pd.read_csv(case / "data.csv")
        check = partial(data.check_reference, case=case, several_factors=name in SEVERAL_FACTORS)
        yield case, spec, frame, timed(partial(fit, setup, spec, frame), check)


def against_glmm(setup: Setup) -> Iterator[Row]:
    for case, spec, frame, trial in _cases(setup, ONE_FACTOR):
        rivals = [peers.glmm_fit(frame, spec, nodes) for nodes in (9, 1)]
        ours, nine, laplace = alternate(3 * setup.repeats, trial, *rivals)
        big = case.name == "logistic-big"
        yield Row(f"Fit {case.name}", "`glmm`, `nagq=9`", ours, nine, at_least=5 if big else 1)
        if big:
            yield Row(f"Fit {case.name}", "`glmm`, Laplace", ours, laplace, at_least=1)
    for case, spec, frame, trial in _cases(setup, SEVERAL_FACTORS):
        yield Row(
            f"Fit {case.name}", "`glmm`, Laplace", *alternate(setup.repeats, trial, peers.glmm_fit(frame, spec, 1))
        )


def against_slow_peers(setup: Setup) -> Iterator[Row]:
    """Each peer runs once."""
    for case, spec, frame, trial in _cases(setup, ("six-city", "logistic-big", *SEVERAL_FACTORS)):
        (ours,), work = alternate(setup.repeats, trial), f"Fit {case.name}"
        nodes = 1 if case.name in SEVERAL_FACTORS else 9
        if shutil.which("Rscript"):
            yield Row(work, f"lme4, `nAGQ={nodes}`", ours, [peers.lme4_seconds(case / "data.csv", spec, nodes)])
        else:
            print("lme4 is left out: Rscript is not installed.", file=sys.stderr)
        if case.name not in SEVERAL_FACTORS:
            yield Row(work, "NumPyro NUTS, 1,000 + 1,000", ours, [peers.nuts_seconds(frame, spec)])
            yield Row(work, "method `paper`", ours, [timed(partial(fit, setup, spec.replace(method="paper"), frame))()])


def cold_start(setup: Setup) -> Iterator[Row]:
    for case, _, _, trial in _cases(setup, ("six-city",)):
        arguments = ["fit", case / "data.csv", "--model", case / "model.toml", "--device", setup.device]
        command = timed(
            partial(subprocess.run, [sys.executable, "-m", "rvgal", *arguments], check=True, capture_output=True)
        )
        costs = alternate(setup.repeats, command, trial)
        yield Row("Cold start: `rvgal fit` six-city", "the same fit, warm", *costs, overhead=True)
