"""How many workers this machine can carry."""

import math
import os
import re
from pathlib import Path

_WORKER_BYTES = 250e6
"""A worker at 4000 bins, with room to spare."""


def default_workers(root: Path = Path("/")) -> int:
    """One for each core, as far as free memory and the limits of a container allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [cores]
    if quota := _find(root / "sys/fs/cgroup/cpu.max", r"^(\d+) (\d+)"):
        limits.append(math.ceil(int(quota[1]) / int(quota[2])))
    if memory := _find(root / "sys/fs/cgroup/memory.max", r"^\d+"):
        limits.append(int(int(memory[0]) / _WORKER_BYTES))
    if free := _find(root / "proc/meminfo", r"MemAvailable: +(\d+) kB"):
        limits.append(int(1024 * int(free[1]) / _WORKER_BYTES))
    return max(1, min(limits))


def _find(path: Path, pattern: str) -> re.Match[str] | None:
    try:
        return re.search(pattern, path.read_text())
    except OSError:
        return None
