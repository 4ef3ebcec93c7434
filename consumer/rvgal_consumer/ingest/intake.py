"""From input messages to updated models, and the records that say what became of each message."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from confluent_kafka import Message

from rvgal_consumer.storage.transaction import Write
from rvgal_engine.live_model import LiveModel, Outcome
from rvgal_engine.results.answers import Arrivals
from rvgal_engine.results.summary import now
from rvgal_engine.rows.batch import Rejection
from rvgal_engine.rows.coding import code_observations
from rvgal_model.labels import MAX_NAME_CHARACTERS
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.registry import MAGIC, RegistryDecoder, RegistryUnavailable
from rvgal_schemas.records.bulk import decode_all
from rvgal_schemas.records.columns import Observations
from rvgal_schemas.records.framing import UnreadableRecord
from rvgal_schemas.records.keys import RowsKey, effect_key, rejected_key
from rvgal_schemas.records.observation import MAX_RECORD_BYTES, OBSERVATION
from rvgal_schemas.records.outputs import GROUP_UPDATE, REJECTED, Rejected
from rvgal_schemas.records.partitioning import home_partition

LONGEST_REJECTED_PART = 3_500_000  # a key and a value of this size fit the rejected topic's limit

TOO_LARGE = Rejection("too_large", f"The record is over {MAX_RECORD_BYTES:,} bytes. Split its rows among several.")
EMPTY = Rejection("unreadable", "The record has no value. To withdraw rows, send the action FORGET_RECORD.")
UNKNOWN_MODEL = Rejection("unknown_model", "No model file has this name. Add one, then run `rvgal rejected --replay`.")
NOT_AT_HOME = Rejection(
    "wrong_partition",
    "Method paper is sequential, so its records must be keyed by the model's name alone. Set the method in the "
    "model file that the producer uses too.",
)


@dataclass
class Work:
    """One transaction's records, and what to count once it has committed."""

    writes: list[Write] = field(default_factory=list)
    records: Counter[str] = field(default_factory=Counter)
    rows: Counter[str] = field(default_factory=Counter)
    late_rows: Counter[str] = field(default_factory=Counter)
    rejected: list[tuple[str, int, int]] = field(default_factory=list)  # reason, partition, offset
    delayed: dict[int, int] = field(default_factory=dict)  # partition -> offset to read again
    delay_cause: str = ""
    earlier_rows: int = 0
    arrivals: list[tuple[Arrivals, set[int]]] = field(default_factory=list)


class Intake:
    def __init__(self, kafka: KafkaSettings, partition_count: int) -> None:
        self._topics, self._partition_count = kafka.topics, partition_count
        self._registry = RegistryDecoder(kafka)

    def take(self, models: Mapping[str, LiveModel], messages: list[Message]) -> Work:
        work = Work()
        messages, values = self._readable(messages, work)
        designs = [model.spec.design for model in models.values()]
        numbers = {name for design in designs for name in design.numeric_columns}
        records, places, errors = decode_all(values, numbers, {name for each in designs for name in each.label_columns})
        for place, error in errors.items():
            self._reject(work, messages[place], "", Rejection("unreadable", str(error)))
        partitions = np.fromiter(map(Message.partition, messages), np.int64, len(messages))
        for name in sorted(set(records.model.tolist())):
            own = np.flatnonzero(records.model == name)
            if name not in models:
                for place in places[own].tolist():
                    self._reject(work, messages[place], name[:MAX_NAME_CHARACTERS], UNKNOWN_MODEL)
                continue
            if models[name].spec.traits.sequential:
                home = home_partition(name, "", self._partition_count)
                # Of records keyed by group, those that happen to land at home would make a partial posterior.
                keyed = [(messages[place].key() or b"").startswith(f"{name}/".encode()) for place in places[own]]
                strays = (partitions[places[own]] != home) | keyed
                for place in places[own[strays]].tolist():
                    self._reject(work, messages[place], name, NOT_AT_HOME)
                own = own[~strays]
            if at := places[own].tolist():
                entries = partitions[at].tolist(), [values[place] for place in at], [messages[place] for place in at]
                self._apply(models[name], records.take(own), *entries, work)
        return work

    def _readable(self, messages: list[Message], work: Work) -> tuple[list[Message], list[bytes]]:
        readable, values = [], []
        for message in messages:
            value = message.value()
            if work.delayed and message.partition() in work.delayed:
                continue
            if not value or len(value) > MAX_RECORD_BYTES:
                self._reject(work, message, "", TOO_LARGE if value else EMPTY)
            elif not value.startswith(MAGIC) or (value := self._from_registry(message, value, work)):
                readable.append(message)
                values.append(value)
        return readable, values

    def _from_registry(self, message: Message, value: bytes, work: Work) -> bytes | None:
        """The record in single-object framing, which is how it is stored: a restore then needs no registry."""
        try:
            if work.delayed:  # one timeout a batch is enough
                raise RegistryUnavailable(work.delay_cause)
            return OBSERVATION.encode(self._registry.decode(value))
        except UnreadableRecord as error:
            self._reject(work, message, "", Rejection("unreadable", str(error)))
        except RegistryUnavailable as error:
            work.delayed[message.partition() or 0], work.delay_cause = message.offset() or 0, str(error)
        return None

    def _apply(
        self,
        model: LiveModel,
        records: Observations,
        partitions: list[int],
        values: list[bytes],
        messages: list[Message],
        work: Work,
    ) -> None:
        name, topic = model.spec.name, self._topics.groups
        batch, rejections = code_observations(model.spec, records, partitions)
        arrivals = Arrivals(model, batch) if model.spec.publish_effects else None
        outcome = model.apply(batch)
        work.writes += [
            (topic, values[record], RowsKey(name, record_hash, group).encode(), partitions[record])
            for record, group, record_hash in outcome.kept
        ]
        self.note_removals(name, outcome, work)
        for record, rejection in sorted((rejections | outcome.rejections).items()):
            self._reject(work, messages[record], name, rejection)
        refused = list(outcome.rejections)
        work.records[name] += len(batch) - len(refused)
        work.rows[name] += int(batch.count.sum() - batch.count[batch.origin.searchsorted(refused)].sum())
        work.late_rows[name] += outcome.late_rows
        work.earlier_rows += outcome.earlier_rows
        if arrivals:
            work.arrivals.append((arrivals, {record for record, _, _ in outcome.kept}))

    def note_removals(self, name: str, outcome: Outcome, work: Work) -> None:
        topic = self._topics.groups
        for partition, group, record_hash in outcome.dropped:
            work.writes.append((topic, None, RowsKey(name, record_hash, group).encode(), partition))
        work.writes += [(topic, value, key.encode(), partition) for partition, key, value in outcome.writes]

    def note_effects(self, work: Work) -> None:
        for arrivals, accepted in work.arrivals:
            for partition, update in arrivals.updates(accepted):
                key = effect_key(update["model"], update["by"], update["group"])
                work.writes.append((self._topics.effects, GROUP_UPDATE.encode(update), key, partition))

    def _reject(self, work: Work, message: Message, model: str, rejection: Rejection) -> None:
        key, value = message.key(), message.value()
        record = Rejected(
            topic=self._topics.observations,
            partition=message.partition() or 0,
            offset=message.offset() or 0,
            rejected_at=now(),
            model=model,
            reason=rejection.reason,
            message=rejection.message,
            key=key and key[:LONGEST_REJECTED_PART],
            value=value and value[:LONGEST_REJECTED_PART],
            truncated=max(len(key or b""), len(value or b"")) > LONGEST_REJECTED_PART,
        )
        origin = rejected_key(record["partition"], record["offset"])
        work.writes.append((self._topics.rejected, REJECTED.encode(record), origin, 0))
        work.rejected.append((rejection.reason, record["partition"], record["offset"]))
