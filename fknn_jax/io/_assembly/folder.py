"""Reading one file, or many, among which may be labels, a grid and things that are no data."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import permutations
from pathlib import Path

from fknn_jax._runtime.checks import warn
from fknn_jax.io._assembly.companions import with_grid, with_labels
from fknn_jax.io._assembly.paths import short_names
from fknn_jax.io._assembly.stack import stack
from fknn_jax.io._dataset import Dataset, notes_of, noting, some
from fknn_jax.io._formats.parse import is_binary, parse, suffix_of
from fknn_jax.io._layout.decide import curves_in, options_for_all
from fknn_jax.io._options import Options
from fknn_jax.io._steps import is_count
from fknn_jax.io._table import Table


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put a file's name before the errors that it causes."""
    try:
        yield
    except (ValueError, ImportError) as error:
        kind = ValueError if isinstance(error, ValueError) else ImportError
        raise kind(f"{name}: {error}") from error.__cause__


def read_file(file: Path, options: Options) -> Dataset:
    content, kind, text = parse(file, options)
    with text.blamed():
        first = suffix_of(file) in (".tsv", ".txt")
        data = curves_in(content, kind, replace(options, label_first=first))
    words = [c for c in (data.y, *data.columns.values()) if c is not None and c.dtype.kind == "U"]
    text.confirm([*data.columns, *(data.channels or ()), *("".join(column) for column in words)])
    return data


def read_files(files: list[Path], options: Options, *, whole_folder: bool) -> Dataset:
    """In a whole folder, files of another kind than the curves' may be left out."""
    companions = {
        path.resolve() for path in (options.labels_from, options.grid) if isinstance(path, Path)
    }
    files = [file for file in files if not companions or file.resolve() not in companions]
    if not files:
        raise ValueError("There are no files with curves, only the labels or the grid.")
    named = dict(zip(short_names(files), files, strict=True))
    if len(named) < len(files):
        twice = Counter(short_names(files)).most_common(1)[0][0]
        raise ValueError(f"{twice} is listed twice.")

    originals = {name: file for name, file in named.items() if whole_folder and is_binary(file)}
    texts = {name: file for name, file in named.items() if name not in originals}
    parts, errors = _read_each(texts, options)
    if parts:  # Exports are often kept beside the files that they were made from.
        errors |= {name: f"{name} is a binary file among text files." for name in originals}
    else:
        parts, damaged_originals = _read_each(originals, options)
        errors = damaged_originals | errors
    if len(files) <= 3 and (data := _table_with_companions(named, parts, options)):
        return data
    if len(files) <= 3:  # the largest is the table, and the others may be its labels and grid
        errors = dict(sorted(errors.items(), key=lambda item: -named[item[0]].stat().st_size))
    kinds = {_kind(named[name]) for name in parts}
    foreign = [name for name in errors if whole_folder and _kind(named[name]) not in kinds]
    if not parts:
        raise ValueError(next(iter(errors.values())))
    _refuse_copies(list(parts))
    data = stack(parts)

    if options.labels_from is None and options.label is None and data.y is None:
        for name in list(errors)[:5]:
            if labelled := _joined_by_id(data, named[name], options):
                data = labelled
                del errors[name]
                break
    if damaged := [name for name in errors if name not in foreign]:
        more = f" Also unreadable: {some(damaged[1:])}." * (len(damaged) > 1)
        raise ValueError(errors[damaged[0]] + more)
    if errors:
        warn(
            f"Left out, as they are not curves of the same kind: {some(list(errors))}. A pattern "
            f'such as "**/*{min(kinds)}" after the folder reads only the others.'
        )
    return noting(data, ignored=some(list(errors)))


def _read_each(
    files: dict[str, Path], options: Options
) -> tuple[dict[str, Dataset], dict[str, str]]:
    """The curves of those that can be read, and the errors of the others."""
    parts, errors, options = {}, {}, _for_all(files, options)
    for name, file in files.items():
        try:
            with naming(name):
                parts[name] = read_file(file, options)
        except ValueError as error:
            errors[name] = str(error)
    channels = Counter(data.channels for data in parts.values())
    for name in [name for name, data in parts.items() if not data.channels and any(channels)]:
        errors[name] = f"{name} is not a recording of {some([*max(filter(None, channels))])}."
        del parts[name]
    return parts, errors


def _for_all(files: dict[str, Path], options: Options) -> Options:
    """Whether they are recordings is decided once, on a few files of the commonest kind."""
    kinds, tables = Counter(map(_kind, files.values())), []
    peers = [name for name, file in files.items() if kinds[_kind(file)] == max(kinds.values()) > 1]
    for name in [] if options.chosen_layout else peers[:: len(peers) // 4 + 1]:
        with suppress(ValueError, ImportError):
            tables.append(parse(files[name], options).content)
    return options_for_all([own for own in tables if isinstance(own, Table)], options, tuple(peers))


def _joined_by_id(data: Dataset, file: Path, options: Options) -> Dataset | None:
    with suppress(ValueError):
        return with_labels(data, file, options, by_id=True)
    return None


def _table_with_companions(
    files: dict[str, Path], parts: dict[str, Dataset], options: Options
) -> Dataset | None:
    """One table of several curves, if each other file fits it as its grid or its labels."""
    tables = [name for name, data in parts.items() if len(data.x) > 1 and data.x[0].size > 1]
    if len(tables) != 1 or len(files) == 1:
        return None
    table = parts[tables[0]]
    others = [file for name, file in files.items() if name != tables[0]]
    steps: list[Callable[[Dataset, Path, Options], Dataset]] = []
    steps += [with_grid] * ("grid" not in notes_of(table) or _is_counted(table))
    steps += [with_labels] * (table.y is None and options.labels_from is None)
    for order in permutations(steps, len(others)):
        with suppress(ValueError):
            data = table
            for step, file in zip(order, others, strict=True):
                data = step(data, file, replace(options, label=None))
            return noting(data, x=f"{tables[0]}, {notes_of(table)['x']}")
    if any(
        name not in parts or "grid" not in notes_of(parts[name])
        for name in files
        if name != tables[0]
    ):
        raise ValueError(
            f"{tables[0]} holds a table of curves, and the other files are neither its labels "
            "nor its grid. Read that file, and name the others with labels_from= and grid=."
        )
    return None


def _kind(file: Path) -> str:
    """Its suffix as a pattern. OPUS numbers its files there."""
    return ".[0-9]*" if file.suffix[1:].isdigit() else file.suffix.lower()


def _is_counted(data: Dataset) -> bool:
    return not isinstance(data.grid, list) and is_count(data.grid)


def _refuse_copies(names: list[str]) -> None:
    """The same spectrum in two formats would be its own nearest neighbour."""
    seen: dict[Path, str] = {}
    for name in names:
        path = Path(name)
        if (
            not path.suffix[1:].isdigit()
            and (twin := seen.setdefault(path.with_suffix(""), name)) != name
        ):
            raise ValueError(
                f"{twin} and {name} seem to be the same curves in two formats. Pass a pattern such "
                f'as "**/*{path.suffix}" after the folder.'
            )
