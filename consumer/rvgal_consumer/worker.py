"""The worker's loop: poll, update, commit; and restore whenever partitions come or a commit fails."""

import gc
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from typing import TYPE_CHECKING

import structlog
from confluent_kafka import KafkaException

from rvgal_consumer.ingest.inputs import Inputs, Phase
from rvgal_consumer.ingest.intake import Intake
from rvgal_consumer.ingest.unpacking import Unpacker
from rvgal_consumer.ingest.work import Work
from rvgal_consumer.ops.checks import enforce, topic_checks
from rvgal_consumer.ops.deployment import Deployment
from rvgal_consumer.ops.failures import CutOff, Interrupted, raise_if_hopeless
from rvgal_consumer.ops.health import Health
from rvgal_consumer.ops.metrics import Metrics
from rvgal_consumer.ops.watch import Watch
from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.storage.checkpoint import Checkpointer
from rvgal_consumer.storage.restore import check_state, fold_fresh_shares, restore
from rvgal_consumer.storage.runs import Runs
from rvgal_consumer.storage.state_log import Checkpoints
from rvgal_consumer.storage.transaction import Transactions
from rvgal_engine.live_model import LiveModel, Outcome
from rvgal_engine.posterior.layout import require_device
from rvgal_kernels.tuning import BACKLOG_ERROR, ROUGH_ERROR, SETTLED_ERROR
from rvgal_model.errors import RvgalError
from rvgal_model.spec import ModelSpec
from rvgal_schemas.kafka.client import KafkaSettings, describe_error
from rvgal_schemas.kafka.client_errors import Unreachable
from rvgal_schemas.kafka.reconnecting import Client
from rvgal_schemas.records.keys import Key

if TYPE_CHECKING:
    from rvgal_consumer.ingest.topic_rows import TopicRows

log = structlog.get_logger("rvgal.worker")

LONGEST_REVISIT_SECONDS, LONGEST_BACKLOG_REVISIT_SECONDS = 10.0, 2.0
PEER_WAIT_SECONDS, REFINING_SECONDS = 0.02, 0.005
IDLE_CHECK_SECONDS, UPKEEP_SECONDS = 0.1, 10.0
MOST_FAILED_COMMITS = 20
LOGGED_REJECTIONS = 5
MOST_BATCH_GROWTH = 10


class Worker:
    def __init__(self, specs: Mapping[str, ModelSpec], kafka: KafkaSettings, options: WorkerOptions) -> None:
        self.specs, self.kafka, self.options = specs, kafka, options
        self.device = require_device(options.device)
        self.health, self.metrics = Health(), Metrics(list(specs), options.max_series)
        self.deployment = Deployment(kafka, specs)
        enforce(topic_checks(self.deployment))
        self.transactions, self._watch = Transactions(self.deployment), Watch(self.deployment)
        self.metrics.registry.register(self._watch)
        self._topic_rows = {name: _topic_rows(spec, kafka) for name, spec in specs.items() if spec.input}
        self._stopping = self._state_checked = self._rolled_back = False
        self._failed_commits, self._batch_records = 0, options.batch_records
        self._next_idle_check = self._next_upkeep = self._last_read = 0.0
        self._revisit_seconds = LONGEST_BACKLOG_REVISIT_SECONDS  # that revisits have in hand

    def stop(self) -> None:
        """Finish the batch in hand and leave the group. Safe in a signal handler or another thread."""
        self._stopping = True

    def run(self) -> None:
        """Work until stopped, or until idle if so asked."""
        log.info("started", models=list(self.specs), device=str(self.device), group=self.kafka.consumer_group)
        with self._watch:
            while not self._stopping:
                try:
                    self._work()
                except CutOff:
                    log.warning("a Kafka client did not reconnect after an outage; starting again with new ones")
                    self.transactions.abandon()
                    self.metrics.posteriors.published, self._rolled_back = {}, True
                    with suppress(Unreachable):
                        self.deployment.reconnect()
        log.info("stopped")

    def _work(self) -> None:
        deployment = self.deployment
        with ExitStack() as stack:
            self.checkpoints = stack.enter_context(closing(Checkpoints(self.kafka)))
            self.checkpointer = Checkpointer(deployment, self.checkpoints)
            self._unpacker = Unpacker(self.kafka, Runs(deployment, self.checkpoints).is_current)
            self._clear_memory()
            self.inputs = Inputs(self.kafka, deployment.partition_count, deployment.input_topics)
            stack.enter_context(closing(self.inputs))
            stack.callback(self._set_ready, False)
            while not self._stopping:
                try:
                    self._turn()
                except (KafkaException, Interrupted, Unreachable) as error:
                    self._roll_back(error)

    def _clients(self) -> Iterator[Client]:
        """The producer is replaced after any failure."""
        yield from (self.deployment.admin, self.checkpoints.consumer, self.inputs.group.consumer)
        yield from (reader.consumer for reader in self.inputs.readers)

    def _clear_memory(self) -> None:
        self.models = {name: LiveModel(spec, self.device, owned=()) for name, spec in self.specs.items()}
        self.intake = Intake(self.models, self.deployment, self.checkpoints, self._topic_rows, self._unpacker)
        self._lap_ends: dict[Key, int] | None = None

    def _turn(self) -> None:
        self._follow_group()
        restoring, joined = self.inputs.having(Phase.RESTORING), self.inputs.group.joined
        self._set_ready(joined and self._state_checked and not restoring)
        if restoring:
            self._restore(restoring)
        elif not joined:
            self.inputs.group.poll(PEER_WAIT_SECONDS)
        elif not self._state_checked:  # a spare worker must fail a rollout as one with partitions would
            self._state_checked = self._run_through(
                check_state(self.deployment, self.checkpoints, self.options.rebuild)
            )
        else:
            self._step()

    def _follow_group(self, restoring: frozenset[int] = frozenset()) -> bool:
        """Partitions come and go only between batches. Returns whether all of `restoring` are still this worker's."""
        self.health.beat()
        self.inputs.group.poll()
        if self.inputs.group.lookout.finds_cut_off(self._clients()):
            raise CutOff
        if spoilt := restoring & self.inputs.having(Phase.LOST):
            self.inputs.start_again(set(restoring))  # drops the rows loaded so far
        if lost := self.inputs.having(Phase.LOST):
            for partition in lost:
                self.intake.release(partition)
            self.inputs.released()
            published = self.metrics.posteriors.published.items()
            self.metrics.posteriors.published = {
                at: p for at, p in published if self.checkpointer.home(*at) not in lost
            }
        self._watch.follow(self.inputs)
        return not spoilt

    def _step(self) -> None:
        work, moving = Work(self.deployment), self.inputs.having(Phase.MOVING)
        fetched = [] if moving else self.inputs.read(self._batch_records, self._patience())
        started = self._last_read = time.monotonic()
        self.checkpoints.follow()
        fold_fresh_shares(self.models, self.checkpoints)
        if moving:
            self.intake.move_strays(self.options.batch_records, work)
            self.inputs.run(moving - self.intake.strays.partitions, list(self.specs))
        for reader, messages in fetched:
            self.intake.take(reader, messages, work)
        # A batch pays for all the rows of the groups that it touches, so long groups call for longer batches.
        usual = self.options.batch_records
        self._batch_records = min(max(usual, work.earlier_rows // 2), MOST_BATCH_GROWTH * usual)
        for name, model in self.models.items():
            if model.spec.window is not None and not work.records[name]:
                model.expire(outcome := Outcome())
                self.intake.note_removals(name, outcome, work)
        self._revisit(behind=work.read > usual // 2 or bool(moving), started=started)
        self._refine(idle=not work.read and not moving)
        self.intake.note_effects(work)
        if time.monotonic() > self._next_upkeep:
            self._upkeep(work)
        self._commit(work, started)
        if work.delay_cause:
            log.warning("records are delayed", cause=work.delay_cause)
            time.sleep(1)
        if self.options.exit_when_idle and not work.read and self._is_done():
            log.info("idle and settled")
            self.stop()

    def _patience(self) -> float:
        """How long to wait for input: not at all with work due, and briefly while peers are settling."""
        if any(model.revisits.due(SETTLED_ERROR) or model.refinements.due() for model in self.models.values()):
            return 0
        brief = min(PEER_WAIT_SECONDS, self.options.commit_interval)
        if all(model.posteriors.settled.all() and not model.refinements.unfinished() for model in self.models.values()):
            # The next batch has been gathering since the last was read.
            return max(brief, self._last_read + self.options.commit_interval - time.monotonic())
        return brief

    def _revisit(self, behind: bool, started: float) -> None:
        """With a backlog, fix only gross errors, in a fifth of the time. Once caught up, fix those before publishing.

        That time is saved up, since rows that arrive in the middle of a revisit are evaluated twice.
        """
        now, brief = time.monotonic(), self.options.commit_interval / 2
        in_hand = min(self._revisit_seconds + (now - started) / 4, LONGEST_BACKLOG_REVISIT_SECONDS)
        # The model that has waited longest goes first, so that a large one cannot starve the rest.
        models = sorted(self.models.values(), key=lambda model: model.revisits.last_worked)
        for model in models:
            seconds = max(brief, in_hand) if behind and not model.awaits_estimate() else LONGEST_REVISIT_SECONDS
            model.revisits.run(BACKLOG_ERROR if behind else ROUGH_ERROR, now + seconds)
        self._revisit_seconds = max(0, now + in_hand - time.monotonic())
        deadline = time.monotonic() + brief
        for model in () if behind else models:
            model.revisits.run(SETTLED_ERROR, deadline)

    def _refine(self, idle: bool) -> None:
        """A batch waits for next to none of it, since the last refinement is carried along meanwhile."""
        seconds = self.options.commit_interval / 2
        deadline = time.monotonic() + (seconds if idle else min(seconds, REFINING_SECONDS))
        for model in sorted(self.models.values(), key=lambda model: model.refinements.last_worked):
            model.refinements.run(deadline)

    def _commit(self, work: Work, started: float) -> None:
        writes, published = self.checkpointer.writes(self.models, self.inputs, work.writes)
        if not writes:
            return
        self.deployment.check_identity()
        self._refuse_second_group()
        try:
            self.transactions.commit(writes, self.inputs)
        except (KafkaException, Interrupted):
            self._failed_commits += 1
            self.metrics.aborts.inc()
            raise
        self._failed_commits, seconds = 0, time.monotonic() - started
        for _, _, position in self.inputs.positions():
            position.saved = position.progress.copy()
        self.metrics.count_commit(self.models, work, published, seconds)
        for reason, topic, partition, offset in work.rejected[:LOGGED_REJECTIONS]:
            where = {"topic": topic, "partition": partition, "offset": offset}
            log.warning("rejected", reason=reason, **where, in_batch=len(work.rejected))
        log.debug("committed", records=work.read, seconds=round(seconds, 4))

    def _upkeep(self, work: Work) -> None:
        self._refuse_second_group()
        with suppress(Unreachable):  # with nothing to commit, an outage need not cost a restore
            self._check_topics()
            remembering = any(self.intake.send_times.values())
            if remembering and self.checkpoints.has_read(self._lap_ends or {}, self.specs):
                self._lap_ends = self.deployment.input_ends()
                for send_times in self.intake.send_times.values():
                    send_times.end_lap(work.writes)
        self._next_upkeep = time.monotonic() + UPKEEP_SECONDS

    def _check_topics(self) -> None:
        self.deployment.check_identity()
        enforce(topic_checks(self.deployment), quietly=True)

    def _refuse_second_group(self) -> None:
        if group := self.checkpointer.other_writer(self.inputs.observations.positions):
            raise self.deployment.second_group(group)

    def _is_done(self) -> bool:
        """The whole deployment must be done, since this worker's terms depend on the others'."""
        if time.monotonic() < self._next_idle_check or self._patience() == 0:
            return False
        if any(model.refinements.unfinished() for model in self.models.values()):
            return False
        self._next_idle_check = time.monotonic() + IDLE_CHECK_SECONDS
        # The checkpoints were read before these ends, so any move that they stand for lies within them.
        if not self.checkpoints.has_read(self.deployment.input_ends(), self.specs):
            return False
        end = self.deployment.end_offsets(self.kafka.topics.posteriors, [0])
        return self.checkpoints.has_passed(end) and self.checkpointer.all_published(self.models)

    def _restore(self, partitions: set[int]) -> None:
        started = time.monotonic()
        if self._rolled_back:
            self.deployment.reconnect()
        self._check_topics()
        self.transactions.open()
        self._rolled_back, self._next_upkeep = False, started + UPKEEP_SECONDS
        steps = restore(self.deployment, self.options, self.intake, self.inputs, self.checkpoints, partitions)
        with closing(steps):
            if not self._run_through(steps, frozenset(partitions)):
                return
        self._state_checked, self._lap_ends = True, None
        self.inputs.run(partitions - self.intake.strays.partitions, list(self.specs))
        self.checkpointer.forget_published()
        for model in self.models.values():
            model.posteriors.changed.update(model.posteriors.index.values())
        self.metrics.restores.inc()
        self.metrics.restore_duration.observe(time.monotonic() - started)

    def _run_through(self, steps: Iterator[None], partitions: frozenset[int] = frozenset()) -> bool:
        """Follow the group between the steps. Gives up if asked to stop, or if one of the partitions is lost."""
        reminder = time.monotonic() + UPKEEP_SECONDS
        for _ in steps:
            if self._stopping or not self._follow_group(partitions):
                return False
            if time.monotonic() > reminder:
                reminder += UPKEEP_SECONDS
                log.info("still restoring", partitions=sorted(partitions))
        return True

    def _roll_back(self, error: Exception) -> None:
        """Memory may hold what Kafka does not. Drop it all; the restore that follows finds the truth."""
        cause = str(error)
        if isinstance(error, KafkaException):
            raise_if_hopeless(error.args[0])
            cause = describe_error(error)
        if self._failed_commits >= MOST_FAILED_COMMITS:
            raise RvgalError(f"{MOST_FAILED_COMMITS} commits in a row have failed. {cause}")
        log.warning("starting again from the stored state", cause=cause)
        self._set_ready(False)
        self.health.beat()
        self.transactions.abandon()
        self.inputs.start_again(set(self.inputs.phases))
        self.inputs.released()
        self._clear_memory()
        self._rolled_back = True
        self.checkpoints.refresh_shares()
        self.metrics.posteriors.published = {}
        gc.collect()
        time.sleep(0.1 * (1 + self._failed_commits))

    def _set_ready(self, ready: bool) -> None:
        self.health.ready = ready
        self.metrics.ready.set(ready)


def _topic_rows(spec: ModelSpec, kafka: KafkaSettings) -> "TopicRows":
    from rvgal_consumer.ingest.topic_rows import TopicRows  # loads Arrow, which other workers do without

    return TopicRows(spec, kafka)
