"""A simulated trial, analysed after every visit: does the drug lower the odds of a relapse?"""

import numpy as np

import rvgal

random = np.random.default_rng(1)
patients = np.array([f"P{number:03}" for number in range(300)])
arm = random.choice(["placebo", "drug"], len(patients))
frailty = random.normal(0, 1, len(patients))


def visit(month: int) -> dict[str, object]:
    """The drug's true log odds ratio is -0.8."""
    log_odds = -0.5 - 0.8 * (arm == "drug") + 0.1 * month + frailty
    relapse = random.random(len(patients)) < 1 / (1 + np.exp(-log_odds))
    return {"patient": patients, "arm": arm, "month": month, "relapse": relapse}


visits = [visit(month) for month in range(6)]
model = rvgal.Model.from_formula(
    "relapse ~ arm + month + (1 | patient)",
    "bernoulli",
    visits[0],
    name="trial",
    levels={"arm": ["placebo", "drug"]},
    prior={"fixed": {"sd": 2.5}},
    questions={"worthwhile": "exp(`arm[drug]`) < 0.8"},
)
for month, rows in enumerate(visits):
    model.update(rows, id=month)  # returning patients keep their own effect; sending an id again corrects it
    ratio = model.summary().questions["worthwhile"]
    print(f"month {month}: odds ratio {ratio.mean:.2f}, P(below 0.8) = {ratio.probability:.3f}")

model.forget("P007")  # consent withdrawn
print(model.summary())

for row in model.predict({"patient": ["P001", "new"], "arm": arm[1], "month": 6}):
    print(f"{row['group']}: risk {row['mean']:.2f} (90% interval {row['mean_lower']:.2f} to {row['mean_upper']:.2f})")
model.report("trial.html")
