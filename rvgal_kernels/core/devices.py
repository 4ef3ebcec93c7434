"""Where the kernels run, and with how many threads."""

import os
from pathlib import Path

import torch

CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")

# Freeing one large block raises glibc's threshold for returning memory to the system. Without this, every
# temporary of a block is mapped afresh, and page faults cost more than the arithmetic.
torch.empty(31 << 20, dtype=torch.uint8)


def choose_device(name: str) -> torch.device | None:
    """The device for `auto`, `cpu` or `cuda`, or None if it is not there."""
    if name == "cpu":
        return torch.device("cpu")
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("cpu") if name == "auto" else None


def leave_cores_free(spare: int) -> None:
    """Keep torch within the container's CPU quota, less `spare` cores. OMP_NUM_THREADS overrides this."""
    if "OMP_NUM_THREADS" in os.environ:
        return
    cores = torch.get_num_threads()
    if CPU_QUOTA.exists():
        quota, period = CPU_QUOTA.read_text().split()
        if quota != "max":
            cores = min(cores, int(quota) // int(period))
    torch.set_num_threads(max(1, cores - spare))
