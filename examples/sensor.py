"""A simulated fleet of pumps: follow how faults depend on heat as that changes, and find the pump that is failing."""

import numpy as np

import rvgal

random = np.random.default_rng(2)
pumps = np.array([f"pump-{number}" for number in range(40)])
wear = random.normal(0, 0.3, len(pumps))


def readings(day: int) -> dict[str, object]:
    """On day 15 the true effect of heat jumps from 0.02 to 0.06 a degree, and pump-13 starts to fail."""
    heat, hours = random.normal(0, 8, len(pumps)), random.uniform(8, 24, len(pumps))
    log_rate = -1.5 + (0.02 if day < 15 else 0.06) * heat + wear + 1.5 * (day >= 15) * (pumps == "pump-13")
    return {"pump": pumps, "day": day, "heat": heat, "hours": hours, "faults": random.poisson(hours * np.exp(log_rate))}


model = rvgal.Model.from_formula(
    "faults ~ heat + offset(log(hours)) + (1 | pump)", "poisson", readings(0), name="pumps", time="day", window=10
)
for day in range(30):
    model.update(readings(day))  # rows over ten days old leave the posterior
    if day % 5 == 4:
        heat = model.summary()["heat"]
        print(f"day {day}: heat {heat.mean:.3f} (95% interval {heat.lower:.3f} to {heat.upper:.3f})")

worst = max(model.effects(), key=lambda effect: effect["mean"])
print(f"{worst['group']} has {np.exp(worst['mean']):.1f} times the faults of a typical pump")
model.report("pumps.html")
