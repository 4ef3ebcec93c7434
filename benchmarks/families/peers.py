"""A fit with derived priors beside glmmTMB's or `ordinal::clmm`'s, in estimates and in CPU time."""

import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd

import rvgal
from rvgal_model.spec import ModelSpec


def compare(spec: ModelSpec, frame: pd.DataFrame) -> tuple[float, float, float]:
    """The largest difference in a fixed effect, in the peer's standard errors; our seconds; and the peer's."""
    command = ["Rscript", str(Path(__file__).with_name("peers.R")), spec.formula, spec.family]
    done = subprocess.run(command, input=frame.to_csv(index=False), stdout=subprocess.PIPE, text=True, check=True)
    theirs, *table = map(float, done.stdout.split())
    for _ in range(2):  # each side's second fit is timed
        start = time.process_time()
        summary = rvgal.Model.from_formula(spec.formula, spec.family, frame).update(frame).summary()
        ours = time.process_time() - start
    estimates, errors = np.reshape(table, (-1, 2)).T
    means = np.array([summary[name].mean for name in spec.design.fixed_names])
    return float((np.abs(means - estimates) / errors).max()), ours, theirs
