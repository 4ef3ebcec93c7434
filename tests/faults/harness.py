"""Load runs while faults are injected; then the result is held against the input."""

import signal
import time
from collections import Counter
from contextlib import ExitStack, suppress
from functools import partial
from random import Random
from threading import Timer

from confluent_kafka import Consumer, TopicPartition

import rvgal
from rvgal.live import Published
from rvgal.rejections import outstanding
from rvgal_schemas.kafka.client_errors import Unreachable
from rvgal_schemas.kafka.log_reader import end_offsets
from rvgal_schemas.kafka.topics import create_topics
from rvgal_schemas.records.keys import InputKey, ProgressKey
from rvgal_schemas.records.observation import OBSERVATION
from tests.faults import traps
from tests.faults.fleets import INPUT_PARTITIONS
from tests.faults.load import PARTITIONS, SPEC, Load
from tests.faults.traps import COMMIT_STEPS, RESTORING
from tests.support import wait_until
from tests.support.cases import gap
from tests.support.operators import make_topic
from tests.support.workers import FORKS, PATIENCE, SETTLED_GAP, WorkerProcess, impatient, kept_records, published

WORKERS = 4
TIMEOUT_MS = 1500
# The broker looks for timed-out transactions once a second.
PAST_TIMEOUTS = TIMEOUT_MS / 1000 + 1.5

KILLS = [("kill", step) for step in (*COMMIT_STEPS, RESTORING)]
PAUSES = [("pause", step) for step in (*COMMIT_STEPS, RESTORING)]
OTHERS = [("stall", "written"), ("stall", "offsets sent"), ("leave", "computed"), ("leave", RESTORING)]


class Broken(AssertionError):
    """A guarantee did not hold."""


def require(holds, what):
    if not holds:
        raise Broken(what)


def plan(count, seed):
    """Shuffled rounds of every fault, until there have been `count` kills and pauses."""
    random, faults = Random(seed), []
    while count:
        for fault in random.sample(every := KILLS + PAUSES + OTHERS, len(every)):
            if count:
                faults.append(fault)
                count -= fault not in OTHERS
    return faults


class Round:
    """Starts its workers all at once. `sabotage` disables their "transaction" or their "rollback"."""

    def __init__(self, kafka, folder, seed=1, *, workers=WORKERS, sabotage=None, timeout_ms=TIMEOUT_MS):
        self.kafka, self._folder, self._sabotage = kafka, folder, sabotage
        self._settings, self._size = impatient(kafka, timeout_ms), workers
        self._random, self.load = Random(seed), Load(kafka, seed)
        for spec in (SPEC, *self.load.fleets.specs):
            (folder / f"{spec.name}.toml").write_text(spec.to_toml())
        self._pipes, self.started, self.injected = {}, [], Counter()

    def __enter__(self):
        create_topics(self.kafka, PARTITIONS)
        make_topic(self.kafka, self.load.fleets.topic, INPUT_PARTITIONS)
        with ExitStack() as self._stack:
            self.load.start()
            self._stack.callback(self.load.end)
            for _ in range(self._size):
                self._start()
            self.await_progress()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *failure):
        self._stack.__exit__(*failure)  # `close` would hide the first failure behind one in cleaning up

    def _start(self, *arguments, order=None):
        ours, theirs = FORKS.Pipe()
        self._stack.callback(ours.close)  # it must outlast the worker
        if order:
            ours.send(order)
        log_file = self._folder / f"worker-{len(self.started)}.log"
        prepare = partial(traps.install, theirs, self._sabotage)
        worker = WorkerProcess(self._settings, self._folder, log_file, *arguments, prepare=prepare)
        self.started.append(self._stack.enter_context(worker))
        self._pipes[worker] = ours
        return worker

    def start_outsider(self, *arguments, grace_seconds):
        """A member of the group whose end the caller judges."""
        prepare = partial(traps.shorten_grace, grace_seconds)
        worker = WorkerProcess(self._settings, self._folder, self._folder / "outsider.log", *arguments, prepare=prepare)
        return self._stack.enter_context(worker)

    def inject(self, action, step):
        """Return once the fault has struck. Recovery overlaps with the next one."""
        order = (step, action, PAST_TIMEOUTS)
        if step == RESTORING:
            victim = self._start(order=order)  # a newcomer is sure to restore
        else:
            victim = self._random.choice(list(self._pipes))
            self._pipes[victim].send(order)
        self._await(lambda: self._has_sprung(victim), f"a worker reaches the step {step!r}")
        self.injected[action] += 1
        if action == "pause":
            self._resume_later(victim)
        elif action != "stall":
            del self._pipes[victim]
            require(victim.wait() == (-signal.SIGKILL if action == "kill" else 0), f"{victim.log_file} ended badly.")
        while len(self._pipes) < self._size:
            self._start()
        if len(self._pipes) > self._size:
            oldest = next(iter(self._pipes))
            del self._pipes[oldest]
            oldest.signal(signal.SIGTERM)

    def _has_sprung(self, victim):
        try:
            return self._pipes[victim].poll() and self._pipes[victim].recv()
        except (EOFError, ConnectionError):  # it died, which `_await` reports
            return False

    def _resume_later(self, victim):
        def resume():
            victim.signal(signal.SIGCONT)

        # The second signal is for a worker that was slow to stop itself.
        for seconds in (delay := PAST_TIMEOUTS + self._random.random(), delay + 10):
            self._stack.callback((timer := Timer(seconds, resume)).cancel)
            timer.start()

    def _await(self, condition, what):
        def check():
            with suppress(Unreachable):  # a broker is down
                if result := condition():
                    return result
            for worker in self.started:
                if worker.status not in (None, 0, -signal.SIGKILL):
                    raise Broken(f"A worker failed: {worker.log_file.read_text()[-1000:]}")

        return wait_until(check, what, PATIENCE)

    def await_progress(self):
        """Until everything sent so far has been committed, and then whatever that moved."""
        for _ in range(2):
            sent = self._await(lambda: len(self.load.outcomes) and self._all_ends(), "the load has begun")
            self._await(partial(self._has_read, sent), "the workers catch up")

    def _input_ends(self):
        return end_offsets(self.kafka, self.kafka.topics.observations, range(PARTITIONS))

    def _all_ends(self):
        theirs = end_offsets(self.kafka, self.load.fleets.topic, range(INPUT_PARTITIONS))
        ours = {ProgressKey(partition): end for partition, end in self._input_ends().items()}
        return ours | {InputKey(partition, "fed"): end for partition, end in theirs.items()}

    def _has_read(self, ends):
        latest = Published(self.kafka).latest
        return all((latest.progress(key) or {"next_offset": 0})["next_offset"] >= end for key, end in ends.items())

    def verify(self):
        """Check what the survivors publish, and again what a new worker makes of their stored state."""
        self.load.end()
        self.await_progress()
        wanted = rvgal.Model(SPEC, device="cpu").update(self.load.rows()).summary().to_dict()
        self._check_records()

        def final():
            found = published(self.kafka)
            return found["settled"] and found["digest"] == wanted["digest"] and found

        gaps = [self._check_posterior(self._await(final, "the digest is the input's, and settled"), wanted)]
        for worker in self.started:
            worker.signal(signal.SIGTERM)
        self._await(lambda: all(each.status in (0, -signal.SIGKILL) for each in self.started), "the workers stop")
        last = self._start("--exit-when-idle")
        self._await(lambda: last.status == 0, "a new worker has restored")
        gaps.append(self._check_posterior(published(self.kafka), wanted))
        self._check_records()
        gaps += self._check_fleets()
        self._check_group_offsets()
        events = Counter(line["event"] for worker in self.started for line in worker.log())
        return {
            "faults": dict(self.injected),
            "records": self.load.sent,
            "readings": len(self.load.fleets.rows),
            "rejected": self.load.bad.total(),
            **{key: wanted[key] for key in ("groups", "observations", "digest")},
            "restores": events["restored"],
            "rollbacks": events["starting again from the stored state"],
            "gap_in_sds": round(max(gaps), 4),
        }

    def _check_posterior(self, found, wanted):
        for key in ("groups", "observations", "digest", "settled"):
            require(found[key] == wanted[key], f"{key} is {found[key]}, not {wanted[key]}.")
        require(gap(found, wanted) < SETTLED_GAP, f"The posterior is {gap(found, wanted):.3f} sd from a fit.")
        return gap(found, wanted)

    def _check_fleets(self):
        fleets = self.load.fleets
        for spec in fleets.specs:
            found = published(self.kafka, spec.name)
            require(found["condensed_rows"] and not found["frozen_groups"], f"{spec.name} did not condense.")
            whole = rvgal.Model(spec.replace(limits={"kept_rows": 10**7}), device="cpu").update(fleets.rows)
            yield self._check_posterior(found, whole.summary().to_dict())

    def _check_records(self):
        stored = {each.key(): each.value() for each in kept_records(self.kafka)}
        kept = Counter(value for key, value in stored.items() if value and key.startswith(b"rows/m/"))
        refused = [each for each in outstanding(self.kafka) if each["reason"] != "condensed"]  # a resend may be that
        _require_equal(kept, Counter(map(OBSERVATION.encode, self.load.live.values())), "kept")
        _require_equal(Counter(each["value"] for each in refused), self.load.bad, "rejected")

    def _check_group_offsets(self):
        consumer, ends = Consumer(self.kafka.consumer_config()), self._input_ends()
        places = consumer.committed([TopicPartition(self.kafka.topics.observations, each) for each in ends], PATIENCE)
        consumer.close()
        require({place.partition: place.offset for place in places} == ends, "The consumer group still has lag.")


def _require_equal(found, wanted, what):
    lost, extra = (wanted - found).total(), (found - wanted).total()
    require(not lost and not extra, f"Of the {what} records, {lost} are lost and {extra} are repeated or stale.")


def run(kafka, folder, faults, seed=1, **settings):
    started = time.monotonic()
    with Round(kafka, folder, seed, **settings) as round_:
        for fault in faults:
            round_.inject(*fault)
        return round_.verify() | {"seconds": round(time.monotonic() - started)}
