"""Turning the parsed content of a file into a `Dataset`. A table is read as a curve per row, a
curve per column or a point per row, as the user's options say or else as `rules.py` decides.
"""

from dataclasses import replace

from fknn_jax._runtime.checks import warn
from fknn_jax.io._checks.coverage import with_skipped_lines
from fknn_jax.io._dataset import Dataset, with_correction
from fknn_jax.io._layout.arrays import read_arrays
from fknn_jax.io._layout.block import find_block
from fknn_jax.io._layout.column_evidence import ColumnEvidence
from fknn_jax.io._layout.columns import read_columns
from fknn_jax.io._layout.grid_rows import lift_grid_rows
from fknn_jax.io._layout.header import find_table, strip_orange, table_of_points
from fknn_jax.io._layout.label import find_label, with_label_and_columns
from fknn_jax.io._layout.plates import unfold_plates
from fknn_jax.io._layout.point_evidence import PointEvidence
from fknn_jax.io._layout.points import read_points
from fknn_jax.io._layout.roles import find_roles
from fknn_jax.io._layout.rows import read_rows
from fknn_jax.io._layout.rules import COLUMNS, POINTS, ROWS, LayoutRule, choose_rule
from fknn_jax.io._layout.time_names import with_uniform_months, with_uniform_times
from fknn_jax.io._options import Options
from fknn_jax.io._table import ArffContent, Arrays, Content, Table
from fknn_jax.io._values import is_numeric

LAYOUT_DESCRIPTIONS = {
    POINTS: "each row is one step of a recording, with a column for each channel",
    COLUMNS: "each column is a curve",
    ROWS: "each row is a curve",
}
"""For each way to read a table (the values of `layout=`), its description in messages."""


def curves_in(content: Content, kind: str, options: Options) -> Dataset:
    """Return the curves, grid and labels that the parsed `content` of one file holds.

    Options that do not apply to the file's format raise an error, in which `kind` names the format.
    """
    if isinstance(content, Table):
        return _read_table(content, options)
    options.refuse(kind, "channel", "window")
    if isinstance(content, Arrays):
        return read_arrays(content, options, _read_table)
    if options.layout == POINTS:
        options.refuse(kind, "layout")
    options.refuse_grid_column(kind)
    if isinstance(content, ArffContent):
        return _read_declared(content, options)
    options.refuse(kind, "curve", "long", "header")
    if options.label is not False:
        options.refuse(kind, "label")
    return content


def choose_common_layout(tables: list[Table], options: Options, peers: tuple[str, ...]) -> Options:
    """Decide jointly whether several files each hold one multichannel time series, with a row per
    time point and a column per channel.

    `tables` are parsed from a few of the files, and `peers` lists the paths of all files of that
    type. If two tables have the same columns and that reading is plausible, the options are
    returned with `layout` set to the likeliest reading. Otherwise, or if two readings tie, they are
    returned unchanged, and each file is judged separately.
    """
    seen = set()
    for file in (table for table in tables if len(table.rows) > 1):
        file_options = replace(options, header=True) if file.has_header else options
        points = PointEvidence(file, file_options, peers)
        columns = frozenset(points.table.names or range(points.table.width))
        repeated = columns in seen and len(points.channels) > 1
        block = find_block(file, file_options) if repeated else None
        if block:
            rule = choose_rule(points, ColumnEvidence(block))
            if rule.ambiguous or POINTS not in (rule.layout, rule.alternative):
                break
            if rule.alternative:
                warn(
                    f"The files were read as {rule.layout}, but their layout is uncertain. "
                    f"{_advice(rule, points)}"
                )
            return replace(options, layout=rule.layout)
        seen.add(columns)
    return options


def _read_table(file: Table, options: Options) -> Dataset:
    """Read a table's curves, after guessing whether it has a curve per row, a curve per column or a
    point per row, unless an option says which.

    If a second reading is plausible, a warning or an error names the options that decide.
    """
    if not any(is_numeric(cell) for row in file.rows for cell in row):
        raise ValueError("there are no numbers in the file, so it holds no curves.")
    if file.has_header and options.header is None:
        options = replace(options, header=True)
    if not options.chosen_layout and (wells := unfold_plates(file)):
        data = _read_table(wells, replace(options, layout=COLUMNS))
        return with_correction(data, "each block is one read of a plate, and each well is a curve")
    rows, options = strip_orange(file, options)
    layout, advice = options.chosen_layout, ""
    block = None if layout in (ROWS, POINTS) else find_block(rows, options)
    columns = ColumnEvidence(block) if block else None
    points = None if layout else PointEvidence(rows, options)
    if points and columns:
        rule = choose_rule(points, columns)
        layout = rule.layout
        advice = _advice(rule, points) if rule.alternative else ""
        if rule.ambiguous:
            raise ValueError(f"the table can be read in two ways. {advice}")
    try:
        data = _read_as(layout or ROWS, file, rows, columns, points, options)
    except ValueError as error:
        raise ValueError(f"{error} {advice}".strip()) from None
    if advice:
        warn(f"The table was read as {layout}, but its layout is uncertain. {advice}")
    return data


def _read_as(
    layout: str,
    file: Table,
    rows: Table,
    columns: ColumnEvidence | None,
    points: PointEvidence | None,
    options: Options,
) -> Dataset:
    """Read a table's curves, taking each row or each column as a curve, or each row as one point,
    as `layout` says.

    `file` has all rows of the file, and `rows` lacks the extra header rows that the data mining
    program Orange writes. `columns` and `points` hold what was found while choosing the layout.
    """
    if layout == COLUMNS:
        if columns is None:
            raise ValueError("there is no column of numbers, so the file holds no curves.")
        return read_columns(columns)
    if layout == POINTS:
        table = points.table if points else table_of_points(rows, options)
        roles = points.roles if points and options.curve is None else find_roles(table, options)
        data = read_points(table, roles, options)
    else:
        options.refuse_grid_column("a table with one curve per row")
        table = find_table(rows, options)
        table = table if options.grid is False else lift_grid_rows(table)
        if not options.names_the_curves:
            table = with_uniform_months(with_uniform_times(table))
        data = read_rows(table, options)
    used = [table.header_line, table.positions_line, *table.lines]
    return with_skipped_lines(data, file, used, options)


def _advice(rule: LayoutRule, points: PointEvidence) -> str:
    """Return a sentence that tells the user which option selects each of the two ways in which
    `rule` says that the table could be read, such as a curve per row or a curve per column.
    """
    ids, position, _, values = points.roles
    option_for = {layout: f'layout="{layout}"' for layout in LAYOUT_DESCRIPTIONS}
    if rule.ambiguous and ids:
        option_for[POINTS] = f"long={(tuple(ids), position, *values)}"
    choices = [
        f"{option_for[layout]} if {description}"
        for layout, description in LAYOUT_DESCRIPTIONS.items()
        if layout in (rule.layout, rule.alternative)
    ]
    return f"Pass {', or '.join(choices)}."


def _read_declared(content: ArffContent, options: Options) -> Dataset:
    """Read the curves of a table whose file declares its column types, as an ARFF file does.

    By default the label is the last column if that is declared nominal, as in Weka.
    """
    table, nested, extra = content
    if options.label is None and table.declared.get(table.width - 1):
        options = replace(options, label=-1)
    options = replace(options, decimal=".")
    if nested is None:
        data = read_rows(table, options)
    else:
        options.refuse("a relational attribute", "curve")
        other_columns = [j for j in range(table.width) if j != nested[0]]
        data = with_label_and_columns(
            nested[1], table, find_label(table, options, other_columns), other_columns, options
        )
    return replace(data, columns=data.columns | extra)
