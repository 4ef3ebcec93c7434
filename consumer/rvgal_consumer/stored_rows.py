"""Loads the groups topic back into models."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from confluent_kafka import Message

from rvgal_consumer.state.batch import code_observations, split_name
from rvgal_consumer.state.live_model import LiveModel
from rvgal_consumer.state.shares import take_over
from rvgal_schemas.checkpoints import FROZEN, read_stored
from rvgal_schemas.errors import RvgalError
from rvgal_schemas.observation import OBSERVATION, Observation


class RowLoader:
    def __init__(self, models: Mapping[str, LiveModel]) -> None:
        self.models = models
        self.records = 0
        self._level_names: dict[str, dict[str, dict[float, str]]] = {name: defaultdict(dict) for name in models}
        # Under a changed model file a record may not fit, which matters only if nothing later replaces it.
        self._unfit: dict[str, str] = {}

    def load(self, messages: Iterable[Message]) -> None:
        found: dict[str, list[tuple[Observation, int, int, str]]] = {name: [] for name in self.models}
        for message in messages:
            key, value = (message.key() or b"").decode(errors="replace"), message.value()
            kind, name, record_hash, group, *_ = *key.split("/", 3), "", "", ""
            self.records += 1
            if name not in found:
                continue
            partition = message.partition() or 0
            if kind == "rows":
                record = read_stored(OBSERVATION, key, value) if value else _withdrawal(name, group)
                found[name].append((record, partition, int(record_hash, 16), key))
            elif kind == "frozen" and value:
                hashes = np.frombuffer(read_stored(FROZEN, key, value)["hashes"], "<u8")
                self.models[name].ledger.add(hashes, partition)
        for name, entries in found.items():
            if entries:
                self._load_rows(self.models[name], entries)

    def _load_rows(self, model: LiveModel, entries: list[tuple[Observation, int, int, str]]) -> None:
        records, partitions, ids, keys = zip(*entries, strict=True)
        batch, rejections = code_observations(model.spec, records, partitions)
        for position, key in enumerate(keys if rejections or self._unfit else ()):
            self._unfit.pop(key, None)
            if position in rejections:
                self._unfit[key] = f"{model.spec.name!r}. {rejections[position].message}"
        for factor in model.spec.design.crossed:
            self._level_names[model.spec.name][factor.name] |= batch.level_names.get(factor.name, {})
        model.load(replace(batch, ids=np.array(ids, np.uint64)[batch.origin]))

    def finish(self, partitions: set[int], *, exact: bool = True) -> None:
        for problem in self._unfit.values():
            raise RvgalError(
                f"{len(self._unfit):,} kept records do not fit the model file of {problem} Nothing has been changed. "
                "Put the old file back, or give the changed model a new name and produce its data again."
            )
        for name, model in self.models.items():
            take_over(model, partitions, self._level_names[name], exact=exact)


def _withdrawal(model: str, name: str) -> Observation:
    by, group = split_name(name)
    return Observation(model=model, by=by, group=group, id="-", action="FORGET_RECORD", numbers={}, labels={})
