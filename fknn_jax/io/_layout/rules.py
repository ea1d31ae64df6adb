"""The ordered rules that decide whether a table has a curve per row, a curve per column, or a point
per row. The first rule that applies is used.
"""

from collections.abc import Callable
from typing import NamedTuple

from fknn_jax.io._layout.column_evidence import ColumnEvidence
from fknn_jax.io._layout.point_evidence import PointEvidence

ROWS, COLUMNS, POINTS = "rows", "columns", "channels"
"""The values of `layout=` for one curve per row, one curve per column, and one point per row."""


class LayoutRule(NamedTuple):
    """A condition on a table, and the layout (a curve per row, a curve per column, or a point per
    row) in which the table is read if the condition holds.
    """

    description: str
    """The rule's condition in words, exactly as the table of rules in `docs/formats.md` has it."""
    applies: Callable[[PointEvidence, ColumnEvidence], object]
    layout: str
    alternative: str | None = None
    """A second plausible way to read the table, if any, about which the user is warned."""
    ambiguous: bool = False
    """Whether the rule's two ways to read a table (`layout` and `alternative`) are equally
    plausible, so that an error asks the user to choose.
    """


# In each rule, `p` is the table's `PointEvidence` and `c` is its `ColumnEvidence`.
# fmt: off
RULES = [
    LayoutRule(
        "Each curve has its own column of positions, or a header row is called `class`",
        lambda p, c: c.has_clear_marker, COLUMNS),
    LayoutRule(
        "Ids repeat beside a count, and the names do not show which of them indexes the points",
        lambda p, c: p.has_repeated_cases and p.has_ambiguous_count, POINTS, ROWS, ambiguous=True),
    LayoutRule(
        "Ids repeat beside a time, and the values are numbered like `V1`, `V2`",
        lambda p, c: p.has_repeated_cases and p.values_are_numbered, POINTS, ROWS),
    LayoutRule(
        "Ids or channels repeat, each with its run of positions",
        lambda p, c: p.has_repeated_cases, POINTS),
    LayoutRule(
        "The columns are named like sensors, follow a packet counter, or have a time and a label",
        lambda p, c: (
            p.has_sensor_names or p.has_packet_counter
            or (p.has_time and p.has_label and not p.values_are_numbered)),
        POINTS),
    LayoutRule(
        "Files that are sorted into classes have the same column names, and a time or many rows",
        lambda p, c: (
            p.may_be_trial and p.files_have_classes and not p.values_are_numbered
            and (p.has_time or p.is_tall)),
        POINTS),
    LayoutRule(
        "Four files or more have a time and the same columns",
        lambda p, c: p.has_time and p.may_be_trial and len(p.peers) > 3, POINTS, COLUMNS),
    LayoutRule(
        "`grid=` names a column",
        lambda p, c: c.options.grid_column is not None, COLUMNS),
    LayoutRule(
        "Two or three files have a time, the same columns and no label",
        lambda p, c: p.has_time and p.may_be_trial and not p.has_label, COLUMNS, POINTS),
    LayoutRule(
        "Tall files have the same columns, which are few, have names or change slowly",
        lambda p, c: p.is_tall and p.may_be_trial and p.columns_look_like_channels, POINTS, ROWS),
    LayoutRule(
        "Tall files have the same columns, or a tall table has a time and a label",
        lambda p, c: p.is_tall and (p.may_be_trial or (p.has_time and p.has_label)), ROWS, POINTS),
    LayoutRule(
        "`label=` names a column",
        lambda p, c: c.label_is_column, ROWS),
    LayoutRule(
        "There is one column, or only the last is named like an axis",
        lambda p, c: c.is_single_curve or c.ends_in_axis, COLUMNS),
    LayoutRule(
        "No leading column rises or falls, or it describes the rows, as ids beside a label do",
        lambda p, c: not c.is_monotone or c.describes_rows, ROWS),
    LayoutRule(
        "The header has positions, and the leading column is called `time`, `nm` or the like",
        lambda p, c: c.header_has_positions and c.has_standard_axis_name,
        COLUMNS, ROWS, ambiguous=True),
    LayoutRule(
        "The header has no positions, and the leading column is a grid by its name or its steps",
        lambda p, c: not c.header_has_positions and c.is_grid, COLUMNS),
    LayoutRule(
        "The leading column could be a grid, and there is no header",
        lambda p, c: c.could_be_grid and not c.header and len(c.values) > 7,
        COLUMNS, ROWS, ambiguous=True),
    LayoutRule(
        "The leading column could be a grid",
        lambda p, c: c.could_be_grid, ROWS, COLUMNS),
    LayoutRule("None of these", lambda p, c: True, ROWS),
]
# fmt: on


def choose_rule(points: PointEvidence, columns: ColumnEvidence) -> LayoutRule:
    """Decide whether a table has a curve per row, a curve per column or a point per row, by
    returning the first of `RULES` that applies to the evidence in `points` and `columns`.

    If the user listed the curve's columns (`curve=`) but no column of positions (`grid=`), the
    result is one curve per row. The overruled layout is then kept for a warning, unless the table
    has repeated ids or channel names.
    """
    rule = next(rule for rule in RULES if rule.applies(points, columns))
    options = points.options
    if options.curve is None or options.grid_column is not None or rule.layout == ROWS:
        return rule
    alternative = None if points.has_repeated_cases else rule.layout
    return rule._replace(layout=ROWS, alternative=alternative, ambiguous=False)
