"""The worker's loop: poll, update, commit; and restore whenever partitions come or a commit fails."""

import gc
import time
from collections.abc import Generator, Mapping
from contextlib import ExitStack, closing, suppress

import structlog
from confluent_kafka import KafkaException, Message

from rvgal_consumer.checkpoint import Checkpointer
from rvgal_consumer.health import Health
from rvgal_consumer.inputs import Inputs, Interrupted, Position, raise_if_hopeless
from rvgal_consumer.intake import Intake, Work
from rvgal_consumer.metrics import Metrics
from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.restore import fold_fresh_shares, restore
from rvgal_consumer.state.layout import require_device
from rvgal_consumer.state.live_model import ROUGH_ERROR, LiveModel, Outcome
from rvgal_consumer.state_log import Checkpoints
from rvgal_consumer.transaction import Transactions
from rvgal_kernels.anchor import SETTLED_ERROR
from rvgal_schemas.client import KafkaSettings, describe_error
from rvgal_schemas.client_errors import Unreachable
from rvgal_schemas.errors import RvgalError
from rvgal_schemas.log_reader import end_offsets
from rvgal_schemas.model import ModelSpec
from rvgal_schemas.outputs import Posterior
from rvgal_schemas.topics import check_state_topics, require_topics

log = structlog.get_logger("rvgal.worker")

LONGEST_REVISIT_SECONDS = 10.0
PEER_WAIT_SECONDS = 0.02
IDLE_CHECK_SECONDS, UPKEEP_SECONDS = 0.2, 5.0
MOST_FAILED_COMMITS = 20
LOGGED_REJECTIONS = 5


class Worker:
    def __init__(self, specs: Mapping[str, ModelSpec], kafka: KafkaSettings, options: WorkerOptions) -> None:
        self.specs, self.kafka, self.options = specs, kafka, options
        self.device = require_device(options.device)
        self.health, self.metrics = Health(), Metrics(list(specs), options.max_series)
        self._stopping = False
        self.partition_count = check_state_topics(kafka)
        require_topics(kafka, kafka.topics.rejected, kafka.topics.effects)
        self.intake, self.transactions = Intake(kafka, self.partition_count), Transactions(kafka)
        self.models = self._empty_models()
        self._failed_commits = 0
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
            self.checkpointer = Checkpointer(self.kafka, self.partition_count, self.checkpoints)
            while not self._stopping:
                self.health.beat()
                try:
                    if self.inputs.partitions.restoring:
                        self._restore()
                    else:
                        self._step()
                except (KafkaException, Interrupted, Unreachable) as error:
                    self._roll_back(error)
        log.info("stopped")

    def _step(self) -> None:
        messages = self.inputs.poll(self.options.batch_records, self._patience())
        started = time.monotonic()
        self._release_partitions()
        self.checkpoints.follow()
        fold_fresh_shares(self.models, self.checkpoints)
        # A poll can span a rebalance; what it brought for a partition that has gone is another worker's.
        running = self.inputs.partitions.running
        messages = [message for message in messages if message.partition() in running]
        work = self.intake.take(self.models, messages)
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
        if all(model.posteriors.estimator.settled.all() for model in self.models.values()):
            return self.options.commit_interval
        return min(PEER_WAIT_SECONDS, self.options.commit_interval)

    def _revisit(self, behind: bool, started: float) -> None:
        """With a backlog, mend only gross errors, and briefly. Once caught up, mend those before publishing."""
        now, brief = time.monotonic(), self.options.commit_interval / 2
        deadline = now + (max(brief, (now - started) / 4) if behind else LONGEST_REVISIT_SECONDS)
        # The model that has waited longest goes first, so that a large one cannot starve the rest.
        models = sorted(self.models.values(), key=lambda model: model.revisits.last_worked)
        for model in models:
            model.revisits.run(ROUGH_ERROR, deadline)
        deadline = time.monotonic() + brief
        for model in () if behind else models:
            model.revisits.run(SETTLED_ERROR, deadline)

    def _commit(self, work: Work, messages: list[Message], started: float) -> None:
        running = self.inputs.partitions.running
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
        now, partitions = time.monotonic(), self.inputs.partitions
        if partitions.joined and not partitions.restoring:
            self._set_ready(True)
        for partition in partitions.running:
            self.metrics.lag.labels(partition).set(self.inputs.lag(partition))
        if now > self._next_upkeep:
            self._next_upkeep = now + UPKEEP_SECONDS
            self.checkpointer.refuse_second_group(partitions.running)
        if self.options.exit_when_idle and idle and now > self._next_idle_check and self._is_done():
            log.info("idle and settled")
            self.stop()

    def _is_done(self) -> bool:
        """The whole deployment must be done, since this worker's terms depend on the others'."""
        partitions = self.inputs.partitions
        if not partitions.joined or partitions.restoring or self._patience() == 0:
            return False
        self._next_idle_check = time.monotonic() + IDLE_CHECK_SECONDS
        ends = end_offsets(self.kafka, self.kafka.topics.observations, range(self.partition_count))
        log_end = end_offsets(self.kafka, self.kafka.topics.posteriors, [0])
        if not self.checkpoints.has_passed(log_end) or self.checkpoints.fresh:
            return False
        return self.checkpointer.all_published(self.models, ends)

    def _restore(self) -> None:
        """Restore the new partitions, polling all the while. If any is taken away meanwhile, begin again."""
        self._set_ready(False)
        self._release_partitions()
        state, started = self.inputs.partitions, time.monotonic()
        wanted = set(state.restoring)
        self.inputs.hold()
        self.transactions.open()
        if check_state_topics(self.kafka) != self.partition_count:
            raise RvgalError(f"The partitions of {self.kafka.topics.observations} have changed. Restart to learn more.")
        steps: Generator[None, None, dict[int, int]] = restore(
            self.kafka, self.options, self.models, self.inputs, self.checkpoints, wanted, self.partition_count
        )
        with closing(steps):
            try:
                while not (self._stopping or state.taken_away & wanted):
                    next(steps)
                    self.health.beat()
                    for message in reversed(self.inputs.poll(self.options.batch_records, 0)):  # fetched before the hold
                        if position := state.running.get(message.partition() or 0):
                            position.next_offset = message.offset() or 0
            except StopIteration as end:
                state.running |= {partition: Position(offset, offset) for partition, offset in end.value.items()}
                state.restoring -= wanted
            else:
                state.taken_away |= wanted
                return
        self.checkpointer.forget_published()
        for model in self.models.values():
            model.posteriors.changed.update(model.posteriors.index.values())
        self.inputs.proceed()
        self.metrics.restores.inc()
        self.metrics.restore_duration.observe(time.monotonic() - started)

    def _release_partitions(self) -> None:
        taken_away = self.inputs.partitions.taken_away
        for partition in taken_away:
            for model in self.models.values():
                model.release(partition)
            with suppress(KeyError):
                self.metrics.lag.remove(partition)
        if taken_away:
            published = self.metrics.posteriors.published.items()
            kept = {place: each for place, each in published if self.checkpointer.home(*place) not in taken_away}
            self.metrics.posteriors.published = kept
            self.inputs.proceed()  # a restore that was cut short leaves the other partitions held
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
        self.transactions.abandon()
        self.inputs.start_over()
        self.models = self._empty_models()
        self.checkpoints.fresh = {key for key in self.checkpoints.latest if key.startswith("share/")}
        self.metrics.posteriors.published = {}
        self.metrics.lag.clear()
        self._set_ready(False)
        gc.collect()
        self.inputs.poll(1, 0.1 * (1 + self._failed_commits))  # hear of a rebalance before restoring in vain

    def _set_ready(self, ready: bool) -> None:
        self.health.ready = ready
        self.metrics.ready.set(ready)
