"""A few groups' latest readings, with the model's path through them and its forecast beyond."""

from typing import Any, NamedTuple

import numpy as np

from rvgal_engine.live_model import LiveModel
from rvgal_engine.results.answers import held_groups, predict

GROUPS, READINGS, STEPS_AHEAD = 4, 150, 20


class RecentSeries(NamedTuple):
    group: str
    times: list[float]  # of the readings, and then of the forecast
    readings: list[float]
    predictions: list[dict[str, Any]]  # at each of the times


def recent_series(
    model: LiveModel, index: int, effects: list[dict[str, Any]], level: float = 0.9
) -> list[RecentSeries]:
    """Of the groups now furthest from their own levels. The forecast holds other columns at their recent means."""
    if not (process := model.spec.design.process):
        return []
    held = {label: group for label, group in held_groups(model, index).items() if model.store.count[group]}
    away = {each["group"]: abs(each["mean"]) for each in effects if each["term"] == process.kind}
    found = []
    kinds = [parameter.kind for parameter in model.spec.parameters]
    timescale = np.exp(min(model.posteriors.marginal(index)[0][kinds.index("log_timescale")], 100))
    for label in sorted(held, key=lambda each: -away[each])[:GROUPS]:
        group = np.array([held[label]])
        rows = model.store.read(group, (model.store.count[group] - READINGS).clip(0)).rows
        times, ahead = rows[:, process.column], np.tile(rows.mean(0), (STEPS_AHEAD, 1))
        span = np.ptp(times) or timescale
        horizon = np.clip(3 * timescale, span / 8, span / 2)
        ahead[:, process.column] = times[-1] + horizon * np.linspace(0, 1, STEPS_AHEAD + 1)[1:]
        if (trials := model.spec.design.trials) is not None:
            ahead[:, trials] = ahead[:, trials].round()
        both = np.concatenate([rows, ahead])
        predictions = predict(model, index, [model.groups.names[held[label]]] * len(both), both, level)
        found.append(RecentSeries(label, both[:, process.column].tolist(), rows[:, 0].tolist(), predictions))
    return found
