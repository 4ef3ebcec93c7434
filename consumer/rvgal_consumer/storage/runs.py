"""Whether rows moved from an input topic still count.

Such rows have no ids of their own, so they must not count if their messages have been read again since: after a
model was retired, its state was lost, or a backup was restored. Each of those begins a new run.
"""

import time

from rvgal_consumer.ops.deployment import Deployment
from rvgal_consumer.storage.state_log import Checkpoints
from rvgal_schemas.records.keys import InputKey

WAIT_SECONDS = 2.0


class Runs:
    def __init__(self, deployment: Deployment, checkpoints: Checkpoints) -> None:
        self._deployment, self._checkpoints = deployment, checkpoints
        self._ended: set[str] = set()

    def is_current(self, model: str, partition: int, offset: int, run: str) -> bool | None:
        """None if that cannot be told yet."""
        if model not in self._deployment.input_topics or self._is_stored(model, partition, offset, run):
            return True  # for want of a model file the rows are rejected, and looked at again in a replay
        if run not in self._ended:  # its first progress may be on its way
            end = self._deployment.end_offsets(self._deployment.kafka.topics.posteriors, [0])
            deadline = time.monotonic() + WAIT_SECONDS
            while not self._checkpoints.has_passed(end):
                if time.monotonic() > deadline:
                    return None
                self._checkpoints.follow(0.01)
            if self._is_stored(model, partition, offset, run):
                return True
            self._ended.add(run)
        return False

    def _is_stored(self, model: str, partition: int, offset: int, run: str) -> bool:
        progress = self._checkpoints.latest.progress(InputKey(partition, model))
        return progress is not None and (run == progress["run"] or offset < progress["ended_runs"].get(run, 0))
