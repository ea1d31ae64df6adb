"""Finding the columns that the user names, and converting those beside the curve."""

import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Shaped

from fknn_jax.io._options import Column
from fknn_jax.io._table import Table
from fknn_jax.io._values import shown, to_column


def listing(table: Table, columns: Collection[int]) -> str:
    names = [shown(table.name(j)) for j in columns]
    return ", ".join(names if len(names) <= 8 else [*names[:4], "…", *names[-4:]])


def span(table: Table, columns: Sequence[int]) -> str:
    """The first and last of the columns, as quoted in a message."""
    return " … ".join(shown(table.name(j)) for j in dict.fromkeys([columns[0], columns[-1]]))


def as_option(columns: Sequence[int]) -> str:
    """The `curve=` that selects these columns."""
    stop, step = columns[-1] + 1, columns[1] - columns[0] if len(columns) > 1 else 1
    if list(columns) != list(range(columns[0], stop, step)):
        return f"curve={list(columns)}" if len(columns) <= 12 else "curve= with a list of them"
    return f"curve=slice({columns[0]}, {stop}{f', {step}' * (step > 1)})"


def locate(table: Table, column: Column, option: str) -> int:
    """The position of a column given by position, exact name, or name in another case."""
    if isinstance(column, int):
        width = table.width
        if -width <= column < width:
            return column % width
        raise ValueError(
            f"{option}= asks for position {column}, but there are {width} columns, counted from 0. "
            "Put a name in quotes."
        )
    if table.names is None:
        raise ValueError(
            f"{option}= names {column!r}, but no header was found. Give a position from 0, or "
            "pass header=True."
        )
    wanted = unicodedata.normalize("NFC", column.strip())
    found = [j for j, name in enumerate(table.names) if name == wanted] or [
        j for j, name in enumerate(table.names) if name.casefold() == wanted.casefold()
    ]
    if len(found) != 1:
        raise ValueError(
            f"{option}= names {column!r}, but {len(found) or 'no'} columns have that name. "
            f"The columns are {listing(table, range(table.width))}."
        )
    return found[0]


def select(table: Table, curve: list[Column] | slice) -> list[int]:
    """The positions of the columns that `curve=` names."""
    if isinstance(curve, slice):
        columns = list(range(table.width)[curve])
    else:
        columns = [locate(table, column, "curve") for column in curve]
    if not columns or len({*columns}) < len(columns):
        raise ValueError(f"curve= selects no columns of the {table.width}, or one of them twice.")
    return columns


def other_columns(
    table: Table, columns: list[int], decimal: str | None
) -> dict[str, Shaped[np.ndarray, " n"]]:
    """The columns by name, without those that have neither name nor content."""
    result: dict[str, np.ndarray] = {}
    for j in columns:
        cells, name = table.column(j), table.name(j)
        if any(cells) or (table.names and table.names[j]):
            while name in result:
                name += f" ({j})"
            result[name] = to_column(cells, decimal)
    return result
