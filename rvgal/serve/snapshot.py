"""The posteriors topic at one moment."""

from collections import defaultdict
from copy import copy

from rvgal.live import Published
from rvgal.naming import choose_by
from rvgal.summary import Summary
from rvgal_consumer.storage.state_log import Checkpoints
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.records.keys import Key, ModelKey, PosteriorKey, ShareKey
from rvgal_schemas.records.latest import Latest


class Snapshot(Published):
    """It never changes, so any thread may read it."""

    def __init__(self, kafka: KafkaSettings, checkpoints: Checkpoints) -> None:
        self.kafka, self.topic, self.latest = kafka, kafka.topics.posteriors, copy(checkpoints.latest)
        self.shares_of: dict[str, dict[ShareKey, bytes]] = defaultdict(dict)
        self.by_values: dict[str, set[str]] = defaultdict(set)
        self._keys_of: dict[tuple[str, str], list[Key]] = defaultdict(list)  # all that describes one posterior
        self._names = []
        for key, value in self.latest.items():
            if isinstance(key, ShareKey):
                self.shares_of[key.model][key] = value
            elif hasattr(key, "model") and hasattr(key, "by"):
                self._keys_of[key.model, key.by].append(key)
                if isinstance(key, PosteriorKey):
                    self.by_values[key.model].add(key.by)
            elif isinstance(key, ModelKey):
                self._names.append(key.model)

    def names(self) -> list[str]:
        return sorted(self._names)

    def summary(self, name: str, by: str) -> Summary:
        """Decodes that one alone, however many the model has."""
        self.spec(name)
        by = choose_by(name, by, self.by_values[name])
        part = copy(self)
        part.latest = Latest()
        part.latest.update({key: self.latest[key] for key in (ModelKey(name), *self._keys_of[name, by])})
        return part.summaries(name)[0]
