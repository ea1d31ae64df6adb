"""Refusing a job that cannot fit in memory, before anything is allocated."""

import os
from pathlib import Path

GIB = 2**30


def machine_memory() -> float:
    """The physical memory, or the container's limit if that is lower. 64 GiB where unknown."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 64 * GIB
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical


def check_memory(needed: float, what: str) -> None:
    if needed > GIB and needed > (available := machine_memory()):
        raise ValueError(
            f"{what} is too large: it needs about {needed / GIB:,.0f} GiB of memory, and "
            f"this machine has {available / GIB:,.0f} GiB. Use fewer cases, members or points."
        )
