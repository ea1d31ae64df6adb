"""The header of Orange, which has a row of types and a row of roles below the names."""

import re
from dataclasses import replace

from fknn_jax.io._options import Options
from fknn_jax.io._table import Table

_TYPE = re.compile(r"[cdst]|continuous|discrete|string|text|time")
_ROLES = re.compile(r"((class|meta|ignore|weight|[cmiw]|\S+=\S*)( +|$))*")


def strip_orange(file: Table, options: Options) -> tuple[Table, Options] | None:
    """The table without the two rows, and the options that they stand for. None if not Orange's."""
    if options.header is False or options.layout == "columns":
        return None
    top = next((i for i, row in enumerate(file.rows[1:-1][:30]) if _holds_types(row)), None)
    if top is None:
        return None
    names, types, roles = file.rows[top : top + 3]
    if not all(map(_ROLES.fullmatch, roles)):  # an empty row of roles is gone already
        roles = []
    if options.label is None:
        flagged = zip(names, roles, strict=False)
        classes = [name for name, role in flagged if {"class", "c"} & {*role.split()}]
        if len(classes) > 1:
            raise ValueError(f"{classes} are all marked as the class. Pick one with label=.")
        kind = dict(zip(names, types, strict=False)).get(classes[0]) if classes else "c"
        options = replace(options, label=kind not in ("c", "continuous") and classes[0])
    table = file.part([top, *range(top + (3 if roles else 2), len(file.rows))])
    return table, replace(options, header=True, layout="rows")


def _holds_types(row: list[str]) -> bool:
    """Most cells are types. A discrete column may list its values instead."""
    typed = sum(_TYPE.fullmatch(cell) is not None for cell in row)
    return 2 * typed > len(row) and row.count("c") + row.count("continuous") > 1
