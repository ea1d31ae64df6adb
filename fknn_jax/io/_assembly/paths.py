"""From a folder, a pattern or a list to the files that are meant."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_CLUTTER = re.compile(r"\.|~\$|__MACOSX$|thumbs\.db$|desktop\.ini$", re.IGNORECASE)
PAGES = ".html", ".htm"


def is_single_file(source: Any) -> bool:
    """Whether `source` names one file, which need not exist."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source).expanduser()
    return not path.is_dir() and (path.exists() or not re.search(r"[*?[]", str(path)))


def find_files(source: Any) -> list[Path]:
    """A list keeps its order. Folders and patterns are sorted by name, with 2 before 10."""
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
            files.sort(key=_natural)
    if not files:
        raise ValueError("The list of files is empty.")
    return files


def without_results(source: Any) -> list[Path]:
    """The files that are meant. In a folder, the page and model of an earlier run are no data."""
    files, results = find_files(source), (*PAGES, ".fknn")
    return [own for own in files if is_single_file(source) or own.suffix.lower() not in results]


def _expand(path: Path) -> list[Path]:
    if is_single_file(path):
        return [path]
    if path.is_dir():
        files = list(_walk(path))
    else:
        matches = map(Path, glob.glob(str(path), recursive=True))
        files = [file for file in matches if file.is_file() and not _CLUTTER.match(file.name)]
    if not files:
        raise FileNotFoundError(f"There are no files in {path}.")
    return sorted(files, key=_natural)


def _walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    if (real := folder.resolve()) in above:  # a link that leads back up
        return
    for path in folder.iterdir():
        if _CLUTTER.match(path.name):
            continue
        if path.is_dir():
            yield from _walk(path, above | {real})
        else:
            yield path


def _natural(path: Path) -> tuple[list[list[str | int]], str]:
    def pieces(name: str) -> list[str | int]:
        parts = re.split(r"([0-9]+)", name.casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    return [pieces(name) for name in path.parts], str(path)


def short_names(files: list[Path]) -> list[str]:
    """Each file's path from the folder that all of them share."""
    paths = [os.path.abspath(file) for file in files]
    root = os.path.commonpath([os.path.dirname(path) for path in paths])
    return [path[len(root) :].lstrip(os.sep).replace(os.sep, "/") for path in paths]
