"""Write the simulated trial of docs/tutorial-trial.md: early.csv has its first 24 patients, and later.csv 176 more.

The drug's true effect on the pain score is -0.25 a week. As in many exports, the arm and the age are given only at
baseline, and a missed visit has the score -999.
"""

import csv
from pathlib import Path

import numpy as np

random = np.random.default_rng(4)
for name, patients in (("early.csv", range(24)), ("later.csv", range(24, 200))):
    with Path(name).open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["patient", "arm", "age", "week", "pain"])
        for patient in patients:
            arm, age = ("placebo", "drug")[patient % 2], int(random.integers(30, 80))
            start, trend = random.normal(55, 4), random.normal(-0.3, 0.3) - 0.25 * (arm == "drug")
            for week in (0, 2, 4, 8, 12):
                pain = round(start + 0.1 * age + trend * week + random.normal(0, 3), 1)
                missed = week > 0 and random.random() < 0.04
                table.writerow(
                    [f"P{patient:03}", *((arm, age) if week == 0 else ("", "")), week, -999 if missed else pain]
                )
