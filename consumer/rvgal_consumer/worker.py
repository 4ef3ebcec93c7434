"""The worker's loop: poll, update, commit; and restore whenever partitions come or a commit fails."""

import gc
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress

import structlog
from confluent_kafka import KafkaException, Message

from rvgal_consumer.ingest.inputs import Inputs
from rvgal_consumer.ingest.intake import Intake, Work
from rvgal_consumer.ops.deployment import Deployment
from rvgal_consumer.ops.failures import Interrupted, raise_if_hopeless
from rvgal_consumer.ops.health import Health
from rvgal_consumer.ops.metrics import Metrics
from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.storage.checkpoint import Checkpointer
from rvgal_consumer.storage.restore import fold_fresh_shares, restore
from rvgal_consumer.storage.state_log import Checkpoints
from rvgal_consumer.storage.transaction import Transactions
from rvgal_engine.live_model import LiveModel, Outcome
from rvgal_engine.posterior.layout import require_device
from rvgal_kernels.tuning import BACKLOG_ERROR, ROUGH_ERROR, SETTLED_ERROR
from rvgal_model.errors import RvgalError
from rvgal_model.spec import ModelSpec
from rvgal_schemas.kafka.client import KafkaSettings, describe_error
from rvgal_schemas.kafka.client_errors import Unreachable
from rvgal_schemas.records.outputs import Posterior

log = structlog.get_logger("rvgal.worker")

LONGEST_REVISIT_SECONDS = 10.0
PEER_WAIT_SECONDS = 0.02
IDLE_CHECK_SECONDS, UPKEEP_SECONDS = 0.1, 10.0
MOST_FAILED_COMMITS = 20
LOGGED_REJECTIONS = 5
MOST_BATCH_GROWTH = 10


class Worker:
    def __init__(self, specs: Mapping[str, ModelSpec], kafka: KafkaSettings, options: WorkerOptions) -> None:
        self.specs, self.kafka, self.options = specs, kafka, options
        self.device = require_device(options.device)
        self.health, self.metrics = Health(), Metrics(list(specs), options.max_series)
        self._stopping = False
        self.deployment = Deployment(kafka)
        self.intake, self.transactions = Intake(kafka, self.deployment.partition_count), Transactions(kafka)
        self.models = self._empty_models()
        self._failed_commits, self._rolled_back = 0, False
        self._batch_records = options.batch_records
        self._next_idle_check = self._next_upkeep = 0.0

    def _empty_models(self) -> dict[str, LiveModel]:
        return {name: LiveModel(spec, self.device, owned=()) for name, spec in self.specs.items()}

    def stop(self) -> None:
        """Finish the batch in hand and leave the group. Safe in a signal handler or another thread."""
        self._stopping = True

    def run(self) -> None:
        """Work until stopped, or until idle if so asked."""
        log.info("started", models=list(self.specs), device=str(self.device), group=self.kafka.consumer_group)
        with ExitStack() as stack:
            self.inputs = stack.enter_context(closing(Inputs(self.kafka)))
            self.checkpoints = stack.enter_context(closing(Checkpoints(self.kafka)))
            self.checkpointer = Checkpointer(self.kafka, self.deployment.partition_count, self.checkpoints)
            stack.callback(self._set_ready, False)
            while not self._stopping:
                try:
                    self._follow_group()
                    if self.inputs.restoring:
                        self._restore()
                    else:
                        self._step()
                except (KafkaException, Interrupted, Unreachable) as error:
                    self._roll_back(error)
        log.info("stopped")

    def _follow_group(self) -> None:
        """The only place where partitions come and go."""
        self.health.beat()
        self.inputs.group.poll()
        self._release_partitions()
        self._set_ready(self.inputs.group.joined and not self.inputs.restoring)

    def _step(self) -> None:
        messages = self.inputs.read(self._batch_records, self._patience())
        started = time.monotonic()
        self.checkpoints.follow()
        fold_fresh_shares(self.models, self.checkpoints)
        if messages:
            self.deployment.check_partition_count()
            self._refuse_second_group()
        work = self.intake.take(self.models, messages)
        # A batch pays for all the rows of the groups that it touches, so long groups call for longer batches.
        usual = self.options.batch_records
        self._batch_records = min(max(usual, work.earlier_rows // 2), MOST_BATCH_GROWTH * usual)
        for name, model in self.models.items():
            if model.spec.window is not None and not work.records[name]:
                model.expire(outcome := Outcome())
                self.intake.note_removals(name, outcome, work)
        for partition, offset in work.delayed.items():
            self.inputs.rewind(partition, offset)
        self._revisit(behind=len(messages) > self.options.batch_records // 2, started=started)
        self.intake.note_effects(work)
        self._commit(work, messages, started)
        if work.delayed:
            log.warning("records are delayed", cause=work.delay_cause)
            time.sleep(1)
        self._upkeep(idle=not messages)

    def _patience(self) -> float:
        """How long to wait for input: not at all with a revisit due, and briefly while peers are settling."""
        if any(model.revisits.due(SETTLED_ERROR) for model in self.models.values()):
            return 0
        if all(model.posteriors.settled.all() for model in self.models.values()):
            return self.options.commit_interval
        return min(PEER_WAIT_SECONDS, self.options.commit_interval)

    def _revisit(self, behind: bool, started: float) -> None:
        """With a backlog, mend only gross errors, and briefly. Once caught up, mend those before publishing."""
        now, brief = time.monotonic(), self.options.commit_interval / 2
        deadline = now + (max(brief, (now - started) / 4) if behind else LONGEST_REVISIT_SECONDS)
        # The model that has waited longest goes first, so that a large one cannot starve the rest.
        models = sorted(self.models.values(), key=lambda model: model.revisits.last_worked)
        for model in models:
            model.revisits.run(BACKLOG_ERROR if behind else ROUGH_ERROR, deadline)
        deadline = time.monotonic() + brief
        for model in () if behind else models:
            model.revisits.run(SETTLED_ERROR, deadline)

    def _commit(self, work: Work, messages: list[Message], started: float) -> None:
        running = self.inputs.running
        state, published = self.checkpointer.writes(self.models, running)
        if not (work.writes or state):
            return
        try:
            self.transactions.commit(work.writes + state, self.inputs)
        except (KafkaException, Interrupted):
            self._failed_commits += 1
            self.metrics.aborts.inc()
            raise
        self._failed_commits = 0
        for position in running.values():
            position.saved = position.next_offset
        self._count(work, messages, published, time.monotonic() - started)

    def _count(self, work: Work, messages: list[Message], published: list[Posterior], seconds: float) -> None:
        metrics = self.metrics
        metrics.commits.inc()
        metrics.posteriors.published |= {(posterior["model"], posterior["by"]): posterior for posterior in published}
        if messages:
            metrics.record_age.observe(max(0, time.time() - messages[0].timestamp()[1] / 1000))
        for name, model in self.models.items():
            if work.records[name]:
                metrics.update_latency.labels(name).observe(seconds)
            metrics.count_model(model, work.records[name], work.rows[name], work.late_rows[name])
        for reason, _, _ in work.rejected:
            metrics.rejected.labels(reason).inc()
        for reason, partition, offset in work.rejected[:LOGGED_REJECTIONS]:
            log.warning("rejected", reason=reason, partition=partition, offset=offset, in_batch=len(work.rejected))
        log.debug("committed", records=len(messages), seconds=round(seconds, 4))

    def _upkeep(self, idle: bool) -> None:
        now = time.monotonic()
        for partition in self.inputs.running:
            self.metrics.lag.labels(partition).set(self.inputs.lag(partition))
        if now > self._next_upkeep:
            self._refuse_second_group()
            with suppress(Unreachable):  # nothing is uncommitted, so an outage need not cost a restore
                self.deployment.check_topics()
            self._next_upkeep = time.monotonic() + UPKEEP_SECONDS
        if self.options.exit_when_idle and idle and now > self._next_idle_check and self._is_done():
            log.info("idle and settled")
            self.stop()

    def _refuse_second_group(self) -> None:
        if group := self.checkpointer.other_writer(self.inputs.running):
            raise self.deployment.second_group(group)

    def _is_done(self) -> bool:
        """The whole deployment must be done, since this worker's terms depend on the others'."""
        if not self.inputs.group.joined or self._patience() == 0:
            return False
        self._next_idle_check = time.monotonic() + IDLE_CHECK_SECONDS
        deployment, topics = self.deployment, self.kafka.topics
        ends = deployment.end_offsets(topics.observations, range(deployment.partition_count))
        if not self.checkpoints.has_passed(deployment.end_offsets(topics.posteriors, [0])):
            return False
        return self.checkpointer.all_published(self.models, ends)

    def _restore(self) -> None:
        """Restore the new partitions, following the group all the while. If one is taken away, begin again."""
        started = time.monotonic()
        if self._rolled_back:
            self.deployment.reconnect()
        self.deployment.check_topics()
        self.transactions.open()
        self._rolled_back, self._next_upkeep = False, started + UPKEEP_SECONDS
        wanted = set(self.inputs.restoring)
        steps = restore(self.deployment, self.options, self.models, self.inputs, self.checkpoints, wanted)
        with closing(steps):
            try:
                while not (self._stopping or self.inputs.taken_away & wanted):
                    self._release_partitions()  # or their new owners' shares would be passed over
                    next(steps)
                    self.health.beat()
                    self.inputs.group.poll()
                    if time.monotonic() > self._next_upkeep:
                        self._next_upkeep += UPKEEP_SECONDS
                        log.info("still restoring", partitions=sorted(wanted))
            except StopIteration as end:
                self.inputs.start(end.value)
            else:
                self.inputs.taken_away |= wanted  # drops the rows loaded so far
                return
        self.checkpointer.forget_published()
        for model in self.models.values():
            model.posteriors.changed.update(model.posteriors.index.values())
        self.metrics.restores.inc()
        self.metrics.restore_duration.observe(time.monotonic() - started)

    def _release_partitions(self) -> None:
        taken_away = self.inputs.taken_away
        for partition in taken_away:
            for model in self.models.values():
                model.release(partition)
            with suppress(KeyError):
                self.metrics.lag.remove(partition)
        if taken_away:
            published = self.metrics.posteriors.published.items()
            kept = {place: each for place, each in published if self.checkpointer.home(*place) not in taken_away}
            self.metrics.posteriors.published = kept
            taken_away.clear()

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
        self.inputs.start_over()
        self.models, self._rolled_back = self._empty_models(), True
        self.checkpoints.refresh_shares()
        self.metrics.posteriors.published = {}
        self.metrics.lag.clear()
        gc.collect()
        time.sleep(0.1 * (1 + self._failed_commits))

    def _set_ready(self, ready: bool) -> None:
        self.health.ready = ready
        self.metrics.ready.set(ready)
