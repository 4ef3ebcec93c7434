"""A seeded stream of appends, resends, corrections, withdrawals and bad records, and what it should leave."""

import math
from collections import Counter
from functools import partial
from itertools import count
from threading import Event, Thread

import numpy as np
from confluent_kafka import Producer

from rvgal_schemas.kafka.reconnecting import is_cut_off
from rvgal_schemas.records.observation import OBSERVATION
from rvgal_schemas.records.partitioning import observation_key
from tests.engine.streams import record, spec_of
from tests.faults.fleets import Fleets

SPEC, PARTITIONS = spec_of(), 6
RECORDS_A_SECOND = 50
# Most records are never replaced, so that a later one cannot hide the loss of an earlier.
KINDS = {"new": 0.3, "append": 0.34, "resend": 0.05, "correct": 0.07, "forget": 0.03, "forget group": 0.01, "bad": 0.2}


class Load:
    def __init__(self, kafka, seed):
        self.live = {}  # (group, id) -> record
        self.bad = Counter()  # value -> times sent
        self.sent, self.outcomes = 0, []
        self._topic, self._producer = kafka.topics.observations, Producer(kafka.producer_config())
        self._kafka, self._unconfirmed, self._numbers = kafka, {}, count()
        self._random, self._effects = np.random.default_rng(seed), []
        self.fleets = Fleets(kafka, seed)
        self._ending, self._thread = Event(), Thread(target=self._run, daemon=True)

    def start(self):
        for _ in range(200):
            self._send()
        self._thread.start()

    def end(self):
        self._ending.set()
        self._thread.join()
        if self._producer.flush(5) and is_cut_off(self._producer, self._kafka):
            # It was cut off by an answer that came after those to all of its writes, so none of these was written.
            self._producer = Producer(self._kafka.producer_config())
            for number, message in sorted(self._unconfirmed.items()):
                self._producer.produce(*message, on_delivery=partial(self._confirm, number))
        assert self._producer.flush(120) == 0
        assert not any(self.outcomes), "The load itself was not delivered."

    def rows(self):
        return [
            {"g": each["group"], "x": x, "y": y}
            for each in self.live.values()
            for x, y in zip(each["numbers"]["x"], each["numbers"]["y"], strict=True)
        ]

    def _run(self):
        while not self._ending.wait(1 / RECORDS_A_SECOND):
            self._send()

    def _send(self):
        self.sent += 1
        kind = self._random.choice(list(KINDS), p=list(KINDS.values())) if self.live else "new"
        observation = self._bad() if kind == "bad" else self._good(kind)
        value = OBSERVATION.encode(observation)
        if kind == "bad":
            value = value[:-1] if self.sent % 2 else value
            self.bad[value] += 1
        key = observation_key(SPEC, "", observation["group"])
        group, (readings, bad) = int(observation["group"]), self.fleets.step()
        self.bad.update(bad)
        # Every third group comes by a partitioner of its own, so most of its records have to be moved.
        for message in [(self._topic, value, key, -1 if group % 3 else group // 3 % PARTITIONS), *readings]:
            self._unconfirmed[number := next(self._numbers)] = message
            self._producer.produce(*message, on_delivery=partial(self._confirm, number))
        self._producer.poll(0)

    def _confirm(self, number, error, _):
        del self._unconfirmed[number]
        self.outcomes.append(error)

    def _bad(self):
        return record(self._random.integers(len(self._effects)), self.sent, x=[math.nan], y=[1])

    def _good(self, kind):
        if kind == "new":
            self._effects.append(0.6 * self._random.normal())
            return self._upsert(str(len(self._effects) - 1), str(self.sent))
        group, record_id = list(self.live)[self._random.integers(len(self.live))]
        if kind == "resend":
            return self.live[group, record_id]
        if kind == "forget":
            del self.live[group, record_id]
            return record(group, record_id, action="FORGET_RECORD")
        if kind == "forget group":
            self.live = {key: kept for key, kept in self.live.items() if key[0] != group}
            return record(group, "", action="FORGET_GROUP")
        return self._upsert(group, record_id if kind == "correct" else str(self.sent))

    def _upsert(self, group, record_id):
        x = self._random.normal(size=self._random.integers(1, 4))
        y = self._random.poisson(np.exp(0.3 + 0.4 * x + self._effects[int(group)]))
        self.live[group, record_id] = record(group, record_id, x=x, y=y)
        return self.live[group, record_id]
