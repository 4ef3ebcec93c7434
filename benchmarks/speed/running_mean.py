"""Quix Streams keeps each device's running mean, exactly once: `running_mean.py SERVERS TOPIC GROUP MESSAGES`.

Prints the seconds from joining the group to leaving it. It imports nothing of rvgal, since Quix Streams pins
versions that call for an environment of its own. It does the least that it can: the topic is already keyed by device,
the state is one value, nothing is written but the changelog, and it commits at its default of every five seconds.
"""

import sys
import time
from tempfile import TemporaryDirectory
from typing import Any

from quixstreams import Application


def add(reading: dict[str, Any], state: Any) -> None:
    count, mean = state.get("mean", (0, 0.0))
    state.set("mean", (count + 1, mean + (reading["y"] - mean) / (count + 1)))


def main(servers: str, topic: str, group: str, messages: str) -> None:
    with TemporaryDirectory() as folder:
        app = Application(
            servers,
            consumer_group=group,
            auto_offset_reset="earliest",
            processing_guarantee="exactly-once",
            state_dir=folder,
            loglevel="ERROR",
            # As rvgal's reader has them. By default, a full queue stops fetching for a second.
            consumer_extra_config={"fetch.wait.max.ms": 50, "fetch.queue.backoff.ms": 10},
            producer_extra_config={"retry.backoff.ms": 10},
        )
        app.dataframe(app.topic(topic)).update(add, stateful=True)
        started = time.perf_counter()
        app.run(count=int(messages), collect=False)
        print(time.perf_counter() - started)


if __name__ == "__main__":
    main(*sys.argv[1:])
