"""The evidence on whether a table holds one curve per column, for use by the layout rules.

In that layout the first column of numbers, called the leading column, holds the grid. But a column
that rises or falls may also hold ids, doses, or the first points of curves that lie in rows. Its
spacing, the header, and the direction in which the values are smooth tell these apart.
"""

from functools import cached_property

import numpy as np

from fknn_jax.io import _steps as steps
from fknn_jax.io._calendar import compact_times
from fknn_jax.io._layout import names
from fknn_jax.io._layout.block import Block
from fknn_jax.io._layout.label import forms_classes


class ColumnEvidence:
    """Heuristic tests of whether a table's block of numbers holds one curve per column.

    Most tests concern the column at index `axis`, usually the first with numbers, which holds the
    grid if the other columns are curves. `header` is the header row with the most distinct names,
    and is empty if there is none.
    """

    def __init__(self, block: Block) -> None:
        self.block, self.options = block, block.options
        self.width, self.header = len(block.columns), block.body.names or []

    def is_named_axis(self, j: int) -> bool:
        """Return whether a header cell of column `j` names an axis, such as `wavelength`."""
        return any(map(names.is_position_name, self.block.headers.column(j)))

    @property
    def label_is_column(self) -> bool:
        """Whether the user's `label=` locates the class labels in a column, which implies that the
        table has one curve per row.

        It refers to a header row instead if there are several and it matches the first cell of one.
        """
        label, headers = self.options.label_column, self.block.headers
        corners = map(str.casefold, headers.column(0) if len(headers.rows) > 1 else [])
        return label is not None and str(label).casefold() not in corners

    @property
    def is_single_curve(self) -> bool:
        """Whether the table has a single column with at least three values, and so holds one curve.

        Raises a `ValueError` if the only column looks like a grid instead.
        """
        values = self.block.values(0)
        if self.width != 1:
            return False
        if self.is_named_axis(0) or (len(values) > 3 and steps.is_evenly_spaced(values)):
            raise ValueError("the only column seems to hold positions. Pass such a file as grid=.")
        return len(values) > 2

    @property
    def last_is_axis(self) -> bool:
        """Whether the table's last column may hold the grid: its numbers are regularly spaced, and
        it has a name like `wavelength` while the first column does not.
        """
        named = self.width > 1 and self.is_named_axis(self.width - 1) and not self.is_named_axis(0)
        return named and steps.is_regular(self.block.values(self.width - 1))

    @property
    def ends_in_axis(self) -> bool:
        """Whether the table has its grid in the last column, and a curve in each column before it.

        This is false if the earlier columns look like the ids, labels or points of curves in rows.
        """
        before = self.header[:-1]
        if not self.last_is_axis:
            return False
        if any(names.is_label_name(name) or names.is_id_name(name) for name in before):
            return False
        if before[1:] and names.numbers_in(before) and names.stem(before[0]) in names.POINT_STEMS:
            return False
        smooth = steps.smooth_axis(self.block.sample[:, : len(before)])
        return smooth != 1 and 2 * len(self.block.rows) > len(before)

    @cached_property
    def axis(self) -> int:
        """The index of the column that holds the grid, if the table's other columns are curves.

        This is the first column of numbers, or the next one if the first only holds row or pixel
        numbers and the next looks like the true positions.
        """
        j = self.block.first_numeric - self.block.columns.start
        if j + 2 >= self.width:
            return j
        values, following, curve = (self.block.values(j + k) for k in range(3))
        if not steps.is_numbering(values) or not steps.is_monotonic(following):
            return j
        pixels = any(names.key(name).startswith("pixel") for name in self.block.headers.column(j))
        is_physical_axis = self.is_named_axis(j) and not pixels
        if self.is_named_axis(j + 1):
            return j + 1 if steps.is_count(values) or not is_physical_axis else j
        like_curve = steps.is_monotonic(curve) and not steps.is_count(values)
        like_curve &= not (steps.is_evenly_spaced(following) or steps.is_far(following, curve))
        spaced = steps.is_regular(following) and self.stands_apart(j + 1)
        return j + 1 if spaced and not is_physical_axis and not like_curve else j

    @cached_property
    def values(self) -> steps.Series:
        """The numbers in the table's column that may be the grid, which is usually its first.

        If they go to and fro, start over, repeat or leap for a known reason, they are straightened
        as the grid will be.
        """
        values = self.block.values(self.axis)
        if not self.header and steps.is_whole(values) and not steps.is_rounded(values):
            return values  # These may be class labels or ids.
        if steps.is_sweep(values) or steps.is_rounded(values):
            is_first = not any(map(self.block.body.holds_text, range(self.axis)))
            evenly_spaced = values[0] + np.ptp(values) * np.linspace(0, 1, len(values))
            return evenly_spaced if is_first else values
        if (unwrapped := steps.unwrapped(values)) is not None:
            return unwrapped
        dates = compact_times(values) if len(values) > 7 else None
        return values if dates is None else dates[0]

    @cached_property
    def has_axis_name(self) -> bool:
        """Whether the column that is the candidate for the grid has a name like `wavelength`."""
        return self.is_named_axis(self.axis)

    @cached_property
    def is_monotone(self) -> bool:
        """Whether the candidate grid column mostly rises or mostly falls, and is not the table's
        last.

        At least 90% of its successive differences must have one sign, or just over half if it has a
        name like `wavelength`. The tolerance lets a grid with a typing error be recognised, so that
        the error can be reported with its line.
        """
        if self.axis + 1 >= self.width:
            return False
        if self.has_axis_name:
            return steps.monotonicity(self.values) >= 0.501
        long_enough = len(self.values) > 2 or self.options.layout == "columns"
        return long_enough and steps.monotonicity(self.values) >= 0.9

    @cached_property
    def axes(self) -> list[int]:
        """The indices of all columns that hold grid positions, in a table with one curve per
        column.

        There are several if the file gives each curve, or each group of curves, a separate column
        of positions.
        """
        block, axis, first = self.block, self.axis, self.values
        title, start = block.headers.column(axis)[-1:], block.body.rows[0]

        def could_be_axis(j: int) -> bool:
            values = block.values(j)
            values = values[np.isfinite(values)]
            if not steps.is_monotonic(values):
                return False
            return values.min() < first.max() and values.max() > first.min()

        def repeats_axis(j: int) -> bool:
            same = start[j] == start[axis] and np.array_equal(block.values(j), first)
            titled = any(title) and block.headers.column(j)[-1:] == title
            return (same and steps.is_regular(first)) or (titled and could_be_axis(j))

        further_axes = [j for j in range(axis + 2, self.width - 1) if repeats_axis(j)]
        pairs = range(axis, self.width, 2)
        if not further_axes and len(pairs) > 1 and (self.width - axis) % 2 == 0:
            # Positions and values may alternate, with different positions for each curve.
            paired = all(could_be_axis(j) and not could_be_axis(j + 1) for j in pairs)
            if paired and steps.is_regular(block.values(axis + 2)[:20]):
                further_axes = [*pairs[1:]]
        return [axis, *further_axes]

    @property
    def has_clear_marker(self) -> bool:
        """Whether the table shows a sure sign of holding one curve per column.

        The candidate grid column must mostly rise or fall. The sign is then either a header row
        below the first that is named like `class`, or further columns of grid positions.
        """
        if not self.is_monotone or self.label_is_column:
            return False
        has_class_row = any(map(names.is_label_name, self.block.headers.column(self.axis)[1:]))
        return has_class_row or (len(self.axes) > 1 and not steps.is_count(self.values))

    @cached_property
    def lacks_distinct_name(self) -> bool:
        """Whether the header gives no hint that the candidate grid column differs from the others.

        That is so if there is no header, or if the column's name is part of a numbered series, as
        `V1` is of `V1`, `V2`, `V3`.
        """
        return not self.header or any(self.axis in run for run in names.numbered_runs(self.header))

    def stands_apart(self, j: int) -> bool:
        """Return whether the values in column `j` are clearly unlike those in the next two columns.

        A grid is unlike the curves beside it, whereas neighbouring curves or points resemble each
        other. The column counts as unlike if it is evenly spaced and the next is not, or if it lies
        over five times as far from the next column as that does from the one after. The result is
        also true if fewer than two columns follow.
        """
        if j + 2 >= self.width:
            return True
        column, first, second = (self.block.values(j + k) for k in range(3))
        if len(column) > 3 and steps.is_evenly_spaced(column) and not steps.is_evenly_spaced(first):
            return True
        gaps = (np.abs(gap[np.isfinite(gap)]) for gap in (column - first, first - second))
        gap_to_next, gap_between_next_two = (gap.sum() / max(1, len(gap)) for gap in gaps)
        return bool(gap_to_next > 5 * gap_between_next_two)

    @cached_property
    def numbered_columns(self) -> list[int]:
        """The columns with a numbered series of names, such as `X400`, `X402`, which may be the
        points of curves that lie in rows.

        The list is empty if there is no single clear series, or if the names repeat like class
        labels.
        """
        if self.lacks_distinct_name:
            return []
        runs = names.numbered_runs(self.header, without=self.axis)
        if not runs or (len(runs) > 1 and len(runs[1]) >= min(3, len(runs[0]))):
            return []
        names_repeat = 2 * len({self.header[j] for j in runs[0]}) <= len(runs[0])
        minority = self.has_axis_name and 2 * len(runs[0]) < self.width
        return [] if names_repeat or minority else runs[0]

    @cached_property
    def smooth_axis(self) -> int | None:
        """The direction in which the table's values, right of the candidate grid column, vary
        smoothly, and so in which the curves probably run.

        It is 0 for down the columns, 1 for along the rows, and None if neither is clearly smoother.
        """
        return steps.smooth_axis(self.block.sample[:, self.axis + 1 :])

    @property
    def has_regular_steps(self) -> bool:
        """Whether the candidate grid column is regularly spaced, and is not just row numbers."""
        return steps.is_regular(self.values) and not steps.is_count(self.values)

    @property
    def describes_rows(self) -> bool:
        """Whether the table's first numeric column seems to belong to curves that lie in rows,
        rather than to be the grid of curves in columns.

        The signs are that it stands beside a column of text or classes, that it is named like ids,
        or that it resembles the next columns as the first point of each curve would.
        """
        body, axis = self.block.body, self.axis

        def has_classes(j: int) -> bool:
            column = self.block.values(j)
            return steps.is_whole(column) and 1 < len({*column}) <= min(5, len(column) / 2)

        if self.lacks_distinct_name:
            beside_classes = has_classes(axis + 1) != has_classes(self.width - 1)
            alike = not self.stands_apart(axis) or (beside_classes and steps.is_whole(self.values))
            return alike or any(map(body.holds_text, range(axis + 2)))
        points = self.numbered_columns
        beside = {*range(self.width)} - {axis, *points} if points else set()
        others = (j for j in beside if not names.is_temperature_name(self.header[j]))
        label_candidates = (
            j for j in others if j < points[0] or body.holds_text(j) or has_classes(j)
        )
        has_label_name = any(map(names.is_label_name, self.header))
        if has_label_name or any(forms_classes(body, j) for j in label_candidates):
            return len(self.block.headers.rows) < 2 or not names.is_label_name(self.header[axis])
        if any(map(body.holds_text, range(axis))) and (points or not self.has_axis_name):
            return True
        corner = self.block.headers.column(axis)
        grid_like = self.has_regular_steps and (self.smooth_axis == 0 or len(corner) > 1)
        clearly_positions = not steps.is_whole(self.values) or grid_like or self.has_axis_name
        return any(map(names.is_id_or_replicate_name, corner)) and not clearly_positions

    @cached_property
    def header_has_positions(self) -> bool:
        """Whether the numbers in the column names are grid positions, as with one curve per row.

        Names like `400`, `402` or `X350`, `X351` are taken as positions. Names like `S1`, `S2` or
        `S350`, `S351` are taken as the serial numbers of curves.
        """
        if not self.numbered_columns:
            return False
        numbers = names.positions_in([self.header[j] for j in self.numbered_columns])
        stem = names.stem(self.header[self.numbered_columns[0]])
        other_prefix = stem not in names.POINT_STEMS
        curves_run_down = bool(stem) and self.smooth_axis == 0
        ids = (other_prefix or curves_run_down) and steps.is_consecutive(numbers)
        ids = ids or (other_prefix and curves_run_down and self.has_axis_name)
        return not (steps.is_count(numbers) or steps.monotonicity(numbers) < 0.9 or ids)

    @property
    def has_standard_axis_name(self) -> bool:
        """Whether the candidate grid column is the table's first, and has exactly one of the usual
        names of an axis, such as `time` or `nm`.
        """
        return self.axis == 0 and names.key(self.block.headers.column(0)[0]) in names.POSITION_NAMES

    @property
    def could_be_grid(self) -> bool:
        """Whether the table's first numeric column is plausible as the grid of curves in columns.

        It must have a name like `wavelength`, be regularly spaced, or stand beside at least eight
        rows of values that are smooth down the columns. This is a weaker test than `is_grid`.
        """
        if self.has_axis_name:
            return True
        count, smooth, points = len(self.values), self.smooth_axis, len(self.numbered_columns)
        if self.header_has_positions:
            ids = steps.is_consecutive(self.values) and smooth != 0 and count < max(8, points)
            if ids or (smooth == 1 and count < points):
                return False
        unordered_ids = steps.is_whole(self.values) and not steps.is_monotonic(self.values)
        if points and unordered_ids:
            return False
        return self.has_regular_steps or (smooth == 0 and count > 7)

    @property
    def is_grid(self) -> bool:
        """Whether the table's first numeric column is so clearly the grid of curves in the other
        columns that it is used without a warning.

        The signs are a name like `wavelength`, regular spacing, and other columns that vary
        smoothly downwards. More of them are needed if the header is missing or has names like `V1`,
        `V2`.
        """
        values, count, points = self.values, len(self.values), len(self.numbered_columns)
        if self.has_axis_name or self.width == 2:
            return not (self.smooth_axis == 1 and points > count)
        if not (self.lacks_distinct_name or points):
            return self.has_regular_steps or self.smooth_axis == 0
        spaced = count > max(3, points / 2) and not steps.is_consecutive(values)
        spaced = spaced and self.has_regular_steps and not steps.is_multiples(values)
        if points and names.stem(self.header[self.numbered_columns[0]]) in names.POSITION_NAMES:
            return spaced and self.smooth_axis == 0
        many_rows = steps.is_count(values) and count > 2 * points
        tall = not points or self.has_regular_steps or many_rows
        runs_down = self.smooth_axis == 0 or (spaced and self.smooth_axis is None)
        return self.could_be_grid and tall and runs_down
