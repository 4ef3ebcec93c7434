"""Loads the groups topic back into models."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np
from confluent_kafka import Message

from rvgal_engine.live_model import LiveModel
from rvgal_engine.rows.batch import Hashes, split_name
from rvgal_engine.rows.coding import code_observations
from rvgal_engine.snapshot.loading import Loader
from rvgal_engine.snapshot.widening import widen_condensed
from rvgal_model.errors import RvgalError
from rvgal_schemas.records.bulk import decode_all
from rvgal_schemas.records.checkpoints import CONDENSED, read_stored
from rvgal_schemas.records.encoding import encode_withdrawal
from rvgal_schemas.records.keys import FrozenKey, RowsKey, StateKey, find_rows_keys, parse_key
from rvgal_schemas.records.observation import OBSERVATION


class RowLoader:
    def __init__(self, models: Mapping[str, LiveModel]) -> None:
        self.models = models
        self.records = 0
        self._loaders = {name: Loader(model) for name, model in models.items()}
        # Under a changed model file a record may not fit, which matters only if nothing later replaces it.
        self._unfit: dict[RowsKey, str] = {}

    def load(self, messages: Iterable[Message]) -> list[Message]:
        """Returns the messages that are not these models' rows."""
        messages = list(messages)
        self.records += len(messages)
        keys = [message.key() or b"" for message in messages]
        rows, is_other = {name: find_rows_keys(name, keys) for name in self.models}, np.ones(len(keys), bool)
        for places, _ in rows.values():
            is_other[places] = False
        others = [messages[place] for place in np.flatnonzero(is_other).tolist()]
        for message in others:
            if isinstance(key := parse_key(message.key()), FrozenKey | StateKey) and key.model in rows:
                self._loaders[key.model].add_state(key, self._as_now(key, message.value()), message.partition() or 0)
        for name, (places, ids) in rows.items():
            if len(places):
                self._load_rows(self.models[name], [messages[place] for place in places.tolist()], ids)
        return others

    def _as_now(self, key: FrozenKey | StateKey, value: bytes | None) -> bytes | None:
        spec = self.models[key.model].spec
        if isinstance(key, FrozenKey) or not value or spec.fingerprint.encode() in value[:100]:
            return value
        return CONDENSED.encode(widen_condensed(spec, read_stored(CONDENSED, key, value)))

    def _load_rows(self, model: LiveModel, messages: list[Message], ids: Hashes) -> None:
        values = [message.value() or _withdrawal(_key_of(message)) for message in messages]
        records, _, errors = decode_all(values, model.spec.design.numeric_columns, model.spec.design.label_columns)
        for place in errors:
            read_stored(OBSERVATION, _key_of(messages[place]), values[place])  # says what to do
        batch, rejections = code_observations(model.spec, records, [message.partition() or 0 for message in messages])
        for position, key in enumerate(map(_key_of, messages) if rejections or self._unfit else ()):
            self._unfit.pop(key, None)
            if position in rejections:
                self._unfit[key] = f"{model.spec.name!r}. {rejections[position].message}"
        self._loaders[model.spec.name].add_rows(replace(batch, ids=ids[batch.origin]))

    def finish(self, partitions: set[int], *, exact: bool = True, widened: Collection[str] = ()) -> None:
        """The rows of a `widened` model have new columns and so new hashes, which are taken as they are found."""
        for problem in self._unfit.values():
            raise RvgalError(
                f"{len(self._unfit):,} kept records do not fit the model file of {problem} Nothing has been changed. "
                "Put the old file back, or give the changed model a new name and produce its data again."
            )
        for name, loader in self._loaders.items():
            loader.finish(partitions, exact=exact and name not in widened)


def _key_of(message: Message) -> RowsKey:
    key = parse_key(message.key())
    assert isinstance(key, RowsKey)
    return key


def _withdrawal(key: RowsKey) -> bytes:
    """What a tombstone stands for. Its id is taken from the key."""
    return encode_withdrawal(key.model, *split_name(key.group), "-")
