"""The on-disk cache that keeps compiled programs from one process to the next.

Loading a program runs its code, so only files that no other user could have written are read. If
reading or writing fails, the program is simply compiled again.
"""

import hashlib
import os
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from fknn_jax._runtime.checks import warn

MAX_BYTES = 256 * 2**20
"""The size limit of the on-disk cache, beyond which the least recently used programs are deleted.

A larger limit uses more disk space; with a smaller one, programs are compiled again more often.
"""
SUFFIX = ".fknn-program"
DIGEST_SIZE = hashlib.sha256().digest_size


def folder() -> Path | None:
    """The folder in which compiled programs are cached, or None if there is to be no such cache.

    It is `FKNN_CACHE_DIR` if that is set, where an empty value turns the cache off. Otherwise it is
    `fknn_jax` in the user's cache folder.
    """
    chosen = os.environ.get("FKNN_CACHE_DIR")
    if chosen is not None:
        return Path(os.path.expanduser(chosen)) if chosen else None
    by_platform = {"win32": os.environ.get("LOCALAPPDATA"), "darwin": "~/Library/Caches"}
    platform_folder = by_platform.get(sys.platform)
    base = Path(
        os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or platform_folder or "~/.cache")
    )
    return base / "fknn_jax" if base.is_absolute() else None


def load(key: str) -> bytes | None:
    """The compiled program stored on disk under `key`, or None if it is missing or damaged.

    It is also None if another user could have written the file, since loading it runs its code.
    """
    directory = folder()
    if directory is None:
        return None
    path = directory / (key + SUFFIX)
    try:
        if not _is_private(directory.stat(), directory):
            _warn_once(directory)
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno()), path):
                return None
            digest, content = file.read(DIGEST_SIZE), file.read()
    except OSError:
        return None
    with suppress(OSError):
        path.touch()  # The least recently used are evicted first.
    return content if digest == _digest(key, content) else None


def save(key: str, content: bytes) -> None:
    """Write a compiled program and its checksum to the cache atomically, ignoring disk errors."""
    directory = folder()
    if directory is None:
        return
    with suppress(OSError):
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(directory.stat(), directory):
            return
        descriptor, temporary = tempfile.mkstemp(SUFFIX, dir=directory)
        try:
            with open(descriptor, "wb") as file:
                file.write(_digest(key, content) + content)
            os.replace(temporary, directory / (key + SUFFIX))
        finally:
            Path(temporary).unlink(missing_ok=True)
        _evict(directory)


@cache
def _warn_once(directory: Path) -> None:
    warn(
        f"compiled programs are not kept in {directory}, since other users could write to it, so "
        "every run compiles again; make the folder private (chmod 700), or set FKNN_CACHE_DIR to a "
        "new folder in your home folder"
    )


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result, path: Path) -> bool:
    """Whether a file or folder belongs to the current user, and no other user can write to it.

    Windows reports neither, so there the path must lie in the user's profile, which is private.
    """
    if not hasattr(os, "geteuid"):
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _evict(directory: Path) -> None:
    """Delete the least recently used programs until the rest take at most `MAX_BYTES`."""
    entries = [(path.stat(), path) for path in directory.glob("*" + SUFFIX)]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
