"""Writing a file so that a failure or an interrupt leaves its old content in place."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new binary file beside `path`, and rename it to `path` once it is complete.

    The file keeps the permissions of the one that it replaces. A device or a pipe, such as
    /dev/stdout, is written directly. An `OSError` is raised again with the name of the file.
    """
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            with open(path, "wb") as device:
                yield device
            return
        if not target.parent.is_dir():
            raise FileNotFoundError(f"the folder {target.parent} does not exist")
        with open(temporary, "xb") as file:
            if target.exists():  # Restrict access before any private data are written.
                _copy_permissions(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        unchanged = "; the existing file is unchanged" if target.is_file() else ""
        named = type(error)(f"cannot write {path}: {error.strerror or error}{unchanged}")
        named.errno = error.errno
        raise named from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Give the file `new` the mode of the file `old` and, where allowed, its group and owner."""
    shutil.copymode(old, new)
    with suppress(OSError, AttributeError):  # Only root can change a file's owner.
        os.chown(new, -1, old.stat().st_gid)
        os.chown(new, old.stat().st_uid, -1)
