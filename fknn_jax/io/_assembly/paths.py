"""Expand a folder, a glob pattern or a list of paths into the list of files to read."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_CLUTTER = re.compile(r"\.|~\$|__MACOSX$|thumbs\.db$|desktop\.ini$", re.IGNORECASE)
"""The pattern of file and folder names to skip: hidden, lock and operating-system files."""
REPORT_SUFFIXES = ".html", ".htm"
"""The file suffixes of the HTML reports that this package writes, which are not read as data."""


def is_single_file(source: Any) -> bool:
    """Return whether `source` is the path of one file, rather than a folder, pattern or list.

    The file need not exist.
    """
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source).expanduser()
    return not path.is_dir() and (path.exists() or not re.search(r"[*?[]", str(path)))


def find_files(source: Any) -> list[Path]:
    """Return the files that a path, a folder, a glob pattern or a list of these stands for.

    A list keeps its order. The files of a folder, pattern, set or iterator are sorted by name, with
    2 before 10.
    """
    if isinstance(source, str | os.PathLike):
        files = _expand(Path(source).expanduser())
    elif (
        isinstance(source, bytes | dict)
        or hasattr(source, "read")
        or not hasattr(source, "__iter__")
    ):
        raise TypeError(f"read takes a file, folder or pattern, or a list of them, not {source!r}.")
    else:
        files = [file for item in source for file in find_files(item)]
        if isinstance(source, set | frozenset | Iterator):  # such as Path.glob, in no fixed order
            files.sort(key=_natural_key)
    if not files:
        raise ValueError("The list of files is empty.")
    return files


def data_files(source: Any) -> list[Path]:
    """Return the data files that `source` stands for, without HTML reports and saved models.

    An earlier run may have written those into the folder. A file that is named alone is always
    kept.
    """
    files = find_files(source)
    if is_single_file(source):
        return files
    return [file for file in files if file.suffix.lower() not in (*REPORT_SUFFIXES, ".fknn")]


def _expand(path: Path) -> list[Path]:
    """Return the files that one path, folder or glob pattern stands for, sorted by name."""
    if is_single_file(path):
        return [path]
    if path.is_dir():
        files = list(_walk(path))
    else:
        matches = map(Path, glob.glob(str(path), recursive=True))
        files = [file for file in matches if file.is_file() and not _CLUTTER.match(file.name)]
    if not files:
        raise FileNotFoundError(f"There are no files in {path}.")
    return sorted(files, key=_natural_key)


def _walk(folder: Path, ancestors: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Yield the files in a folder and its subfolders, except hidden and system files.

    `ancestors` holds the resolved folders above this one, so that a cycle of links ends.
    """
    real = folder.resolve()
    if real in ancestors:
        return
    for path in folder.iterdir():
        if _CLUTTER.match(path.name):
            continue
        if path.is_dir():
            yield from _walk(path, ancestors | {real})
        else:
            yield path


def _natural_key(path: Path) -> tuple[list[list[str | int]], str]:
    """Return a key for natural sorting, which ignores case and puts `file2` before `file10`."""

    def pieces(name: str) -> list[str | int]:
        parts = re.split(r"([0-9]+)", name.casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    return [pieces(name) for name in path.parts], str(path)


def short_names(files: list[Path]) -> list[str]:
    """Return each file's path relative to the deepest folder that contains all the files."""
    paths = [os.path.abspath(file) for file in files]
    root = os.path.commonpath([os.path.dirname(path) for path in paths])
    return [path[len(root) :].lstrip(os.sep).replace(os.sep, "/") for path in paths]
