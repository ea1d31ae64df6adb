"""The one place that decides a table's layout: the first rule that applies."""

from collections.abc import Callable
from typing import NamedTuple

from fknn_jax.io._layout.as_columns import AsColumns
from fknn_jax.io._layout.as_points import AsPoints

ROWS, COLUMNS, POINTS = "rows", "columns", "channels"
"""As `layout=` spells them."""


class LayoutRule(NamedTuple):
    sign: str
    """As in the manual's table."""
    applies: Callable[[AsPoints, AsColumns], object]
    layout: str
    rival: str | None = None
    """A layout that is plausible too, of which the user is warned."""
    asks: bool = False
    """Whether the two are so even that the table is refused."""


ANYTHING = LayoutRule("None of these", lambda p, c: True, ROWS)
# fmt: off
RULES = [
    LayoutRule(
        "Each curve has its own column of positions, or a header row is called `class`",
        lambda p, c: c.is_marked, COLUMNS),
    LayoutRule(
        "Cases repeat beside a count, and no name says which of the two numbers the points",
        lambda p, c: p.has_cases and p.merely_counts, POINTS, ROWS, asks=True),
    LayoutRule(
        "Ids repeat beside a time, and the values are numbered like `V1`, `V2`",
        lambda p, c: p.has_cases and p.numbered, POINTS, ROWS),
    LayoutRule(
        "Ids or channels repeat, each with its run of positions",
        lambda p, c: p.has_cases, POINTS),
    LayoutRule(
        "The columns are named like sensors, or have names and stand beside a time and a label",
        lambda p, c: p.names_channels or (p.timed and p.has_label and not p.numbered), POINTS),
    LayoutRule(
        "Files that are sorted into classes have the same names, and a time or many rows",
        lambda p, c: p.like_trials and p.in_classes and not p.numbered and (p.timed or p.tall),
        POINTS),
    LayoutRule(
        "Four files or more have a time and the same columns",
        lambda p, c: p.timed and p.like_trials and len(p.peers) > 3, POINTS, COLUMNS),
    LayoutRule(
        "`grid=` names a column",
        lambda p, c: c.options.grid_column is not None, COLUMNS),
    LayoutRule(
        "Fewer files have a time, the same columns and no label",
        lambda p, c: p.timed and p.like_trials and not p.has_label, COLUMNS, POINTS),
    LayoutRule(
        "Tall files have the same columns, which are few, have names or change slowly",
        lambda p, c: p.tall and p.like_trials and p.runs_down, POINTS, ROWS),
    LayoutRule(
        "Tall files have the same columns, or a tall table has a time and a label",
        lambda p, c: p.tall and (p.like_trials or (p.timed and p.has_label)), ROWS, POINTS),
    LayoutRule(
        "`label=` names a column",
        lambda p, c: c.label_is_column, ROWS),
    LayoutRule(
        "There is one column, or only the last is named like an axis",
        lambda p, c: c.is_lone or c.ends_in_axis, COLUMNS),
    LayoutRule(
        "No leading column rises or falls, or it describes the rows, as ids beside a label do",
        lambda p, c: not c.rises or c.describes_rows, ROWS),
    LayoutRule(
        "The header has positions, and the leading column is called `time`, `nm` or the like",
        lambda p, c: c.header_has_positions and c.plainly_named, COLUMNS, ROWS, asks=True),
    LayoutRule(
        "The header has no positions, and the leading column is a grid by its name or its steps",
        lambda p, c: not c.header_has_positions and c.is_grid, COLUMNS),
    LayoutRule(
        "The leading column could be a grid, and there is no header",
        lambda p, c: c.could_be_grid and not c.header and len(c.values) > 7, COLUMNS, ROWS, True),
    LayoutRule(
        "The leading column could be a grid",
        lambda p, c: c.could_be_grid, ROWS, COLUMNS),
    ANYTHING,
]
# fmt: on


def decide(points: AsPoints, columns: AsColumns) -> LayoutRule:
    """Without `layout=` or `grid=`, the columns in `curve=` are the points of one curve per row."""
    rule, options = next(rule for rule in RULES if rule.applies(points, columns)), points.options
    if options.curve is None or options.grid_column is not None or rule.layout == ROWS:
        return rule
    return LayoutRule(rule.sign, rule.applies, ROWS, None if points.has_cases else rule.layout)
