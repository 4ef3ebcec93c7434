"""Reading what workers have published. Needs no torch."""

from collections.abc import Iterator
from contextlib import closing
from functools import lru_cache

from rvgal.naming import NotPublished, choose_by
from rvgal.summary import Summary
from rvgal_consumer.storage.state_log import Checkpoints
from rvgal_model.errors import suggest
from rvgal_model.spec import ModelSpec, parse_model
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import end_offsets, read_to_end
from rvgal_schemas.records.checkpoints import SHARE, Share, read_stored
from rvgal_schemas.records.keys import DetailsKey, HistoryKey, ModelKey, PosteriorKey, QuestionsKey, ShareKey
from rvgal_schemas.records.latest import Latest
from rvgal_schemas.records.outputs import DETAILS, HISTORY, MODEL_FILE, POSTERIOR, Point
from rvgal_schemas.records.questions import QUESTIONS, add_paths


def read_posterior(name: str, *, by: str | int = "", kafka: KafkaSettings | None = None) -> Summary:
    """The latest committed posterior of a running model. `kafka` defaults to the `RVGAL_*` variables."""
    summaries = {each.by: each for each in Published(kafka or KafkaSettings.from_env()).summaries(name)}
    return summaries[choose_by(name, by, summaries)]


@lru_cache(maxsize=64)
def _parse(text: str) -> ModelSpec:
    return parse_model(text, "the published model file")


class Published:
    """The latest value of each key in the posteriors topic."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self.kafka, self.topic = kafka, kafka.topics.posteriors
        self.latest = Latest()
        for message in read_to_end(kafka, self.topic, [0]):
            self.latest.take(message.key(), message.value())

    def follow(self, seconds: float = 0.5) -> Iterator[None]:
        """Keep up with the topic for ever, pausing this often."""
        yield
        end = end_offsets(self.kafka, self.topic, [0])
        with closing(Checkpoints(self.kafka)) as log:
            while True:
                log.follow(seconds)
                if log.has_passed(end):
                    self.latest = log.latest
                yield

    def names(self) -> list[str]:
        return sorted(key.model for key in self.latest if isinstance(key, ModelKey))

    def spec(self, name: str) -> ModelSpec:
        if (key := ModelKey(name)) not in self.latest:
            raise NotPublished(
                f"{self.topic} holds no posterior of {name!r}.{suggest(name, self.names())} "
                "One appears once `rvgal worker` has read some of its rows."
            )
        return _parse(read_stored(MODEL_FILE, key, self.latest[key])["text"])

    def summaries(self, name: str) -> list[Summary]:
        """One for each value of `by`, in order."""
        spec = self.spec(name)
        keys = sorted((key for key in self.latest if isinstance(key, PosteriorKey) and key.model == name), key=str)
        records = [read_stored(POSTERIOR, key, self.latest[key]) for key in keys]
        for record in records:
            if (key := DetailsKey(name, record["by"])) in self.latest:
                record["details"] = read_stored(DETAILS, key, self.latest[key])
        return [Summary(spec, record, self.history(spec, record["by"])) for record in records]

    def shares(self, name: str) -> list[Share]:
        from rvgal_engine.snapshot.widening import widen_share  # loads torch, as whatever needs shares does

        keys = (key for key in self.latest if isinstance(key, ShareKey) and key.model == name)
        return [widen_share(self.spec(name), read_stored(SHARE, key, self.latest[key])) for key in keys]

    def history(self, spec: ModelSpec, by: str) -> list[Point]:
        if (key := HistoryKey(spec.name, by)) not in self.latest:
            return []
        history = read_stored(HISTORY, key, self.latest[key])
        if (paths := QuestionsKey(spec.name, by)) in self.latest:
            add_paths(history["points"], read_stored(QUESTIONS, paths, self.latest[paths]))
        return history["points"] if history["fingerprint"] == spec.fingerprint else []
