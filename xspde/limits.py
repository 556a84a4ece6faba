"""Sizes that are refused before anything is allocated."""

import contextlib
import os
from pathlib import Path

MAX_SITES = 30_000_000
MAX_MESH_NODES = 3_000_000

_CURE = "Select a smaller region with .sel(), or thin the data with .coarsen() or .isel()."


def memory_budget() -> float:
    """Bytes that this process may use: the least of the machine's, its container's and its own."""
    budgets = [float("inf")]
    if hasattr(os, "sysconf"):
        import resource

        budgets.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        budgets.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(budget for budget in (*budgets, *cgroup_limits()) if budget > 0)


def cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """The memory limits of this process's control group and of all those above it.

    Slurm limits a job, and runs its tasks in groups below that.
    """
    groups = {"": "/", "memory": "/"}  # by controller; version 2 names none
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    limits = []
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for group in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((root / controller / group / name).read_text()))
    return limits


def require_memory(needed: float, what: str, cure: str = _CURE) -> None:
    """Raise `MemoryError` if ``what`` needs more bytes than there can be."""
    if needed > 2**27 and needed > (budget := memory_budget()):
        raise MemoryError(
            f"{what} needs about {needed / 2**30:.1f} GB, over the limit of "
            f"{budget / 2**30:.1f} GB that this process has. {cure}"
        )


def require_count(count: int, limit: int, what: str, cure: str = _CURE) -> None:
    """Raise `ValueError` if there are more than ``limit`` of ``what``."""
    if count > limit:
        raise ValueError(f"This needs {count:,} {what}, over the limit of {limit:,}. {cure}")
