"""How much memory this process may use, and giving back what it has freed."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

_LIBRARY = ctypes.CDLL(None) if sys.platform == "linux" else None
_M_ARENA_MAX = -8  # as in malloc.h
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def limit() -> int:
    """In bytes: the machine's memory, or less in a container or a Slurm job."""
    import psutil

    return min([int(psutil.virtual_memory().total), *_of_control_groups(), *_of_slurm()])


def _of_control_groups() -> list[int]:
    """The limits on this process's group and on those above it, in either version of the kernel's interface."""
    limits = []
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else ():
        _, controller, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            for file in ("memory.max", "memory.limit_in_bytes"):
                with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                    limits.append(int((_GROUPS / controller / folder / file).read_text()))
    return limits


def _of_slurm() -> list[int]:
    """Slurm states mebibytes, and 0 for a whole node."""
    for_node, for_core = (int(os.environ.get(f"SLURM_MEM_PER_{unit}") or 0) for unit in ("NODE", "CPU"))
    cores = int(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or 1)
    return [size * 2**20 for size in (for_node, for_core * cores) if size]


def release_freed() -> None:
    """The GNU C library keeps freed memory, so a long run's would creep up."""
    if trim := getattr(_LIBRARY, "malloc_trim", None):
        trim(0)


def share_one_heap() -> None:
    """Let new threads use what others have freed. It holds for the whole process, so only the command asks for it."""
    if set_option := getattr(_LIBRARY, "mallopt", None):
        set_option(_M_ARENA_MAX, 1)
