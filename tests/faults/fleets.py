"""Two fleets that outgrow their limit and condense: one sends observations, and one JSON to a topic of its own."""

import json

import numpy as np

from rvgal_schemas.records.observation import OBSERVATION
from rvgal_schemas.records.partitioning import observation_key
from tests.engine.streams import record, spec_of

DEVICES, INPUT_PARTITIONS = 6, 5


class Fleets:
    def __init__(self, kafka, seed):
        self.topic, self._observations = f"{kafka.topic_prefix}.theirs", kafka.topics.observations
        common = {"family": "gaussian", "refine": False, "limits": {"kept_rows": 150}}
        self.specs = [spec_of(name="fleet", **common), spec_of(name="fed", input={"topic": self.topic}, **common)]
        self.rows, self._random = [], np.random.default_rng(seed)
        self._effects = self._random.normal(size=DEVICES)

    def step(self):
        """One more reading for both, as topic, value, key and partition; and the values that must be rejected."""
        device, x = int(self._random.integers(DEVICES)), self._random.normal()
        self.rows.append({"g": device, "x": x, "y": self._effects[device] + 0.4 * x + self._random.normal()})
        resent = [int(self._random.integers(len(self.rows)))] if self._random.random() < 0.1 else []
        messages = list(map(self._observation, [len(self.rows) - 1, *resent]))
        bad = [json.dumps({"g": device, "x": f"bad {len(self.rows)}"}).encode()] if self._random.random() < 0.05 else []
        for value in (json.dumps(self.rows[-1]).encode(), *bad):
            messages.append((self.topic, value, None, int(self._random.integers(INPUT_PARTITIONS))))
        return messages, bad

    def _observation(self, number):
        row = self.rows[number]
        value = OBSERVATION.encode(record(row["g"], number, x=[row["x"]], y=[row["y"]]) | {"model": "fleet"})
        return self._observations, value, observation_key(self.specs[0], "", str(row["g"])), -1
