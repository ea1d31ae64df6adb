"""From a file's content to its curves, in the layout that the options or the rules choose."""

from dataclasses import replace

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, left_out, noting
from fknn_jax.io._layout.arrays import read_arrays
from fknn_jax.io._layout.as_columns import AsColumns
from fknn_jax.io._layout.as_points import AsPoints
from fknn_jax.io._layout.block import find_block
from fknn_jax.io._layout.columns import read_columns
from fknn_jax.io._layout.grid_rows import lift_grid_rows
from fknn_jax.io._layout.header import find_table, strip_orange, table_of_points
from fknn_jax.io._layout.label import described, find_label
from fknn_jax.io._layout.points import read_points
from fknn_jax.io._layout.roles import find_roles
from fknn_jax.io._layout.rows import read_rows
from fknn_jax.io._layout.rules import ANYTHING, COLUMNS, POINTS, ROWS, LayoutRule, decide
from fknn_jax.io._options import Options
from fknn_jax.io._table import Content, Declared, Table
from fknn_jax.io._values import is_numeric

MEANINGS = {
    POINTS: "each row is one step of a recording, with a column for each channel",
    COLUMNS: "each column is a curve",
    ROWS: "each row is a curve",
}


def curves_in(content: Content, kind: str, options: Options) -> Dataset:
    """`kind` names the format."""
    if isinstance(content, Table):
        return _read_table(content, options)
    options.refuse(kind, "channel", "window", *["layout"] * (options.layout == POINTS))
    if isinstance(content, dict):
        return read_arrays(content, options, _read_table)
    options.refuse_grid_column(kind)
    if isinstance(content, Declared):
        return _read_declared(content, options)
    options.refuse(kind, "curve", "long", "header", *["label"] * (options.label is not False))
    return content


def options_for_all(tables: list[Table], options: Options, peers: tuple[str, ...]) -> Options:
    """If two `tables` of the files `peers` have the same columns, they may all be recordings."""
    seen = set()
    for file in (table for table in tables if len(table.rows) > 1):
        own = replace(options, header=True) if file.has_header else options
        points = AsPoints(file, own, peers)
        columns = frozenset(points.table.names or range(points.table.width))
        if columns in seen and len(points.channels) > 1 and (block := find_block(file, own)):
            rule = decide(points, AsColumns(block, own))
            if rule.asks or POINTS not in (rule.layout, rule.rival):
                break
            if rule.rival:
                warn(f"The files were read as {rule.layout}, but in doubt. {_advice(rule, points)}")
            return replace(options, layout=rule.layout)
        seen.add(columns)
    return options


def _read_table(file: Table, options: Options) -> Dataset:
    if not any(is_numeric(cell) for row in file.rows for cell in row):
        raise ValueError("there are no numbers in the file, so it holds no curves.")
    if file.has_header and options.header is None:
        options = replace(options, header=True)
    rows, options = strip_orange(file, options) or (file, options)
    layout = options.chosen_layout
    block = None if layout in (ROWS, POINTS) else find_block(rows, options)
    columns = AsColumns(block, options) if block else None
    points = None if layout else AsPoints(rows, options)
    rule = (
        decide(points, columns) if points and columns else ANYTHING._replace(layout=layout or ROWS)
    )
    advice = _advice(rule, points) if points and rule.rival else ""
    if rule.asks:
        raise ValueError(f"the table can be read in two ways. {advice}")
    try:
        data = _read_as(rule.layout, file, rows, columns, options)
    except ValueError as error:
        raise ValueError(f"{error} {advice}".strip()) from None
    if advice:
        warn(f"The table was read as {rule.layout}, but in doubt. {advice}")
    return data


def _read_as(
    layout: str, file: Table, rows: Table, columns: AsColumns | None, options: Options
) -> Dataset:
    if layout == COLUMNS:
        if columns is None:
            raise ValueError("there is no column of numbers, so the file holds no curves.")
        return read_columns(columns, options)
    if layout == POINTS:
        table = table_of_points(rows, options)
        data = read_points(table, find_roles(table, options), options)
    else:
        options.refuse_grid_column("a table with one curve per row")
        table = find_table(rows, options)
        table = table if options.grid is False else lift_grid_rows(table)
        data = read_rows(table, options)
    used = [table.header_line, table.positions_line, *table.lines]
    return noting(data, skipped=left_out(file.lines, used))


def _advice(rule: LayoutRule, points: AsPoints) -> str:
    ids, position, _, values = points.roles
    ways = {layout: f'layout="{layout}"' for layout in MEANINGS}
    if rule.asks and ids:
        ways[POINTS] = f"long={(tuple(ids), position, *values)}"
    both = [
        f"{ways[own]} if {MEANINGS[own]}" for own in MEANINGS if own in (rule.layout, rule.rival)
    ]
    return f"Pass {', or '.join(both)}."


def _read_declared(content: Declared, options: Options) -> Dataset:
    """The label is the last attribute if that is nominal, as in Weka."""
    table, nested, extra = content
    if options.label is None and table.declared.get(table.width - 1):
        options = replace(options, label=-1)
    options = replace(options, decimal=".")
    if nested is None:
        data = read_rows(table, options)
    else:
        options.refuse("a relational attribute", "curve")
        free = [j for j in range(table.width) if j != nested[0]]
        data = described(nested[1], table, find_label(table, options, free), free, options)
    return replace(data, columns=data.columns | extra)
