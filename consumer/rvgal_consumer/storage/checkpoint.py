"""What a commit writes to the posteriors topic."""

from collections.abc import Iterator, Mapping
from uuid import uuid4

from rvgal_consumer.ingest.inputs import Inputs, Position
from rvgal_consumer.ingest.work import Write
from rvgal_consumer.ops.deployment import Deployment
from rvgal_consumer.storage.state_log import Checkpoints
from rvgal_engine.live_model import LiveModel
from rvgal_engine.results.checks import update_checks
from rvgal_engine.results.history import extend_history
from rvgal_engine.results.questions import answer_all, mark
from rvgal_engine.results.summary import digest, summarise
from rvgal_engine.snapshot.shares import export_shares
from rvgal_model.errors import RvgalError
from rvgal_schemas.records.checkpoints import PROGRESS, SHARE, read_stored
from rvgal_schemas.records.keys import (
    DetailsKey,
    HistoryKey,
    Key,
    ModelKey,
    PosteriorKey,
    ProgressKey,
    QuestionsKey,
    ShareKey,
)
from rvgal_schemas.records.latest import in_parts
from rvgal_schemas.records.outputs import DETAILS, HISTORY, MODEL_FILE, POSTERIOR, History, Point, Posterior
from rvgal_schemas.records.partitioning import home_partition
from rvgal_schemas.records.questions import QUESTIONS, add_paths, questions_record


class Checkpointer:
    """Each partition writes its own shares. A posterior's home partition also publishes its summary."""

    def __init__(self, deployment: Deployment, checkpoints: Checkpoints) -> None:
        self._kafka, self._partition_count, self._checkpoints = (
            deployment.kafka,
            deployment.partition_count,
            checkpoints,
        )
        self._room = deployment.room[self._kafka.topics.posteriors]
        self._histories: dict[Key, list[Point]] = {}
        self._homes: dict[tuple[str, str], int] = {}
        self._announced: set[str] = set()

    def home(self, model: str, by: str) -> int:
        if (model, by) not in self._homes:
            self._homes[model, by] = home_partition(model, by, self._partition_count)
        return self._homes[model, by]

    def forget_published(self) -> None:
        """After a restore: another worker may have published in the meantime."""
        self._histories.clear()
        self._announced.clear()

    def writes(
        self, models: Mapping[str, LiveModel], inputs: Inputs, writes: list[Write]
    ) -> tuple[list[Write], list[Posterior]]:
        """All of a transaction: these writes, then the shares and summaries, and last the progress.

        A backup relies on that order, and on each partition that has changed ending with its progress.
        """
        topics, records, published = self._kafka.topics, list[tuple[Key, bytes]](), list[Posterior]()
        for model in models.values():
            records += self._model_records(model, published)
        with_rows, commit = {write[3] for write in writes if write[0] == topics.groups}, uuid4().hex[:16]
        changed = {key.partition for key, _ in records if isinstance(key, ShareKey)}
        for reader, partition, position in inputs.positions():
            key, ends_rows = reader.key(partition), not reader.model and (partition in with_rows or not position.saved)
            if ends_rows:
                position.progress["commit"] = commit
            if position.progress != position.saved or (not reader.model and partition in changed):
                changed.add(partition % self._partition_count)
                records.append((key, PROGRESS.encode(position.progress)))
            if ends_rows:
                writes.append((topics.groups, records[-1][1], key.encode(), partition))
        parts = (part for key, value in records for part in in_parts(key, value, self._room))
        return [*writes, *((topics.posteriors, value, key.encode(), 0) for key, value in parts)], published

    def _model_records(self, model: LiveModel, published: list[Posterior]) -> Iterator[tuple[Key, bytes]]:
        posteriors, spec = model.posteriors, model.spec
        posteriors.refresh()
        update_checks(model)
        for share in export_shares(model, sorted(posteriors.unsaved)) if posteriors.unsaved else ():
            yield ShareKey(share["partition"], spec.name, share["by"]), SHARE.encode(share)
        for index in sorted(posteriors.changed):
            by = posteriors.by_values[index]
            if self.home(spec.name, by) not in model.owned:
                continue
            if spec.name not in self._announced:
                self._announced.add(spec.name)
                yield ModelKey(spec.name), MODEL_FILE.encode({"format": MODEL_FILE.format, "text": spec.to_toml()})
            published.append(summarise(model, index))
            yield DetailsKey(spec.name, by), DETAILS.encode(published[-1]["details"])
            yield PosteriorKey(spec.name, by), POSTERIOR.encode(published[-1])
            published[-1]["answers"] = answer_all(spec, published[-1], spec.questions)
            key = HistoryKey(spec.name, by)
            if extend_history(points := self._history(key, spec.fingerprint), model, index):
                mark(points[-1], published[-1]["answers"])
                yield key, HISTORY.encode(History(format=HISTORY.format, fingerprint=spec.fingerprint, points=points))
            if spec.questions or QuestionsKey(spec.name, by) in self._checkpoints.latest:  # removed answers must go
                yield QuestionsKey(spec.name, by), QUESTIONS.encode(questions_record(published[-1], points))
        posteriors.unsaved.clear()
        posteriors.changed.clear()

    def _history(self, key: HistoryKey, fingerprint: str) -> list[Point]:
        if key not in self._histories:
            value = self._checkpoints.latest.get(key)
            history = read_stored(HISTORY, key, value) if value else None
            self._histories[key] = history["points"] if history and history["fingerprint"] == fingerprint else []
            if value := self._checkpoints.latest.get(paths := QuestionsKey(key.model, key.by)):
                add_paths(self._histories[key], read_stored(QUESTIONS, paths, value))
        return self._histories[key]

    def other_writer(self, positions: Mapping[int, Position]) -> str | None:
        """Another consumer group that has moved one of these partitions on since its restore."""
        for partition, position in positions.items():
            progress = self._checkpoints.latest.progress(ProgressKey(partition))
            moved = progress and progress["next_offset"] > position.first
            if progress and moved and progress["consumer_group"] != self._kafka.consumer_group:
                return progress["consumer_group"]
        return None

    def all_published(self, models: Mapping[str, LiveModel]) -> bool:
        """Whether the log shows every posterior final."""
        for name, model in models.items():
            for by, index in model.posteriors.index.items():
                key = PosteriorKey(name, by)
                if key not in self._checkpoints.latest:
                    return False
                summary = read_stored(POSTERIOR, key, self._checkpoints.latest[key])
                if (summary["digest"], summary["fingerprint"]) != (
                    digest(model.posteriors, index),
                    model.spec.fingerprint,
                ):
                    return False
                if model.posteriors.is_stuck(index):
                    raise RvgalError(f"The posterior of {name!r} did not converge. `rvgal show {name}` says more.")
                if model.spec.traits.keeps_rows and not summary["settled"]:
                    return False
        return True
