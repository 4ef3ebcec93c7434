"""One running model in memory, with `Model`'s own code for every answer."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import count
from typing import Any

import torch
from confluent_kafka import Message

from rvgal.model import Model
from rvgal.report import render_report
from rvgal.serve.errors import Unavailable
from rvgal.serve.snapshot import Snapshot
from rvgal.summary import Summary
from rvgal_consumer.storage.stored_rows import RowLoader
from rvgal_engine.live_model import LiveModel
from rvgal_engine.results.recent_series import recent_series
from rvgal_engine.results.summary import digest
from rvgal_engine.snapshot.following import Follower
from rvgal_engine.snapshot.widening import widen_share
from rvgal_model.errors import suggest
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.checkpoints import SHARE, read_stored
from rvgal_schemas.records.keys import ShareKey

_VERSIONS = count()


class RowFollower(RowLoader):
    def __init__(self, live: LiveModel) -> None:
        super().__init__({live.spec.name: live})
        self._loaders[live.spec.name] = self.follower = Follower(live)

    @property
    def all_fit(self) -> bool:
        return not self._unfit


class Replica(Model):
    """Call `add_records` with the groups topic's records and `advance` with the posteriors topic's, from one thread."""

    def __init__(self, spec: ModelSpec, device: torch.device) -> None:
        super().__init__(spec, device=device.type)
        self.name, self.fingerprint = spec.name, spec.fingerprint
        self._live = LiveModel(spec, device, owned=())
        self._rows = RowFollower(self._live)
        self._folded: dict[ShareKey, bytes] = {}
        self._shared_values: set[str] = set()
        self._snapshot: Snapshot | None = None
        self._has_news = False
        self.version = next(_VERSIONS)  # changes with its rows or shares
        self.consulted: set[str] = set()  # the values of `by` that an answer has drawn on

    def add_records(self, messages: Iterable[Message]) -> None:
        self._rows.load(messages)
        self._has_news = True

    def outlived_by(self, snapshot: Snapshot) -> bool:
        """Whether the state that this copy was made from has been rebuilt or removed."""
        if snapshot is self._snapshot:
            return False
        shares = snapshot.shares_of[self.name]
        return snapshot.spec(self.name).fingerprint != self.fingerprint or not self._folded.keys() <= shares.keys()

    def advance(self, snapshot: Snapshot) -> None:
        fresh = {}
        if snapshot is not self._snapshot:
            self._spec, self._snapshot = snapshot.spec(self.name), snapshot  # its questions, say, may have changed
            shares = snapshot.shares_of[self.name]
            fresh = {key: value for key, value in shares.items() if self._folded.get(key) is not value}
        if fresh or self._has_news:
            self._rows.follower.advance([widen_share(self._spec, read_stored(SHARE, *each)) for each in fresh.items()])
            self._folded |= fresh
            self._shared_values |= {key.by for key in fresh}
            self._has_news, self.version = False, next(_VERSIONS)

    @property
    def is_whole(self) -> bool:
        """Not while workers rebuild the model: part of the posterior, or of the rows, would be missing."""
        shares = self._live.posteriors.shares
        return self._rows.all_fit and not (shares["outdated"] & (shares["rows"] > 0)).any()

    def kept_groups(self, by: str) -> int:
        return self._live.posteriors.total(self._index(by), "groups")

    def basis(self) -> dict[str, Any]:
        """About the posteriors that were consulted. With several workers, a summary can trail their shares."""
        posteriors, observations, settled, warnings = self._live.posteriors, 0, True, []
        for by in sorted(self.consulted):
            index, summary = posteriors.index[by], self.summary(by=by)
            observations += posteriors.total(index, "rows", "frozen_rows")
            settled &= summary.settled and bool(posteriors.settled[index])
            settled &= summary.record["digest"] == digest(posteriors, index)
            warnings += summary.warnings
        return {"model": self.name, "observations": observations, "settled": settled, "warnings": warnings}

    def misspelt_columns(self, rows: list[dict[str, Any]]) -> list[str]:
        """A row needs no group, so a slip in that column's name would pass for a new group."""
        given = {name for row in rows for name in row}
        absent = {name for factor in self._spec.design.factors for name in factor.columns} - given
        hints = {name: suggest(name, absent) for name in sorted(given - {*self._spec.columns})[:100] if len(name) < 200}
        return [f"The model does not use {name!r}.{hint}" for name, hint in hints.items() if hint]

    def report_renderer(self, by: str, most_groups: int) -> Callable[[], str]:
        """Takes what the report needs, so that it can be drawn while the model moves on."""
        effects: list[dict[str, Any]] | None = []
        if self._spec.traits.keeps_rows:
            effects = self.effects(by=by) if self.kept_groups(by) <= most_groups else None
        series = recent_series(self._live, self._index(by), effects) if effects else []
        return partial(render_report, self.summary(by=by), effects, series, self._spreads(by))

    def summary(self, *, by: str | int = "") -> Summary:
        """As the workers published it."""
        assert self._snapshot
        return self._snapshot.summary(self.name, self._live.posteriors.by_values[self._index(by)])

    def _warn_of_strangers(self, groups: list[str]) -> None:
        """A service is often asked about new groups alone, and the hint would cost a search of all the others."""

    def _index(self, by: object) -> int:
        index = super()._index(by)
        value, snapshot = self._live.posteriors.by_values[index], self._snapshot
        if value not in self._shared_values or not (snapshot and value in snapshot.by_values[self.name]):
            raise Unavailable("This posterior's first rows have come, and its estimate is about to. Try again.")
        self.consulted.add(value)
        return index
