"""A simulated fleet of pumps that never stops reporting, in bounded memory. docs/tutorial-fleet.md explains it."""

import numpy as np

import rvgal

random = np.random.default_rng(2)
pumps = np.array([f"pump-{number}" for number in range(40)])
firmware = np.where(np.arange(len(pumps)) % 2, "new", "old")
wear, wander = random.normal(0, 0.5, len(pumps)), random.normal(0, 0.4, len(pumps))


def readings(day: int) -> dict[str, object]:
    """One an hour from each pump. Load adds 0.5, the firmware nothing, and pump-13 fails on day 28."""
    global wander
    hours, levels = 24 * day + np.arange(24), []
    for _ in hours:
        wander = 0.9 * wander + random.normal(0, 0.4 * np.sqrt(1 - 0.9**2), len(pumps))
        levels.append(wear + wander + 1.5 * max(day - 27, 0) * (pumps == "pump-13"))
    load = random.uniform(0, 1, (24, len(pumps)))
    return {
        "pump": np.tile(pumps, 24),
        "hour": np.repeat(hours, len(pumps)),
        "firmware": np.tile(firmware, 24),
        "load": load.ravel(),
        "vibration": (3 + 0.5 * load + levels + random.normal(0, 0.2, load.shape)).ravel(),
    }


first = readings(0)
formula = "vibration ~ load + firmware + (1 | pump) + ou(hour | pump)"
model = rvgal.Model.from_formula(formula, "gaussian", first, name="pumps", limits={"kept_rows": 4000})
for day in range(30):
    model.update(readings(day) if day else first)  # past 4,000 rows, the oldest are condensed and still count
    if day % 10 == 9:
        load = (summary := model.summary())["load"]
        print(f"day {day}: {summary.observations:,} readings, load {load.mean:.3f} ± {load.sd:.3f}")

worst = max((effect for effect in model.effects() if effect["term"] == "level"), key=lambda effect: effect["mean"])
print(f"{worst['group']} now runs {worst['mean']:.1f} ± {worst['sd']:.1f} above a typical pump")
ahead = {"pump": worst["group"], "firmware": "new", "load": 0.5, "hour": [720, 726, 768]}
for hour, forecast in zip(ahead["hour"], model.predict(ahead), strict=True):
    print(
        f"hour {hour}: {forecast['mean']:.1f} (90% of readings from {forecast['lower']:.1f} to {forecast['upper']:.1f})"
    )
model.report("pumps.html")
