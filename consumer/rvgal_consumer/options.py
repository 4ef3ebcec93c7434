"""How a worker runs."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class WorkerOptions:
    """Each is the `rvgal worker` option of the same name."""

    device: str = "auto"
    commit_interval: float = 0.1
    batch_records: int = 10_000
    exit_when_idle: bool = False
    rebuild: bool = False
    accept_lost_input: bool = False
    max_series: int = 10_000
