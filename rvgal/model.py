"""A model in this process, with no broker."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rvgal import saving
from rvgal.batching import as_batch, gathered, group_names, join_chunks, withdrawal
from rvgal.display import counted
from rvgal.means import Grid, population_means
from rvgal.naming import choose_by, label
from rvgal.summary import Summary
from rvgal.tracing import in_steps, noting_first
from rvgal_engine.live_model import LiveModel, Outcome
from rvgal_engine.posterior.layout import require_device
from rvgal_engine.results import answers
from rvgal_engine.results.history import amend_history, extend_history
from rvgal_engine.results.population import back_transformed, response_inverse
from rvgal_engine.results.quantile_residuals import quantile_residuals
from rvgal_engine.results.questions import answer_all, answer_draws, mark
from rvgal_engine.results.recent_series import recent_series
from rvgal_engine.results.spreads import kept_spreads
from rvgal_engine.results.summary import summarise
from rvgal_engine.rows.batch import Batch, group_name, split_name
from rvgal_engine.snapshot.shares import fold_shares
from rvgal_model.design.spreads import Spread, add_spreads, decoders
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.spec import ModelSpec, load_model
from rvgal_schemas.records.outputs import Point
from rvgal_tables import Chunk, DataWarning, Notes, ReadOptions, describe_dropped, model_from_data, read_rows
from rvgal_tables.options import DEFAULT_OPTIONS

if TYPE_CHECKING:  # a fit starts sooner without Kafka's client
    from rvgal_schemas.kafka.client import KafkaSettings

Path = str | os.PathLike[str]

LEAST_DATE_SECONDS = 1e7  # a column of dates has a mean this far from 1970, unless they fall within months of it


class Model:
    """A posterior that follows its data.

    Data are a file's path, a pandas or polars frame, an Arrow table, a dict of columns, or one or more row dicts.
    """

    def __init__(self, model: Path | ModelSpec, *, device: str = "auto") -> None:
        """Start from a model file. `device` is auto, cpu or cuda."""
        self._spec = model if isinstance(model, ModelSpec) else load_model(model)
        self._live = LiveModel(self._spec, require_device(device))
        self._histories: dict[str, list[Point]] = {}
        self._notes = Notes()
        kept = decoders(self._spec.design) if self._spec.traits.keeps_rows else {}
        self._not_kept = [name for name in self._spec.design.predictor_columns if name not in kept]
        if not self._spec.by:
            self._live.shares_for(["-"], np.zeros(1, np.int64))  # before any rows, the posterior is the prior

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
    def from_data(
        cls,
        model: Path | ModelSpec,
        data: Any,
        *,
        device: str = "auto",
        options: ReadOptions = DEFAULT_OPTIONS,
        trace: bool = False,
    ) -> Self:
        """Fit data a block at a time, so that a file can be larger than memory.

        With `trace`, a second model takes the first rows in steps, to give the report a trajectory.
        """
        fitted = cls(model, device=device)
        spec, chunks = fitted._spec, gathered(fitted._spec, fitted._read(data, options, fitted._notes))
        first = next(chunks, None)
        if first is None:
            raise RvgalError("No complete rows are left to fit. Check the columns named above for missing values.")
        traced: list[Chunk] = []
        fitted._absorb(noting_first(chain([first], chunks), traced) if trace else chain([first], chunks))
        if start := join_chunks(traced):
            stepped = cls(spec, device=device)
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                for part in in_steps(spec, start)[:-1]:
                    stepped._absorb([part])
            for by, points in fitted._histories.items():
                early, rows = stepped._histories.get(by, ()), points[-1]["observations"]
                points[:0] = [point for point in early if spec.window or point["observations"] < rows]
        return fitted

    @classmethod
    def from_kafka(cls, name: str, *, kafka: "KafkaSettings | None" = None, device: str = "auto") -> Self:
        """A copy of a running model as it stands, kept rows included. Changing it changes nothing in Kafka."""
        from rvgal.live import Published
        from rvgal_consumer.storage.stored_rows import RowLoader
        from rvgal_schemas.kafka.client import KafkaSettings
        from rvgal_schemas.kafka.log_reader import read_to_end
        from rvgal_schemas.kafka.topics import require_topics

        kafka = kafka or KafkaSettings.from_env()
        published, topic = Published(kafka), kafka.topics.groups
        model = cls(published.spec(name), device=device)
        model._live = live = LiveModel(model._spec, require_device(device), owned=())
        fold_shares(live, published.shares(name))
        loader, messages = RowLoader({name: live}), read_to_end(kafka, topic)
        while part := list(islice(messages, 20_000)):
            loader.load(part)
        loader.finish(set(range(require_topics(kafka, topic)[topic])), exact=False)
        live.settle()
        model._histories = {by: published.history(model._spec, by) for by in live.posteriors.index}
        return model

    @classmethod
    def load(cls, path: Path, *, device: str = "auto") -> Self:
        """Open a file that `save` wrote."""
        live, histories, reading = saving.load(path, require_device(device))
        model = cls(live.spec, device=device)
        live.settle()  # if its terms were made under earlier rules
        model._live, model._histories, model._notes = live, histories, Notes.from_dict(reading)
        return model

    def __repr__(self) -> str:
        return f"<rvgal.Model {self._spec.name}: {self._spec.formula}, {self._spec.family}>"

    def to_toml(self) -> str:
        """The model file, for a worker and its producers. It holds the priors, not the posterior."""
        return self._spec.to_toml()

    def save(self, path: Path) -> None:
        """Write everything, the kept rows too, so that a loaded copy goes on as this one would."""
        saving.save(path, self._live, self._histories, self._notes.to_dict())

    def update(self, data: Any, *, id: str | int | None = None, options: ReadOptions = DEFAULT_OPTIONS) -> Self:
        """Add rows and settle. Rows of a known group join it; rows with a known `id`, or row id, replace the old.

        An update that is refused changes nothing, unless its error says what was added.
        """
        if id is not None and self._spec.row_id:
            raise RvgalError(f"Each row takes its id from the column {self._spec.row_id!r}. Leave out the id.")
        notes = Notes()
        chunk = join_chunks(list(self._read(data, options, notes)))
        self._absorb([chunk] if chunk else [], None if id is None else label(id))
        self._notes.add(notes)
        return self

    def forget(self, group: str | int, *, record: str | int | None = None, by: str | int = "") -> Self:
        """Withdraw a whole group, or its rows with this id, and settle."""
        name = group_name(choose_by(self._spec.name, by, self.by_values), label(group))
        before = self._live.posteriors.shares["rows"].sum()
        outcome = self._apply(withdrawal(self._spec, name, None if record is None else label(record)))
        self._settle()
        for rejection in outcome.rejections.values():
            raise RvgalError(f"Group {group!r}: {rejection.message}")
        if self._live.posteriors.shares["rows"].sum() == before:
            what = f"The group {group!r} has no rows" + ("" if record is None else f" with the id {record!r}")
            warnings.warn(f"{what}, so nothing was withdrawn.", DataWarning, stacklevel=2)
        return self

    @property
    def by_values(self) -> list[str]:
        """The values of the `by` column that have a posterior; `[""]` for a model without `by`."""
        return sorted(self._live.posteriors.index)

    def summary(self, *, by: str | int = "") -> Summary:
        """The posterior as it stands. Later updates leave the result alone."""
        record = summarise(self._live, self._index(by))
        return Summary(self._spec, record, self._histories.get(record["by"], ()), self._notes)

    def effects(self, *groups: str | int, by: str | int = "") -> list[dict[str, Any]]:
        """Random effects of all kept groups, or of the named ones and those nested in them.

        Each has `factor`, `group`, `term`, `mean`, `sd` and `mode`.
        """
        if not self._spec.traits.keeps_rows:
            raise RvgalError("Method paper keeps no rows, so it has no group effects. Use method adaptive.")
        index, posteriors = self._index(by), self._live.posteriors
        if not groups:
            held = np.array([*answers.held_groups(self._live, index).values()], np.int64)
            return self._with_outcome(answers.group_effects(self._live, index, held))
        wanted = dict.fromkeys(map(label, groups))
        places = self._live.groups.find([group_name(posteriors.by_values[index], group) for group in wanted])
        known = {group: place for group, place in zip(wanted, places.tolist(), strict=True) if place >= 0}
        levels = {name for each in posteriors.levels for name in each.values()}
        for group in wanted:
            if group not in known and group not in levels:
                hint = suggest(group, [*islice(answers.held_groups(self._live, index), 10_000), *levels])
                raise RvgalError(f"No rows of the group {group!r} are kept.{hint}")
        crossed = {factor.name for factor in self._spec.design.crossed}
        found = answers.group_effects(self._live, index, places[places >= 0])
        return self._with_outcome(each for each in found if each["factor"] not in crossed or each["group"] in wanted)

    def predict(
        self, data: Any, *, level: float = 0.9, back_transform: bool = False, options: ReadOptions = DEFAULT_OPTIONS
    ) -> list[dict[str, Any]]:
        """For each row: `mean` with `mean_lower` and `mean_upper`, and `lower` and `upper` for a new response.

        `row` counts the input's rows from 0. A group that is unknown, frozen or not given is treated as new.
        For a response such as log(y), `scale` says so, and `back_transform` gives the figures for y.
        """
        if not 0 < level < 1:
            raise RvgalError(f"The level must lie between 0 and 1, such as 0.9, not {level}.")
        if back_transform:
            response_inverse(self._spec)  # refuses before the work
        found, is_file, notes, first = [], False, Notes(), None
        for chunk in self._read(data, options, notes, response=False):
            is_file, first = chunk.table.is_file, first or chunk
            names, members = group_names(self._spec, chunk), dict[str, list[int]]()
            for row, name in enumerate(names):
                members.setdefault(split_name(name)[0], []).append(row)
            for by, rows in members.items():
                own = [names[row] for row in rows]
                results = answers.predict(self._live, self._index(by), own, chunk.coded.matrix[rows], level)
                if scale := self._spec.transformed_response:
                    results = (
                        self._back_transformed(results, by, level)
                        if back_transform
                        else [each | {"scale": scale} for each in results]
                    )
                for row, name, result in zip(chunk.positions[rows].tolist(), own, results, strict=True):
                    found.append({"row": row, "group": split_name(name)[1], **result})
        if first:
            self._refuse_stray_dates(first, notes)
        named = list(dict.fromkeys(result["group"] for result in found if result["group"]))
        if len(named) > (not is_file) and not any(result["known_group"] for result in found):
            self._warn_of_strangers(named)
        return self._with_outcome(sorted(found, key=lambda result: result["row"]))

    def means(
        self,
        vary: str | Sequence[str] = (),
        *,
        at: Mapping[str, Any] | None = None,
        back_transform: bool = False,
        by: str | int = "",
    ) -> dict[str, Any]:
        """Expected responses over the population of groups, under `means`, and their comparisons, under `contrasts`.

        The values of the predictors in `vary` are compared. `at` fixes predictors, each at one value or several. Other
        numbers are held at their means, and other categories are averaged with equal weights.
        """
        grid = Grid(self.summary(by=by), self._spreads(by))
        return population_means(grid, [vary] if isinstance(vary, str) else vary, at or {}, back_transform)

    def report(self, path: Path, *, by: str | int = "") -> None:
        """Write one self-contained HTML page."""
        from rvgal.report import write_report

        effects = self.effects(by=by) if self._spec.traits.keeps_rows else []
        series = recent_series(self._live, self._index(by), effects)
        residuals = quantile_residuals(self._live, self._index(by))
        write_report(path, self.summary(by=by), effects, series, self._spreads(by), residuals)

    def _index(self, by: object) -> int:
        """A posterior that is about to be read. Refining waits for this, so that updates do not pay for it."""
        live = self._live
        index = live.posteriors.index[by := choose_by(self._spec.name, by, live.posteriors.index)]
        live.refinements.complete(index)
        if (points := self._histories.get(by)) and amend_history(points, live, index) and self._spec.questions:
            mark(points[-1], answer_all(self._spec, summarise(live, index), self._spec.questions))
        return index

    def _spreads(self, by: object) -> dict[str, Spread]:
        return self._notes.spreads | kept_spreads(self._live, self._index(by))

    def _back_transformed(self, results: list[dict[str, Any]], by: str, level: float) -> list[dict[str, Any]]:
        draws, (column,) = answer_draws(self._spec, self.summary(by=by).record), self._spec.design.response_columns
        return [each | {"scale": column} for each in back_transformed(self._spec, draws, results, level)]

    def _with_outcome(self, rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
        outcome = self._spec.modelled
        return [row | {"modelled": outcome} for row in rows] if outcome else list(rows)

    def _refuse_stray_dates(self, first: Chunk, notes: Notes) -> None:
        """A model file need not list its date columns, so for the others the model's own rows decide."""
        for name in notes.date_columns.keys() - {*self._spec.settings.read.date_columns, *self._notes.date_columns}:
            usual = self._spreads(split_name(group_names(self._spec, first)[0])[0]).get(name)
            if usual and abs(usual.mean) < LEAST_DATE_SECONDS:
                raise RvgalError(
                    f"{first.where(0)}, column {name!r}: this is a date, but the model's values are numbers near "
                    f"{usual.mean:.3g}. Give a number."
                )

    def _warn_of_strangers(self, groups: list[str]) -> None:
        indices = self._live.posteriors.index.values()
        known = list(islice((name for index in indices for name in answers.held_groups(self._live, index)), 10_000))
        if known:
            warnings.warn(
                f"The model knows none of these groups, such as {groups[0]!r}, so each is predicted as a new one. "
                f"Ids are compared as text, and the model's look like {known[0]!r}.{suggest(groups[0], known)}",
                DataWarning,
                stacklevel=3,
            )

    def _read(self, data: Any, options: ReadOptions, notes: Notes, response: bool = True) -> Iterator[Chunk]:
        for chunk in read_rows(data, self._spec, options, response=response, notes=notes):
            if chunk.columns.count:
                add_spreads(notes.spreads, {name: Spread.of(chunk.columns.numbers[name]) for name in self._not_kept})
                yield chunk
        if notes.dropped:
            warnings.warn(describe_dropped(notes.dropped), DataWarning, stacklevel=3)

    def _absorb(self, chunks: Iterable[Chunk], record_id: str | None = None) -> None:
        late = 0
        for chunk in chunks:
            batch = as_batch(self._spec, chunk, record_id)
            self._live.admit(batch, foreseen := Outcome())  # a caller in Python wants all of an update, or none
            if refused := foreseen.rejections:
                raise RvgalError(f"{chunk.where(min(refused))}: {refused[min(refused)].message} Nothing was changed.")
            outcome = self._apply(batch)
            late += outcome.late_rows
            if refused := {row: why for row, why in outcome.rejections.items() if why.reason != "late"}:
                self._settle()
                names = group_names(self._spec, chunk)
                groups = ", ".join(dict.fromkeys(repr(split_name(names[row])[1]) for row in sorted(refused)))
                raise RvgalError(
                    f"{chunk.where(min(refused))}: {refused[min(refused)].message} Left out: the new rows of "
                    f"{groups}. All other groups' rows were added."
                )
        self._settle()
        if late:
            warnings.warn(f"Left out {counted(late, 'row')} already out of the window.", DataWarning, stacklevel=3)

    def _apply(self, batch: Batch) -> Outcome:
        live = self._live
        if len(live.owned) > 1:  # a copy from Kafka keeps each group on the partition that it came from
            batch = replace(batch, partition=live.partitions_of(batch.names).clip(0))
        return live.apply(batch)

    def _settle(self) -> None:
        self._live.settle()
        posteriors = self._live.posteriors
        for index in posteriors.changed:
            by = posteriors.by_values[index]
            # A full window's count stands still while its posterior moves, so every update is a point.
            points = self._histories.setdefault(by, [])
            if extend_history(points, self._live, index, always=self._spec.window is not None) and self._spec.questions:
                mark(points[-1], answer_all(self._spec, summarise(self._live, index), self._spec.questions))
        posteriors.changed.clear()
