"""A folder that keeps compiled programs between processes.

Loading a program runs its code, so only files that nobody else could have written are read. Every
failure costs a compilation and nothing else.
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

MOST_BYTES = 256 * 2**20
SUFFIX = ".fknn-program"
DIGEST = hashlib.sha256().digest_size


def folder() -> Path | None:
    """Where programs are kept, or None if that is switched off."""
    if (chosen := os.environ.get("FKNN_CACHE_DIR")) is not None:
        return Path(os.path.expanduser(chosen)) if chosen else None
    usual = {"win32": os.environ.get("LOCALAPPDATA"), "darwin": "~/Library/Caches"}.get(
        sys.platform
    )
    base = Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual or "~/.cache"))
    return base / "fknn_jax" if base.is_absolute() else None


def fetch(key: str) -> bytes | None:
    if (home := folder()) is None:
        return None
    path = home / (key + SUFFIX)
    try:
        if not _is_private(home.stat()):
            _warn_once(home)
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            digest, content = file.read(DIGEST), file.read()
    except OSError:
        return None
    with suppress(OSError):
        path.touch()  # The least recently used are evicted first.
    return content if digest == _digest(key, content) else None


def keep(key: str, content: bytes) -> None:
    if (home := folder()) is None:
        return
    with suppress(OSError):
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(home.stat()):
            return
        descriptor, draft = tempfile.mkstemp(SUFFIX, dir=home)
        try:
            with open(descriptor, "wb") as file:
                file.write(_digest(key, content) + content)
            os.replace(draft, home / (key + SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(home)


@cache
def _warn_once(home: Path) -> None:
    warn(
        f"compiled programs are not kept in {home}, since others could write to it, so every run "
        "compiles again; make it yours alone (chmod 700), or set FKNN_CACHE_DIR to a new folder"
    )


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has no such bits, and private profile folders.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _evict(home: Path) -> None:
    entries = [(path.stat(), path) for path in home.glob("*" + SUFFIX)]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
