"""Reading one file: its format gives the content, and the layout finds the curves in that."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fknn_jax.io._dataset import Dataset
from fknn_jax.io._formats.parse import parse, suffix_of
from fknn_jax.io._layout.decide import curves_in
from fknn_jax.io._options import Options


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put a file's name before the errors that it causes."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error.__cause__
    except ImportError as error:
        raise ImportError(f"{name}: {error}") from error.__cause__


def read_file(file: Path, options: Options) -> Dataset:
    content, kind, text = parse(file, options)
    with text.blamed():
        data = curves_in(content, kind, options, ucr=suffix_of(file) in (".tsv", ".txt"))
    words = [c for c in (data.y, *data.columns.values()) if c is not None and c.dtype.kind == "U"]
    text.confirm([*data.columns, *("".join(column) for column in words)])
    return data
