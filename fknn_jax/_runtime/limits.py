"""Refusing a job that cannot fit in memory, before anything is allocated."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

GIB = 2**30


class TooLarge(ValueError):
    pass


def check_memory(needed: float, what: str) -> None:
    if needed > GIB and needed > (available := machine_memory()):
        raise TooLarge(
            f"{what} is too large: it needs about {needed / GIB:,.0f} GiB of memory, and "
            f"this machine has {available / GIB:,.0f} GiB. Use fewer cases, members or points."
        )


def machine_memory(root: Path = Path("/")) -> float:
    """The physical memory, or the lowest limit that a container, Slurm or systemd has set."""
    return min([_physical_memory(), *_cgroup_limits(root)])


def _physical_memory() -> float:
    """64 GiB where unknown."""
    with suppress(AttributeError, ValueError, OSError):
        if sys.platform == "win32":
            kilobytes = ctypes.c_ulonglong()
            ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
            return 1024 * kilobytes.value or 64 * GIB
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 64 * GIB


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Those of this process's groups and of all above them, in cgroup versions 1 and 2."""
    groups = [Path("/")]
    with suppress(OSError):
        entries = [
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
        groups += [Path(path) for _, kinds, path in entries if not kinds or "memory" in kinds]
    for group in {each for own in groups for each in (own, *own.parents)}:
        for mount, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
            with suppress(OSError, ValueError):
                yield int(
                    (root / "sys/fs/cgroup" / mount / group.relative_to("/") / name).read_text()
                )
