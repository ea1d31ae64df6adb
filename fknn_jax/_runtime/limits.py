"""The limits of the machine, and a check that refuses a job that is too large for its memory."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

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


def check_device_memory(needed: float, what: str, device: Any) -> None:
    """Raise `TooLarge` if `needed` bytes exceed the memory of an accelerator that reports it."""
    available = (device.memory_stats() or {}).get("bytes_limit", math.inf)
    if needed > available:
        raise TooLarge(
            f"{what} is too large: it needs about {needed / GIB:,.1f} GiB on the "
            f"{device.platform}, which offers {available / GIB:,.1f} GiB. Use fewer cases, members "
            "or points, or a mesh."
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


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The number of cores that a cgroup's CPU quota allows, rounded up, or infinity without one."""
    quotas = [math.inf]
    for version_2, version_1 in _cgroup_folders(root, "cpu"):
        with suppress(OSError, ValueError):
            quota, period = (version_2 / "cpu.max").read_text().split()
            quotas.append(math.ceil(int(quota) / int(period)))
        with suppress(OSError, ValueError):
            quota, period = (
                (version_1 / f"cpu.cfs_{n}_us").read_text() for n in ("quota", "period")
            )
            if int(quota) > 0:
                quotas.append(math.ceil(int(quota) / int(period)))
    return min(quotas)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits, in bytes, of this process's Linux cgroups and their ancestors."""
    for version_2, version_1 in _cgroup_folders(root, "memory"):
        for file in (version_2 / "memory.max", version_1 / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int(file.read_text())


def _cgroup_folders(root: Path, controller: str) -> Iterator[tuple[Path, Path]]:
    """Yield the folders of this process's cgroups and their ancestors, each as it would be named in
    version 2 of cgroups, and in version 1 for the given `controller`.
    """
    groups = [Path("/")]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, kinds, path = line.split(":", 2)
            if not kinds or controller in kinds.split(","):
                groups.append(Path(path))
    mount = root / "sys/fs/cgroup"
    for group in {ancestor for path in groups for ancestor in (path, *path.parents)}:
        yield mount / group.relative_to("/"), mount / controller / group.relative_to("/")
