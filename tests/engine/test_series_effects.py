"""A series' folded past must give the effects that its rows give."""

import numpy as np

from rvgal_engine.results import answers
from tests.engine.streams import live, record, send, spec_of


def test_when_the_readings_have_no_serial_correlation():
    model, generator = live(spec_of("y ~ x + (1 | g) + ou(t | g)", "gaussian")), np.random.default_rng(2)
    for step in range(10):
        records = []
        for group in range(8):
            x, k = generator.normal(size=10), generator.integers(5, size=10)
            y = generator.poisson(np.exp(0.4 * x + 0.5 * np.sin(group) + 0.3 * np.cos(k)))
            records.append(record(group, step, y=y, x=x, t=step - generator.integers(4, size=10)))
        send(model, records)
        model.settle()
    folded = list(answers.group_effects(model, 0, model.live()))
    model.stand_ins.undo(model.live())
    for ours, exact in zip(folded, answers.group_effects(model, 0, model.live()), strict=True):
        assert abs(ours["mean"] - exact["mean"]) < 0.1 * exact["sd"]
