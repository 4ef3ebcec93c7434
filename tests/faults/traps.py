"""Runs inside a worker's process: springs faults at chosen steps, and can sabotage a safeguard."""

import os
import signal
import time
from contextlib import suppress
from itertools import count

from confluent_kafka import KafkaException, Producer

from rvgal_consumer.ops import process
from rvgal_consumer.storage import restore, transaction
from rvgal_consumer.worker import Worker

COMMIT_STEPS = ("computed", "half written", "written", "offsets sent", "committing", "committed")
RESTORING = "restoring"


class Trap:
    """Takes orders of (step, action, seconds) from a pipe, and answers as each is carried out."""

    def __init__(self, pipe):
        self._pipe, self._order = pipe, None
        self.has_rows = False  # a commit with no rows in it would be too easy to survive

    def is_set(self, step):
        if self._order is None and self._pipe.poll():
            self._order = self._pipe.recv()
        return self._order and self._order[0] == step and (self.has_rows or step == RESTORING)

    def reach(self, step):
        if self.is_set(step):
            (_, action, seconds), self._order = self._order, None
            self._pipe.send(step)
            if action == "stall":  # heartbeats go on, so only the transaction times out
                time.sleep(seconds)
            else:  # sent to the process, a signal could let this thread run on to the next step
                signal.raise_signal({"kill": signal.SIGKILL, "pause": signal.SIGSTOP, "leave": signal.SIGTERM}[action])


def is_row(write):
    return (write[2] or b"").startswith(b"rows/m/")


def install(pipe, sabotage):
    trap = Trap(pipe)

    class Trapped(Untransacted if sabotage == "transaction" else Producer):
        def begin_transaction(self):
            trap.reach("computed")
            super().begin_transaction()

        def produce(self, *write):
            super().produce(*write)
            if is_row(write) and trap.is_set("half written"):
                self.flush()
                trap.reach("half written")

        def send_offsets_to_transaction(self, *arguments):
            if trap.is_set("written"):
                self.flush()
                trap.reach("written")
            super().send_offsets_to_transaction(*arguments)

        def commit_transaction(self, timeout):
            if trap.is_set("offsets sent"):
                self.flush()
                trap.reach("offsets sent")
            if trap.is_set("committing"):
                self.flush()
                with suppress(KafkaException):  # the request is on its way, and the outcome unknown
                    super().commit_transaction(0.001)
                    return trap.reach("committing")
                trap.reach("committing")
            super().commit_transaction(timeout)
            trap.reach("committed")

    class TrappedReader(restore.LogReader):
        def has_passed(self, ends):
            if any(self.positions.values()):  # some rows are in memory
                trap.reach(RESTORING)
            return super().has_passed(ends)

    def commit(self, writes, inputs, commit=transaction.Transactions.commit):
        trap.has_rows = any(map(is_row, writes))
        commit(self, writes, inputs)

    transaction.Producer, transaction.Transactions.commit, restore.LogReader = Trapped, commit, TrappedReader
    if sabotage == "rollback":
        Worker._roll_back = lambda self, _: self.transactions.abandon()


def die_in_commit(number):
    """SIGKILL with this commit written but not ended."""
    commits = count(1)

    class Doomed(Producer):
        def commit_transaction(self, timeout):
            if next(commits) == number:
                self.flush()
                os.kill(os.getpid(), signal.SIGKILL)
            super().commit_transaction(timeout)

    transaction.Producer = Doomed


def shorten_grace(seconds):
    process.GRACE_SECONDS = seconds


class Untransacted(Producer):
    """Writes each record at once, as a worker with no transaction would."""

    def __init__(self, config):
        super().__init__({name: value for name, value in config.items() if not name.startswith("transaction")})

    def commit_transaction(self, *_):
        self.flush()

    init_transactions = begin_transaction = send_offsets_to_transaction = abort_transaction = commit_transaction
