"""Finding columns: those that the user names, the label, and the rest."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Shaped

from fknn_jax.io._table import Table
from fknn_jax.io._values import shown, to_column, whole_number

Column = str | int

LABEL_NAMES = frozenset({"label", "labels", "class", "classlabel", "classname", "target"})
ID_NAMES = frozenset(
    {"id", "case", "curve", "file", "filename", "index", "instance", "name", "no", "nr"}
    | {"rownames", "sample", "samplename", "series", "spectrum", "subject", "unnamed0"}
)
POSITION_NAMES = frozenset(
    {"t", "x", "time", "timepoint", "timestamp", "date", "position", "frequency", "nm"}
    | {"wavelength", "wavenumber", "ramanshift", "ppm", "mz"}
)


@dataclass(frozen=True)
class Choices:
    """What the user said about the columns."""

    label: Column | Literal[False] | None = None
    curve: list[Column] | slice | None = None
    long: list[Column] | None = None
    decimal: str | None = None


def key(name: str) -> str:
    """A name without case, punctuation or a unit in brackets."""
    return re.sub(r"[(\[（].*|[\W_]", "", name.casefold())


def is_id_name(name: str) -> bool:
    return key(name) in ID_NAMES or re.search(r"[\W_](?i:id|no|nr)$|[a-z]I[Dd]$", name) is not None


def listing(table: Table, columns: Collection[int]) -> str:
    names = [shown(table.name(j)) for j in columns]
    return ", ".join(names if len(names) <= 8 else [*names[:4], "…", *names[-4:]])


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


def find_label(table: Table, choices: Choices, free: list[int]) -> int | None:
    """The label column: as chosen, or the only one among `free` that is named or filled like it."""
    if choices.label is False:
        return None
    if choices.label is not None:
        label = locate(table, choices.label, "label")
        if label not in free:
            raise ValueError(f"{shown(table.name(label))} cannot be label and part of the curve.")
        return label
    found = [j for j in free if key(table.name(j)) in LABEL_NAMES] or [
        j for j in free if not is_id_name(table.name(j)) and _forms_classes(table, j)
    ]
    if len(found) > 1:
        raise ValueError(
            f"the label could be any of {listing(table, found)}. Pick one with label=, or pass "
            "label=False."
        )
    return found[0] if found else None


def _forms_classes(table: Table, j: int) -> bool:
    cells = [cell for cell in table.column(j) if cell]
    distinct = set(cells)
    return 1 < len(distinct) < len(cells) and (
        table.holds_text(j) or all(whole_number(cell) is not None for cell in distinct)
    )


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
