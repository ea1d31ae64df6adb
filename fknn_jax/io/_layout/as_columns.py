"""What speaks for one curve per column.

A leading column that rises or falls may be the grid, but also ids, doses or the curves' first
points. Its steps, the header and the direction in which the values are smooth tell these apart.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fknn_jax.io import _steps as steps
from fknn_jax.io._layout import names
from fknn_jax.io._layout.block import Block
from fknn_jax.io._layout.label import forms_classes
from fknn_jax.io._options import Options
from fknn_jax.io._positions import rough


class AsColumns:
    """The signs in a block of numbers. Those after `axis` presume that there is one."""

    def __init__(self, block: Block, options: Options) -> None:
        self.block, self.options, self.width = block, options, block.body.width
        self.header = max(block.heads.rows, key=lambda row: len({*row[1:]}), default=[])

    def is_named_axis(self, j: int) -> bool:
        return any(map(names.is_position_name, self.block.heads.column(j)))

    @property
    def label_is_column(self) -> bool:
        """Whether `label=` names anything but one of several header rows."""
        label, heads = self.options.label_column, self.block.heads
        corners = map(str.casefold, heads.column(0) if len(heads.rows) > 1 else [])
        return label is not None and str(label).casefold() not in corners

    @property
    def is_lone(self) -> bool:
        values = self.block.values(0)
        if self.width == 1 and (
            self.is_named_axis(0) or (len(values) > 3 and steps.is_even(values))
        ):
            raise ValueError("the only column seems to hold positions. Pass such a file as grid=.")
        return self.width == 1 and len(values) > 2

    @property
    def last_is_axis(self) -> bool:
        named = self.width > 1 and self.is_named_axis(self.width - 1) and not self.is_named_axis(0)
        return named and steps.is_regular(self.block.values(self.width - 1))

    @property
    def ends_in_axis(self) -> bool:
        """Whether the columns before a last axis are curves, not a curve's points and its ids."""
        before = self.header[:-1]
        if not self.last_is_axis or any(
            names.is_label_name(n) or names.is_id_name(n) for n in before
        ):
            return False
        if before[1:] and names.numbers_in(before) and names.stem(before[0]) in names.POINT_STEMS:
            return False
        smooth = steps.smooth_axis(self.block.sample[:, : len(before)])
        return smooth != 1 and 2 * len(self.block.rows) > len(before)

    @cached_property
    def axis(self) -> int:
        """The first column of numbers, or the next if the first only numbers the positions."""
        j = self.block.lead - self.block.margin
        if j + 2 >= self.width:
            return j
        values, following, curve = (self.block.values(j + k) for k in range(3))
        if not steps.is_numbering(values) or not steps.is_steady(following):
            return j
        pixels = any(names.key(name).startswith("pixel") for name in self.block.heads.column(j))
        measures = self.is_named_axis(j) and not pixels
        if self.is_named_axis(j + 1):
            return j + (steps.is_count(values) or not measures)
        like_curve = steps.is_steady(curve) and not steps.is_count(values)
        like_curve &= not (steps.is_even(following) or steps.is_far(following, curve))
        spaced = steps.is_regular(following) and self.stands_apart(j + 1)
        return j + (spaced and not measures and not like_curve)

    @cached_property
    def values(self) -> steps.Series:
        return self.block.values(self.axis)

    @cached_property
    def named(self) -> bool:
        return self.is_named_axis(self.axis)

    @cached_property
    def rises(self) -> bool:
        """Whether the leading column rises or falls, a few slips aside."""
        least = 0.501 if self.named else 0.9
        long = self.named or len(self.values) > 2 or self.options.layout == "columns"
        return long and self.axis + 1 < self.width and steps.order(self.values) >= least

    @cached_property
    def axes(self) -> list[int]:
        """The columns of positions, where each curve or group of curves has one of its own."""
        block, axis, first = self.block, self.axis, self.values
        title, start = block.heads.column(axis)[-1:], block.body.rows[0]

        def is_axis(j: int) -> bool:
            own = block.values(j)[np.isfinite(block.values(j))]
            return steps.is_steady(own) and own.min() < first.max() and own.max() > first.min()

        def is_twin(j: int) -> bool:
            same = start[j] == start[axis] and np.array_equal(block.values(j), first)
            titled = any(title) and block.heads.column(j)[-1:] == title
            return (same and steps.is_regular(first)) or (titled and is_axis(j))

        twins, pairs = (
            [*filter(is_twin, range(axis + 2, self.width - 1))],
            range(axis, self.width, 2),
        )
        if not twins and len(pairs) > 1 and (self.width - axis) % 2 == 0:
            paired = all(is_axis(j) and not is_axis(j + 1) for j in pairs)
            twins = [*pairs[1:]] if paired and steps.is_regular(block.values(axis + 2)[:20]) else []
        return [axis, *twins]

    @property
    def is_marked(self) -> bool:
        if not self.rises or self.label_is_column:
            return False
        classes = any(map(names.is_label_name, self.block.heads.column(self.axis)[1:]))
        return classes or (len(self.axes) > 1 and not steps.is_count(self.values))

    @cached_property
    def nameless(self) -> bool:
        """Whether nothing in the header sets the leading column off from those after it."""
        return not self.header or any(self.axis in run for run in names.numbered_runs(self.header))

    def stands_apart(self, j: int) -> bool:
        """Whether a column is unlike the next two, where a curve or a point would resemble them."""
        if j + 2 >= self.width:
            return True
        own, first, second = (self.block.values(j + k) for k in range(3))
        if len(own) > 3 and steps.is_even(own) and not steps.is_even(first):
            return True
        gaps = (np.abs(gap[np.isfinite(gap)]) for gap in (own - first, first - second))
        near, far = (gap.sum() / max(1, len(gap)) for gap in gaps)
        return bool(near > 5 * far)

    @cached_property
    def run(self) -> list[int]:
        """The columns whose numbered names may be those of a curve's points."""
        runs = [] if self.nameless else names.numbered_runs(self.header, without=self.axis)
        if not runs or (len(runs) > 1 and len(runs[1]) >= min(3, len(runs[0]))):
            return []
        classes = 2 * len({self.header[j] for j in runs[0]}) <= len(runs[0])
        return [] if classes or (self.named and 2 * len(runs[0]) < self.width) else runs[0]

    @cached_property
    def smooth(self) -> int | None:
        return steps.smooth_axis(self.block.sample[:, self.axis + 1 :])

    @property
    def regular(self) -> bool:
        return steps.is_regular(self.values) and not steps.is_count(self.values)

    @property
    def describes_rows(self) -> bool:
        """Whether it stands beside text or classes, is named like ids, or is like a first point."""
        body, axis, whole = replace(self.block.body, names=self.header), self.axis, steps.is_whole

        def has_classes(j: int) -> bool:
            own = self.block.values(j)
            return whole(own) and 1 < len({*own}) <= min(5, len(own) / 2)

        if self.nameless:
            beside_classes = has_classes(axis + 1) != has_classes(self.width - 1)
            alike = not self.stands_apart(axis) or (beside_classes and whole(self.values))
            return alike or any(map(body.holds_text, range(axis + 2)))
        beside = {*range(self.width)} - {axis, *self.run} if self.run else set()
        others = (j for j in beside if not names.is_temperature_name(self.header[j]))
        suspects = (j for j in others if j < self.run[0] or body.holds_text(j) or has_classes(j))
        if any(map(names.is_label_name, self.header)) or any(
            forms_classes(body, j) for j in suspects
        ):
            return len(self.block.heads.rows) < 2 or not names.is_label_name(self.header[axis])
        if any(map(body.holds_text, range(axis))) and (self.run or not self.named):
            return True
        corner = self.block.heads.column(axis)
        evident = not whole(self.values) or (self.regular and (self.smooth == 0 or len(corner) > 1))
        return any(map(names.is_bookkeeping_name, corner)) and not (evident or self.named)

    @cached_property
    def header_has_positions(self) -> bool:
        """Rather than numbers that count the curves, as `S1` or `S350` do and `X350` does not."""
        if not self.run:
            return False
        numbers = rough(names.numbers_in([self.header[j] for j in self.run]) or [])
        stem = names.stem(self.header[self.run[0]])
        odd, down = stem not in names.POINT_STEMS, bool(stem) and self.smooth == 0
        ids = ((odd or down) and steps.is_consecutive(numbers)) or (odd and down and self.named)
        return not (steps.is_count(numbers) or steps.order(numbers) < 0.9 or ids)

    @property
    def plainly_named(self) -> bool:
        return self.axis == 0 and names.key(self.block.heads.column(0)[0]) in names.POSITION_NAMES

    @property
    def could_be_grid(self) -> bool:
        count, smooth = len(self.values), self.smooth
        if self.header_has_positions and not self.named:
            ids = (
                steps.is_consecutive(self.values) and smooth != 0 and count < max(8, len(self.run))
            )
            if ids or (smooth == 1 and count < len(self.run)):
                return False
        slips = self.run and steps.is_whole(self.values) and not steps.is_steady(self.values)
        return self.named or (not slips and (self.regular or (smooth == 0 and count > 7)))

    @property
    def is_grid(self) -> bool:
        values, count, points = self.values, len(self.values), len(self.run)
        if self.named or self.width == 2:
            return not (self.smooth == 1 and points > count)
        if not (self.nameless or points):
            return self.regular or self.smooth == 0
        spaced = count > max(3, points / 2) and not steps.is_consecutive(values)
        spaced = spaced and self.regular and not steps.is_tally(values)
        if points and names.stem(self.header[self.run[0]]) in names.POSITION_NAMES:
            return spaced and self.smooth == 0
        tall = not points or self.regular or (steps.is_count(values) and count > 2 * points)
        return (
            self.could_be_grid and tall and (self.smooth == 0 or (spaced and self.smooth is None))
        )
