"""From messages to updated models, and the records that say what became of each message."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from confluent_kafka import Message
from xxhash import xxh3_64_hexdigest

from rvgal_consumer.ingest.inputs import Fetched, Reader
from rvgal_consumer.ingest.routing import Strays, by_message, empty_move, encode_move, forward, homes_of, send_home
from rvgal_consumer.ingest.send_times import SendTimes
from rvgal_consumer.ingest.unpacking import Entries, Unpacker, joined
from rvgal_consumer.ingest.work import Work
from rvgal_consumer.ops.deployment import Deployment
from rvgal_consumer.storage.state_log import Checkpoints
from rvgal_engine.live_model import LiveModel, Outcome
from rvgal_engine.results.answers import Arrivals
from rvgal_engine.results.summary import now
from rvgal_engine.rows.batch import Batch, Rejection, hash_all
from rvgal_engine.rows.coding import code_observations
from rvgal_model.labels import MAX_NAME_CHARACTERS
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.bulk import decode_all
from rvgal_schemas.records.checkpoints import FORGOTTEN
from rvgal_schemas.records.columns import FORGET_RECORD, Observations, texts
from rvgal_schemas.records.keys import ForgottenKey, effect_key, rejected_key, rows_key
from rvgal_schemas.records.moves import ORIGIN, InputMessage
from rvgal_schemas.records.observation import FOR_GOOD
from rvgal_schemas.records.outputs import GROUP_UPDATE

if TYPE_CHECKING:
    from rvgal_consumer.ingest.topic_rows import TopicRows

UNKNOWN_MODEL = Rejection("unknown_model", "No model file has this name. Add one, then run `rvgal rejected --replay`.")
NO_INPUT = Rejection("unknown_model", "No model file has this name and an [input]. Add one, then replay again.")
NOT_AT_HOME = Rejection(
    "wrong_partition",
    "Method paper is sequential, so its records must be keyed by the model's name alone. Set the method in the "
    "model file that the producer uses too.",
)


class Intake:
    """Everything here is memory that a failed commit outdates, so the worker then makes a new one."""

    def __init__(
        self,
        models: Mapping[str, LiveModel],
        deployment: Deployment,
        checkpoints: Checkpoints,
        topic_rows: Mapping[str, "TopicRows"],
        unpacker: Unpacker,
    ) -> None:
        self.models, self._deployment, self._checkpoints = models, deployment, checkpoints
        self._topic_rows, self._unpacker, self._topics = topic_rows, unpacker, deployment.kafka.topics
        specs = {name: model.spec for name, model in models.items()}
        self.send_times = {name: SendTimes(spec, self._topics.groups) for name, spec in specs.items()}
        self.strays = Strays(specs, deployment.partition_count)
        self._forgotten: dict[str, set[int]] = defaultdict(set)  # before the posteriors topic shows them

    def release(self, partition: int) -> None:
        self.strays.release(partition)
        for name, model in self.models.items():
            model.release(partition)
            self.send_times[name].release(partition)

    def take(self, reader: Reader, fetched: Fetched, work: Work) -> None:
        delayed: dict[int, int] = {}
        if fetched:
            work.read += len(fetched)
            work.first_timestamp = work.first_timestamp or int(fetched.origins["time"][0])
        if fetched and reader.model:
            runs = {partition: position.progress["run"] for partition, position in reader.positions.items()}
            delayed = self._topic_rows[reader.model].send(fetched, runs, self._forgotten_of(reader.model), work)
        elif fetched:
            entries, replays, delayed = self._unpacker.unpack(fetched, work)
            self._take_entries(entries, work)
            self._replay(replays, work)
        reader.advance(fetched, delayed)

    def _forgotten_of(self, model: str) -> set[int]:
        stored, own = self._checkpoints.forgotten[model], self._forgotten[model]
        own -= stored & own
        return stored | own if own else stored

    def _replay(self, replays: list[tuple[Message, InputMessage]], work: Work) -> None:
        batches: dict[tuple[str, int, str], list[tuple[Message, InputMessage]]] = defaultdict(list)
        for message, source in replays:
            if source.model in self._topic_rows:
                batches[source.model, source.partition, source.run].append((message, source))
            else:
                work.reject_message(message, source.model[:MAX_NAME_CHARACTERS], NO_INPUT, source)
        for (model, partition, run), batch in batches.items():
            origins = np.array([(partition, source.offset, source.time) for _, source in batch], ORIGIN)
            fetched = Fetched([message for message, _ in batch], origins)
            self._topic_rows[model].send(fetched, {partition: run}, self._forgotten_of(model), work, replayed=True)

    def _take_entries(self, entries: Entries, work: Work) -> None:
        designs = [model.spec.design for model in self.models.values()]
        numbers = {name for design in designs for name in design.numeric_columns}
        labels = {name for design in designs for name in design.label_columns}
        records, places, errors = decode_all(entries.values.tolist(), numbers, labels)
        for place, error in errors.items():
            self._reject(entries, place, "", Rejection("unreadable", str(error)), work)
        names = set(records.model.tolist())
        for name in sorted(names & self.models.keys()):
            own = np.flatnonzero(records.model == name)
            self._take_model(self.models[name], records.take(own), entries.take(places[own]), work)
        for place, name in zip(places.tolist(), records.model, strict=True) if names - self.models.keys() else ():
            if name not in self.models:
                self._reject(entries, place, name[:MAX_NAME_CHARACTERS], UNKNOWN_MODEL, work)

    def _take_model(self, model: LiveModel, records: Observations, entries: Entries, work: Work) -> None:
        name = model.spec.name
        # 1. Code the rows, and send on the records whose group lives elsewhere.
        batch, rejections = code_observations(model.spec, records, entries.partition)
        batch = self._route(model, batch, entries, rejections, work)
        # 2. Leave out what has been withdrawn for good, or overtaken on its way here.
        batch = self._without_forgotten(name, batch, records, work)
        overtaken = np.zeros(len(batch), bool)
        if not model.spec.traits.sequential:
            overtaken = self.send_times[name].screen(batch, entries.take(batch.origin), work.writes)
        skipped = dict(zip(batch.origin[overtaken].tolist(), batch.count[overtaken].tolist(), strict=True))
        # 3. Apply the rest.
        if len(batch := batch.take(~overtaken)):
            rejections |= self._apply(model, batch, entries, work)
        # 4. Account for what was not applied. A record that joined several messages gets another try, in pieces.
        pieces = []
        for place in sorted(rejections.keys() | skipped.keys()):
            value, carrier, partition = entries.values[place], entries.carrier[place], entries.partition[place]
            if entries.moved[place] and (split := by_message(value, carrier, partition)):
                pieces.append(split)
            elif place in skipped:
                work.skipped[name, "superseded"] += skipped[place]
            else:
                self._reject(entries, place, name, rejections[place], work)
        if pieces:
            self._take_entries(joined(pieces), work)

    def _route(
        self, model: LiveModel, batch: Batch, entries: Entries, rejections: dict[int, Rejection], work: Work
    ) -> Batch:
        """The records that are at home."""
        spec = model.spec
        homes = homes_of(spec, batch.names, self._deployment.partition_count)
        away = homes != batch.partition
        if spec.traits.sequential:
            # Of records keyed by group, those that happen to land at home would make a partial posterior.
            carriers, by_group = entries.carrier[batch.origin], f"{spec.name}/".encode()
            away |= np.array([isinstance(m, Message) and (m.key() or b"").startswith(by_group) for m in carriers], bool)
            rejections |= dict.fromkeys(batch.origin[away].tolist(), NOT_AT_HOME)
        elif away.any():
            # A record that a release without routing froze here is known only here.
            model.admit(batch.take(away & ~batch.clears), outcome := Outcome())
            frozen = {place: why for place, why in outcome.rejections.items() if why.reason == "frozen"}
            leaving = away & ~np.isin(batch.origin, list(frozen))
            forward(spec.name, entries.take(batch.origin[leaving]), homes[leaving], work)
            rejections |= frozen
        return batch.take(~away)

    def _without_forgotten(self, name: str, batch: Batch, records: Observations, work: Work) -> Batch:
        for place in np.flatnonzero(batch.clears).tolist():
            if records.id[batch.origin[place]] == FOR_GOOD:
                group_hash = int(hash_all([batch.names[place]])[0])
                self._forgotten[name].add(group_hash)
                value = FORGOTTEN.encode({"format": FORGOTTEN.format, "forgotten_at": now()})
                work.writes.append((self._topics.posteriors, value, ForgottenKey(name, group_hash).encode(), 0))
        if not (forgotten := self._forgotten_of(name)):
            return batch
        gone = np.fromiter(map(forgotten.__contains__, hash_all(batch.names).tolist()), bool) & (batch.count > 0)
        work.skipped[name, "forgotten"] += int(batch.count[gone].sum())
        return batch.take(~gone)

    def _apply(self, model: LiveModel, batch: Batch, entries: Entries, work: Work) -> dict[int, Rejection]:
        name, topic = model.spec.name, self._topics.groups
        values, partitions = entries.values.tolist(), entries.partition.tolist()
        arrivals = Arrivals(model, batch) if model.spec.publish_effects else None
        outcome = model.apply(batch)
        work.writes += [
            (topic, values[record], rows_key(name, record_hash, group), partitions[record])
            for record, group, record_hash in outcome.kept
        ]
        self.note_removals(name, outcome, work)
        refused = list(outcome.rejections)
        work.records[name] += len(batch) - len(refused)
        work.rows[name] += int(batch.count.sum() - batch.count[batch.origin.searchsorted(refused)].sum())
        work.late_rows[name] += outcome.late_rows
        work.earlier_rows += outcome.earlier_rows
        if arrivals:
            work.arrivals.append((arrivals, {record for record, _, _ in outcome.kept}))
        return outcome.rejections

    def note_removals(self, name: str, outcome: Outcome, work: Work) -> None:
        topic = self._topics.groups
        for partition, group, record_hash in outcome.dropped:
            work.writes.append((topic, None, rows_key(name, record_hash, group), partition))
        work.writes += [(topic, value, key.encode(), partition) for partition, key, value in outcome.writes]

    def note_effects(self, work: Work) -> None:
        topic = self._topics.effects
        for arrivals, accepted in work.arrivals:
            for partition, update in arrivals.updates(accepted):
                key = effect_key(update["model"], update["by"], update["group"])
                count = self._deployment.topics[topic].partitions
                work.writes.append((topic, GROUP_UPDATE.encode(update), key, partition % count))

    def move_strays(self, most: int, work: Work) -> None:
        """Withdraw some kept records that are not at home, and send them there."""
        for partition, name, values in self.strays.take(most):
            model = self.models[name]
            batch = _withdrawals(model.spec, values, partition)
            outcome = model.apply(batch)
            self.note_removals(name, outcome, work)
            batch = batch.take(~np.isin(batch.origin, list(outcome.rejections)))
            origins = np.array([(partition, -1, 0)], ORIGIN).repeat(len(batch))  # older than anything sent since
            homes = homes_of(model.spec, batch.names, self._deployment.partition_count)
            send_home(empty_move(name), texts(values)[batch.origin], homes, 1 + batch.count, origins, work)

    def _reject(self, entries: Entries, place: int, model: str, why: Rejection, work: Work) -> None:
        if not entries.moved[place]:
            return work.reject_message(entries.carrier[place], model, why)
        (move, origins), value = entries.carrier[place], entries.values[place]
        partition, offset, _ = origins[0].tolist()
        name = rejected_key(partition, offset, xxh3_64_hexdigest(value))
        if move["topic"]:  # as a move, so that a replay after the topic has been read again counts for nothing
            value = encode_move(move, [value], [len(origins)], origins)
        work.reject(name, move["topic"] or self._topics.observations, partition, offset, model, why, None, value)


def _withdrawals(spec: ModelSpec, values: list[bytes], partition: int) -> Batch:
    records = decode_all(values, spec.design.numeric_columns, spec.design.label_columns)[0]
    records = replace(records, action=np.full(len(records), FORGET_RECORD))
    return code_observations(spec, records, [partition] * len(records))[0]
