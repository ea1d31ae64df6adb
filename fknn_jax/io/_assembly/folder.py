"""Read the curves of one file, or of many files, of which some may instead hold class labels, a
grid or nothing of use.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import permutations
from pathlib import Path

from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.progress import progress
from fknn_jax.io._assembly.grid_file import with_grid
from fknn_jax.io._assembly.label_file import with_labels
from fknn_jax.io._assembly.paths import short_names
from fknn_jax.io._assembly.stack import stack
from fknn_jax.io._checks.stage import check_file
from fknn_jax.io._dataset import Dataset, abbreviated, has_positions, notes_of, with_notes
from fknn_jax.io._formats.parse import is_binary, parse, suffix_of
from fknn_jax.io._layout.decide import choose_common_layout, curves_in
from fknn_jax.io._options import Options
from fknn_jax.io._steps import is_count
from fknn_jax.io._table import Table


@contextmanager
def prefix_errors(name: object) -> Iterator[None]:
    """Put `name` in front of the message of any ValueError or ImportError raised in the block."""
    try:
        yield
    except (ValueError, ImportError) as error:
        kind = ValueError if isinstance(error, ValueError) else ImportError
        raise kind(f"{name}: {error}") from error.__cause__


def read_file(file: Path, options: Options) -> Dataset:
    """Parse one file and return its curves as a `Dataset`."""
    content, kind, text = parse(file, options)
    with text.blaming_encoding():
        label_first = suffix_of(file) in (".tsv", ".txt")
        data = curves_in(content, kind, replace(options, label_first=label_first))
    kept_text = [*data.columns, *(data.channels or ())]
    for column in (data.y, *data.columns.values()):
        if column is not None and column.dtype.kind == "U":
            kept_text.append("".join(column))
    text.check_guess(kept_text)
    return check_file(data, options)


def read_files(files: list[Path], options: Options, *, whole_folder: bool) -> Dataset:
    """Read the curves of several files into one `Dataset`.

    Files among them that hold the labels or the grid are recognised and used. An unreadable file is
    an error, with one exception: if `whole_folder` says that the user named a folder, and no file
    of curves has the same suffix, it is left out with a warning. In such a folder, binary files are
    read only if no other file holds curves.
    """
    companions = {
        path.resolve() for path in (options.labels_from, options.grid) if isinstance(path, Path)
    }
    files = [file for file in files if not companions or file.resolve() not in companions]
    if not files:
        raise ValueError("There are no files with curves, only the labels or the grid.")
    by_name = dict(zip(short_names(files), files, strict=True))
    if len(by_name) < len(files):
        twice = Counter(short_names(files)).most_common(1)[0][0]
        raise ValueError(f"{twice} is listed twice.")

    binaries = {name: file for name, file in by_name.items() if whole_folder and is_binary(file)}
    texts = {name: file for name, file in by_name.items() if name not in binaries}
    parts, errors = _read_each(texts, options)
    if parts:  # Exports are often kept beside the files that they were made from.
        errors |= {name: f"{name} is a binary file among text files." for name in binaries}
    else:
        parts, binary_errors = _read_each(binaries, options)
        errors = binary_errors | errors
    if len(files) <= 3:  # They may be one table, its labels and its grid.
        if data := _table_with_companions(by_name, parts, options):
            return data
        # The largest file is most likely the table, so its error is the one to report.
        errors = dict(sorted(errors.items(), key=lambda item: -by_name[item[0]].stat().st_size))
    suffixes = {_suffix_pattern(by_name[name]) for name in parts}
    ignorable = [
        name for name in errors if whole_folder and _suffix_pattern(by_name[name]) not in suffixes
    ]
    if not parts:
        raise ValueError(next(iter(errors.values())))
    _refuse_copies(list(parts))
    data = stack(parts)

    if options.labels_from is None and options.label is None and data.y is None:
        for name in list(errors)[:5]:  # A file without curves may be a table of labels.
            if labelled := _joined_by_id(data, by_name[name], options):
                data = labelled
                del errors[name]
                break
    if damaged := [name for name in errors if name not in ignorable]:
        message = errors[damaged[0]]
        if len(damaged) > 1:
            message += f" Also unreadable: {abbreviated(damaged[1:])}."
        raise ValueError(message)
    if errors:
        warn(
            "Left out, as they do not hold curves like the other files: "
            f"{abbreviated(list(errors))}. To read only the curves, add a pattern such as "
            f'"**/*{min(suffixes)}" to the folder.'
        )
    return with_notes(data, ignored=abbreviated(list(errors)))


def _read_each(
    files: dict[str, Path], options: Options
) -> tuple[dict[str, Dataset], dict[str, str]]:
    """Read each file, and return the data sets and the error messages, both by file name.

    If the curves in some files have named channels, a file without them counts as an error.
    """
    options = _with_shared_layout(files, options)
    parts, errors = {}, {}
    for name, file in progress(files.items(), len(files), "Reading files"):
        try:
            with prefix_errors(name):
                parts[name] = read_file(file, options)
        except ValueError as error:
            errors[name] = str(error)
    channels = Counter(data.channels for data in parts.values())
    if any(channels):
        expected = abbreviated([*max(filter(None, channels), key=channels.__getitem__)])
        for name in [name for name, data in parts.items() if not data.channels]:
            errors[name] = f"{name} is not a recording of {expected}."
            del parts[name]
    return parts, errors


def _with_shared_layout(files: dict[str, Path], options: Options) -> Options:
    """Return the options with `layout` fixed for all files, if each may be a table with a row per
    time point and a column per channel.

    `layout` says what the rows and columns of a table are. Unless the user set it, it is guessed
    from up to four of the files with the commonest suffix.
    """
    counts = Counter(map(_suffix_pattern, files.values()))
    largest = max(counts.values(), default=0)
    peers = [
        name
        for name, file in files.items()
        if largest > 1 and counts[_suffix_pattern(file)] == largest
    ]
    tables = []
    if not options.chosen_layout:
        for name in peers[:: len(peers) // 4 + 1]:
            with suppress(ValueError, ImportError):
                content = parse(files[name], options).content
                if isinstance(content, Table):
                    tables.append(content)
    return choose_common_layout(tables, options, tuple(peers))


def _joined_by_id(data: Dataset, file: Path, options: Options) -> Dataset | None:
    """Return the data set with the labels in `file`, matched by id, or None if that fails."""
    with suppress(ValueError):
        return with_labels(data, file, options, by_id=True)
    return None


def _table_with_companions(
    files: dict[str, Path], parts: dict[str, Dataset], options: Options
) -> Dataset | None:
    """Combine one file that holds many curves with the other files, read as its grid and its
    labels.

    `parts` holds the data sets of those `files` that could be read as curves. The result is None if
    not exactly one of them has several curves, or if the other files hold curves with grids too. It
    is an error if another file is neither curves, labels nor a grid.
    """
    tables = [name for name, data in parts.items() if len(data.x) > 1 and data.x[0].size > 1]
    if len(tables) != 1 or len(files) == 1:
        return None
    table = parts[tables[0]]
    others = [file for name, file in files.items() if name != tables[0]]
    steps: list[Callable[[Dataset, Path, Options], Dataset]] = []
    if not has_positions(table) or _grid_is_point_numbers(table):
        steps.append(with_grid)
    if table.y is None and options.labels_from is None:
        steps.append(with_labels)
    for order in permutations(steps, len(others)):
        with suppress(ValueError):
            data = table
            for step, file in zip(order, others, strict=True):
                data = step(data, file, replace(options, label=None))
            return with_notes(data, x=f"{tables[0]}, {notes_of(table)['x']}")
    other_names = [name for name in files if name != tables[0]]
    if not all(name in parts and has_positions(parts[name]) for name in other_names):
        raise ValueError(
            f"{tables[0]} holds a table of curves, and the other files are neither its labels "
            "nor its grid. Read that file, and name the others with labels_from= and grid=."
        )
    return None


def _suffix_pattern(file: Path) -> str:
    """Return the file's suffix as a lower-case glob pattern.

    Bruker OPUS numbers its files in the suffix (.0, .1, …), so all numeric suffixes give one
    pattern.
    """
    return ".[0-9]*" if file.suffix[1:].isdigit() else file.suffix.lower()


def _grid_is_point_numbers(data: Dataset) -> bool:
    """Return whether the curves share a grid that merely numbers their points, from 0 or 1."""
    return not isinstance(data.grid, list) and is_count(data.grid)


def _refuse_copies(names: list[str]) -> None:
    """Raise an error if two file names differ only in their suffix, unless that is a number.

    They are probably one spectrum in two formats, and each copy would be the other's nearest
    neighbour.
    """
    seen: dict[Path, str] = {}
    for name in names:
        path = Path(name)
        if path.suffix[1:].isdigit():
            continue
        first = seen.setdefault(path.with_suffix(""), name)
        if first != name:
            raise ValueError(
                f"{first} and {name} seem to be the same curves in two formats. To read only one, "
                f'add a pattern such as "**/*{path.suffix}" to the folder.'
            )
