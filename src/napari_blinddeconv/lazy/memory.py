"""How much memory this process may use, and giving back what it has freed."""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

_LIBRARY = ctypes.CDLL(None) if sys.platform == "linux" else None
_M_ARENA_MAX = -8  # as in malloc.h
_LARGEST_KEPT = 30_000_000  # bytes; a block over 32 MiB would not count
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def limit() -> int:
    """In bytes: the machine's memory, or less in a container or a Slurm job."""
    return min([_of_the_machine(), *_of_slurm()])


@cache
def _of_the_machine() -> int:
    """It is read once, since that takes a tenth as long as restoring a small image."""
    import psutil

    return min([int(psutil.virtual_memory().total), *_of_control_groups()])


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


@cache
def reuse_freed() -> None:
    """Keep the GNU C library from giving each temporary array back to the system, and faulting in the next one.

    It keeps up to twice the largest block that was ever freed, so this frees one. Small images gain a fifth.
    """
    np.empty(_LARGEST_KEPT, np.uint8)


def release_freed() -> None:
    """The GNU C library keeps freed memory, so a long run's would creep up."""
    if trim := getattr(_LIBRARY, "malloc_trim", None):
        trim(0)


def share_one_heap() -> None:
    """Let new threads use what others have freed. It holds for the whole process, so only the command asks for it."""
    if set_option := getattr(_LIBRARY, "mallopt", None):
        set_option(_M_ARENA_MAX, 1)
