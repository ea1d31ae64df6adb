"""Tables with declared types, and perhaps channels in a relational column."""

from dataclasses import replace

from fknn_jax.io._content import Declared
from fknn_jax.io._dataset import Dataset, assemble, noting, plain_case
from fknn_jax.io._layout.columns import locate, other_columns
from fknn_jax.io._layout.label import find_label
from fknn_jax.io._layout.wide import read_wide
from fknn_jax.io._options import Options
from fknn_jax.io._table import Table
from fknn_jax.io._values import shown, to_floats, to_labels


def read_declared(content: Declared, options: Options) -> Dataset:
    """The label is the last attribute if that is nominal, as in Weka."""
    table, types, declared, weights = content
    if options.label is None and types[-1].startswith("{"):
        options = replace(options, label=-1)
    classes = []
    if options.label is not None and options.label is not False:
        classes = declared[locate(table, options.label, "label")]

    data = _read_cases(table, types, options, classes)
    if any(weights):
        column = to_floats([weight or "1" for weight in weights], table.lines, ".")
        data = replace(data, columns=data.columns | {"instance weight": column})
    return data


def _read_cases(table: Table, types: list[str], options: Options, classes: list[str]) -> Dataset:
    nested = [j for j, kind in enumerate(types) if kind.lower().startswith("relational")]
    if not nested:
        numeric = [kind.lower().startswith(("numeric", "real", "integer")) for kind in types]
        table = replace(table, declared_text=frozenset(j for j, n in enumerate(numeric) if not n))
        return read_wide(table, replace(options, decimal="."), classes=classes)
    if len(nested) > 1 or options.curve is not None:
        raise ValueError("the curve must be a single relational attribute, without curve=.")
    cells = zip(table.column(nested[0]), table.lines, strict=True)
    cases = [plain_case(cell.strip().split("\n"), line) for cell, line in cells]
    curves, grids = [curve for curve, _ in cases], [grid for _, grid in cases]
    for curve, line in zip(curves, table.lines, strict=True):
        if len(curve) != len(curves[0]):
            raise ValueError(
                f"line {line} has {len(curve)} channels, but the first case has {len(curves[0])}."
            )
    free = [j for j in range(len(types)) if j != nested[0]]
    label = find_label(table, options, free)
    y = None if label is None else to_labels(table.column(label), table.lines, classes)
    columns = other_columns(table, [j for j in free if j != label], ".")
    return noting(
        assemble(curves, grids, y, columns),
        x=f"the relational attribute {shown(table.name(nested[0]))}",
        y=label is not None and shown(table.name(label)),
    )
