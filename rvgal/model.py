"""A model in this process, with no broker."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, Self
from uuid import uuid4

import numpy as np

from rvgal import saving
from rvgal.batching import as_batch, group_names, join_chunks, withdrawal
from rvgal.live import Published, choose_by
from rvgal.summary import Summary
from rvgal_consumer.state import answers
from rvgal_consumer.state.batch import Batch, group_name, split_name
from rvgal_consumer.state.layout import require_device
from rvgal_consumer.state.live_model import LiveModel, Outcome
from rvgal_consumer.state.shares import fold_shares
from rvgal_consumer.state.summary import extend_history, summarise
from rvgal_consumer.stored_rows import RowLoader
from rvgal_producer.tables import Chunk, DataWarning, ReadOptions, describe_dropped, model_from_data, read_rows
from rvgal_producer.tables.options import DEFAULT_OPTIONS
from rvgal_schemas.checkpoints import SHARE, read_stored
from rvgal_schemas.client import KafkaSettings
from rvgal_schemas.errors import RvgalError, suggest
from rvgal_schemas.log_reader import read_to_end
from rvgal_schemas.model import ModelSpec, load_model
from rvgal_schemas.outputs import Point
from rvgal_schemas.topics import require_topics

Path = str | os.PathLike[str]


class Model:
    """A posterior that follows its data.

    Data are a file's path, a pandas or polars frame, an Arrow table, a dict of columns, or one or more row dicts.
    """

    def __init__(self, model: Path | ModelSpec, *, device: str = "auto") -> None:
        """Start from a model file. `device` is auto, cpu or cuda."""
        self.spec = model if isinstance(model, ModelSpec) else load_model(model)
        self._live = LiveModel(self.spec, require_device(device))
        self._histories: dict[str, list[Point]] = {}
        if not self.spec.by:
            self._live.shards_for(["-"], np.zeros(1, np.int64))  # before any rows, the posterior is the prior

    @classmethod
    def from_formula(
        cls,
        formula: str,
        family: str,
        sample: Any,
        *,
        device: str = "auto",
        options: ReadOptions = DEFAULT_OPTIONS,
        **settings: Any,
    ) -> Self:
        """Take levels and weak priors from `sample`, which is not added. `settings` are those of a model file."""
        return cls(model_from_data(sample, formula, family, options, **settings), device=device)

    @classmethod
    def from_kafka(cls, name: str, *, kafka: KafkaSettings | None = None, device: str = "auto") -> Self:
        """A copy of a running model as it stands, kept rows included. Changing it changes nothing in Kafka."""
        kafka = kafka or KafkaSettings.from_env()
        published, topic = Published(kafka), kafka.topics.groups
        model = cls(published.spec(name), device=device)
        model._live = live = LiveModel(model.spec, require_device(device), owned=())
        keys = [key for key in published.latest if key.startswith("share/") and key.split("/")[2] == name]
        fold_shares(live, [read_stored(SHARE, key, published.latest[key]) for key in keys])
        loader, messages = RowLoader({name: live}), read_to_end(kafka, topic)
        while part := list(islice(messages, 20_000)):
            loader.load(part)
        loader.finish(set(range(require_topics(kafka, topic)[topic])), exact=False)
        live.settle()
        model._histories = {by: published.history(model.spec, by) for by in live.posteriors.index}
        return model

    @classmethod
    def load(cls, path: Path, *, device: str = "auto") -> Self:
        """Open a file that `save` wrote."""
        live, histories = saving.load(path, require_device(device))
        model = cls(live.spec, device=device)
        model._live, model._histories = live, histories
        return model

    def save(self, path: Path) -> None:
        """Write everything, the kept rows too, so that a loaded copy goes on exactly as this one would."""
        saving.save(path, self._live, self._histories)

    def update(self, data: Any, *, id: str | int | None = None, options: ReadOptions = DEFAULT_OPTIONS) -> Self:
        """Add rows and settle. Rows of a known group join it; rows with a known `id`, or row id, replace the old."""
        if id is not None and self.spec.row_id:
            raise RvgalError(f"Each row takes its id from the column {self.spec.row_id!r}. Leave out the id.")
        chunk = join_chunks(list(self._read(data, options)))
        self._absorb([chunk] if chunk else [], None if id is None else str(id))
        return self

    def forget(self, group: str | int, *, record: str | int | None = None, by: str | int = "") -> Self:
        """Withdraw a whole group, or its rows with this id, and settle."""
        name = group_name(choose_by(self.spec.name, by, self.by_values), str(group))
        before = self._live.store.row_count
        for rejection in self._apply(
            withdrawal(self.spec, name, None if record is None else str(record))
        ).rejections.values():
            raise RvgalError(f"Group {group!r}: {rejection.message}")
        if self._live.store.row_count == before:
            what = f"The group {group!r} has no rows" + ("" if record is None else f" with the id {record!r}")
            warnings.warn(f"{what}, so nothing was withdrawn.", DataWarning, stacklevel=2)
        self._settle()
        return self

    @property
    def by_values(self) -> list[str]:
        """The values of the `by` column that have a posterior; `[""]` for a model without `by`."""
        return sorted(self._live.posteriors.index)

    def summary(self, by: str | int = "") -> Summary:
        record = summarise(self._live.posteriors, self._index(by))
        return Summary(self.spec, record, self._histories.get(record["by"], ()))

    def effects(self, *groups: str | int, by: str | int = "") -> list[dict[str, Any]]:
        """Random effects of the named groups, or of all kept ones: factor, group, term, mean, sd and mode."""
        self._refuse_paper()
        index, store = self._index(by), self._live.store
        table = store.table
        slots = np.flatnonzero((table["count"] > 0) & (self._live.posteriors.parent[table["shard"]] == index))
        known = {split_name(store.names[slot])[1]: slot for slot in slots.tolist()}
        for group in map(str, groups):
            if group not in known:
                raise RvgalError(f"No rows of the group {group!r} are kept.{suggest(group, islice(known, 10_000))}")
        chosen = np.array([known[str(group)] for group in groups], np.int64) if groups else slots
        return list(answers.group_effects(self._live, index, chosen))

    def predict(self, data: Any, *, level: float = 0.9, options: ReadOptions = DEFAULT_OPTIONS) -> list[dict[str, Any]]:
        """For each row: `mean` with `mean_lower` and `mean_upper`, and `lower` and `upper` for a new response.

        `row` counts the input's rows from 0. A group that is unknown, frozen or not given is treated as new.
        """
        if not 0 < level < 1:
            raise RvgalError(f"The level must lie between 0 and 1, such as 0.9, not {level}.")
        found = []
        for chunk in self._read(data, options, response=False):
            names, members = group_names(self.spec, chunk), dict[str, list[int]]()
            for row, name in enumerate(names):
                members.setdefault(split_name(name)[0], []).append(row)
            for by, rows in members.items():
                own = [names[row] for row in rows]
                results = answers.predict(self._live, self._index(by), own, chunk.coded.matrix[rows], level)
                for row, name, result in zip(chunk.positions[rows].tolist(), own, results, strict=True):
                    found.append({"row": row, "group": split_name(name)[1], **result})
        return sorted(found, key=lambda result: result["row"])

    def report(self, path: Path, by: str | int = "") -> None:
        """Write one self-contained HTML page."""
        from rvgal.report import write_report

        write_report(path, self.summary(by), [] if self.spec.method == "paper" else self.effects(by=by))

    def _index(self, by: object) -> int:
        index = self._live.posteriors.index
        return index[str(by)] if str(by) in index else index[choose_by(self.spec.name, by, index)]

    def _refuse_paper(self) -> None:
        if self.spec.method == "paper":
            raise RvgalError("Method paper keeps no rows, so it has no group effects. Use method adaptive.")

    def _read(self, data: Any, options: ReadOptions, response: bool = True) -> Iterator[Chunk]:
        dropped: Counter[str] = Counter()
        for chunk in read_rows(data, self.spec, options, response=response):
            dropped.update(chunk.dropped)
            if chunk.columns.count:
                yield chunk
        if dropped:
            warnings.warn(describe_dropped(dropped), DataWarning, stacklevel=3)

    def _absorb(self, chunks: Iterable[Chunk], record_id: str | None = None) -> None:
        late = 0
        try:
            for chunk in chunks:
                batch, refusals = as_batch(self.spec, chunk, record_id or uuid4().hex), Outcome()
                self._live.admit(batch, refusals)
                outcome = refusals if refusals.rejections else self._apply(batch)
                late += outcome.late_rows
                for row, rejection in sorted(outcome.rejections.items()):
                    if rejection.reason != "late":
                        rest = "" if refusals.rejections else " The other groups' rows were added."
                        raise RvgalError(f"{chunk.where(row)}: {rejection.message}{rest}")
        finally:
            self._settle()
        if late:
            warnings.warn(f"Left out {late:,} rows that were already out of the window.", DataWarning, stacklevel=3)

    def _apply(self, batch: Batch) -> Outcome:
        live = self._live
        if len(live.owned) > 1:  # a copy from Kafka keeps each group on the partition that it came from
            homes = [live.store.slot_of.get(name) for name in batch.names]
            shards = [0 if slot is None else live.store.table["shard"][slot] for slot in homes]
            batch = replace(batch, partition=np.array([live.posteriors.shards[shard].partition for shard in shards]))
        return live.apply(batch)

    def _settle(self) -> None:
        self._live.settle()
        posteriors = self._live.posteriors
        for index in posteriors.changed:
            by = posteriors.shards[posteriors.shards_of[index][0]].by
            extend_history(self._histories.setdefault(by, []), posteriors, index)
        posteriors.changed.clear()
