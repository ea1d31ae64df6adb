"""A check that refuses a job too large for the machine's memory, before anything is allocated."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

GIB = 2**30


class TooLarge(ValueError):
    """The error raised when a job would need more memory than the machine has."""


def check_memory(needed: float, what: str) -> None:
    """Raise `TooLarge` if `needed` bytes exceed the machine's memory; `what` names the job.

    Jobs of up to 1 GiB always pass, which saves looking up the limits.
    """
    if needed <= GIB:
        return
    available = machine_memory()
    if needed > available:
        raise TooLarge(
            f"{what} is too large: it needs about {needed / GIB:,.0f} GiB of memory, and "
            f"this machine has {available / GIB:,.0f} GiB. Use fewer cases, members or points."
        )


def machine_memory(root: Path = Path("/")) -> float:
    """The usable memory in bytes: the physical memory, or a lower cgroup limit if one is set.

    Containers, Slurm and systemd set such limits. `root` is the root of the file system.
    """
    return min([_physical_memory(), *_cgroup_limits(root)])


def _physical_memory() -> float:
    """The machine's physical memory in bytes, or 64 GiB if it cannot be determined."""
    with suppress(AttributeError, ValueError, OSError):
        if sys.platform == "win32":
            kilobytes = ctypes.c_ulonglong()
            ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
            return 1024 * kilobytes.value or 64 * GIB
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 64 * GIB


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits, in bytes, of this process's Linux cgroups and their ancestors.

    Both version 1 and version 2 of cgroups are read.
    """
    groups = [Path("/")]
    with suppress(OSError):
        entries = [
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
        groups += [Path(path) for _, kinds, path in entries if not kinds or "memory" in kinds]
    for group in {ancestor for path in groups for ancestor in (path, *path.parents)}:
        for mount, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
            with suppress(OSError, ValueError):
                limit_file = root / "sys/fs/cgroup" / mount / group.relative_to("/") / name
                yield int(limit_file.read_text())
