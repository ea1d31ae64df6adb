"""The evidence on whether each row of a table is one point of a curve, as in long-format data or a
sensor log. The rules in `rules.py` use it to choose how the table is read.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from fknn_jax.io import _steps as steps
from fknn_jax.io._layout import names
from fknn_jax.io._layout.header import table_of_points
from fknn_jax.io._layout.roles import Roles, find_roles, restart_counts
from fknn_jax.io._options import Options
from fknn_jax.io._positions import approximate_numbers
from fknn_jax.io._table import Table


class PointEvidence:
    """Heuristic tests of whether each row of a table is one point of a curve, as in a sensor log.

    `roles` says which columns would then hold the case ids, the grid positions and the
    measurements, and lists none if that reading is implausible. `channels` has the names of the
    columns of measurements. When several files are read together, `peers` lists the paths of all
    files of this type. It is empty for a lone file.
    """

    def __init__(self, file: Table, options: Options, peers: tuple[str, ...] = ()) -> None:
        self.table, self.options, self.peers = table_of_points(file, options), options, peers
        self.roles = Roles([], None, None, [])
        if self._may_hold_points():
            with suppress(ValueError):  # An option may name a header row of curves in columns.
                self.roles = find_roles(self.table, replace(options, curve=None))
        self.channels = [self.table.name(j) for j in self.roles.values]

    def _may_hold_points(self) -> bool:
        """Return whether each row of the table could be one point of a curve.

        It could not if the table evidently has curves in its rows, or is a single curve.
        """
        table, header = self.table, self.table.names or []
        if (table.width < 3 and not self.peers) or self._has_channels_side_by_side():
            return False
        if self._header_is_grid():
            return False
        if any(map(names.is_time_name, header)) or names.are_channels(header):
            return True
        end_rows = map(approximate_numbers, table.part([0, -1]).rows)
        first, last = (row[np.isfinite(row)][1:] for row in end_rows)
        starts_with_grid = len(first) > 3 and steps.is_regular(first)
        if starts_with_grid and not steps.is_monotonic(last):
            return False
        return bool(self.peers) or table.width <= 12

    def _header_is_grid(self) -> bool:
        """Return whether at least half of the names are numbered like the points of a curve."""
        header = self.table.names or []
        run = [header[j] for j in names.longest_run(header)]
        if not run or 2 * len(run) < len(header):
            return False
        stem = names.stem(run[0])
        if len(run) > len(self.table.rows) or stem in names.POSITION_NAMES:
            return True
        are_large = names.positions_in(run).max(initial=0) > 4 * len(run)
        return (are_large and not names.are_channels(run)) or not (stem or self.peers)

    def _has_channels_side_by_side(self) -> bool:
        """Return whether each row seems to be a whole case, under names like `ax_0` … `az_29`.

        The numbers may also count sensors, as in `emg1` … `acc8`. Those are few, and the values
        then vary more smoothly down the columns than along them.
        """
        header = self.table.names or []
        runs = names.numbered_runs(header)
        channels = names.channel_runs(header, [run for run in runs if len(run) == len(runs[0])])
        if not channels:
            return False
        points = next(iter(channels.values()))[:200]
        rows = self.table.cut(0, len(header)).rows[:200]
        sample = np.array([approximate_numbers([row[j] for j in points]) for row in rows])
        smooth = steps.smooth_axis(sample)
        most_sensors = 16 if any(map(names.is_time_name, header)) else 5
        return smooth == 1 or (smooth is None and len(points) > most_sensors)

    @cached_property
    def sample(self) -> np.ndarray:
        """The table's first 200 rows in its first 200 columns of measurements, which are used to
        judge whether the numbers vary smoothly along the rows or down the columns.
        """
        return np.array([self.table.numbers(j)[:200] for j in self.roles.values[:200]]).T

    @cached_property
    def values_are_numbered(self) -> bool:
        """Whether over three quarters of the table's columns of measurements are unnamed or
        numbered like `V1`, `V2`.

        Such columns may be the points of a curve just as well as channels. Numbered sensor names,
        such as `ch1`, `ch2`, do not count.
        """
        count = sum(map(len, names.numbered_runs(self.channels)))
        return count > 0.75 * len(self.channels) and not names.are_channels(self.channels)

    @cached_property
    def rows_look_like_curves(self) -> bool:
        """Whether each row of the table is more likely a whole curve than one point of many
        channels.

        That is so if most columns of measurements have names like `V1`, `V2`, and either each case
        would have too few rows to form a curve or the numbers are smooth along the rows.
        """
        if 2 * len(names.longest_run(self.channels)) <= len(self.channels):
            return False
        ids, j, channel, _ = self.roles
        n_cases = self.table.distinct(*ids)
        if j is not None and channel is None:
            n_cases = max(n_cases, restart_counts(self.table.numbers(j))[-1] + 1)
        length = len(self.table.rows) / n_cases
        if length >= max(len(self.channels), 4) and not self.values_are_numbered:
            return False
        return length < 8 or steps.smooth_axis(self.sample) == 1

    @cached_property
    def has_repeated_cases(self) -> bool:
        """Whether the table is in long format: ids or channel names repeat over many rows, and each
        row holds one point.
        """
        table, (ids, position, channel, values) = self.table, self.roles
        if not values or (channel is None and not ids) or self.rows_look_like_curves:
            return False
        if channel is not None:
            return True
        if position is None:
            return self.has_sensor_names
        if not table.names:
            return len(values) == 1 and not self.has_ambiguous_count
        if self.values_are_numbered:
            return self.has_time and table.distinct(*ids) > 1
        if len(values) > 1:
            named = any(
                table.holds_text(j) or names.is_id_or_replicate_name(table.name(j)) for j in ids
            )
            return table.distinct(*ids) > 1 and (named or names.is_axis_name(table.name(position)))
        return table.distinct(*ids) > 1 or ids[0] < position

    @property
    def has_ambiguous_count(self) -> bool:
        """Whether the column taken for the grid is a repeating count 1, 2, 3, … that could number
        curves as well as the points of a curve, because no column name shows which is meant.
        """
        table, (ids, j, channel, _) = self.table, self.roles
        if j is None or channel is not None:
            return False
        named = names.is_axis_name(table.name(j)) or names.is_counter_name(table.name(j))
        named = named or any(names.is_id_or_replicate_name(table.name(k)) for k in ids)
        return (
            not named
            and steps.is_count(np.unique(table.numbers(j)))
            and restart_counts(table.numbers(j))[-1] > 0
        )

    @cached_property
    def has_time(self) -> bool:
        """Whether the table has a column of grid positions, and those are times.

        The column counts as time if it has a name like `time` or `frame`. Unless it has a name like
        `wavelength`, it also counts if it holds dates or clock times, starts near zero, or starts
        above 1e9 as Unix times do.
        """
        if (j := self.roles.position) is None:
            return False
        values, name = self.table.numbers(j), self.table.name(j)
        if names.is_time_name(name) or names.is_counter_name(name):
            return True
        from_zero = abs(values[0]) <= 10 * np.abs(np.diff(values[:2])).sum()
        looks_like_time = from_zero or values[0] > 1e9 or self.table.holds_text(j)
        return bool(looks_like_time) and not names.is_position_name(name)

    @property
    def has_label(self) -> bool:
        """Whether the table has a column of class labels: one that does not hold measurements, and
        is named like `class` or `activity` or by the user's `label=`.
        """
        others = {*range(self.table.width)} - {*self.roles.values}
        keys = {names.key(self.table.name(j)) for j in others}
        asked = names.key(str(self.options.label_column))
        return bool(keys & {*names.LABEL_NAMES, *names.STATE_NAMES, asked})

    @property
    def has_sensor_names(self) -> bool:
        """Whether the table seems to be a sensor log, since its columns have names like `ch1`,
        `gyro`.

        Without a time column the names alone are not always enough, because `ch1`, `ch2` may be the
        pixels of a detector, and `x`, `y` may be the two columns of a spectrum.
        """
        unlike_pixels = len(self.channels) > 2 and len(names.numbered_runs(self.channels)) != 1
        if (j := self.roles.position) is None:
            untimed = unlike_pixels or (self.is_tall and bool(self.peers))
        else:
            untimed = unlike_pixels and not names.is_position_name(self.table.name(j))
        return (
            names.are_channels(self.channels)
            and (self.has_time or untimed)
            and not self.rows_look_like_curves
        )

    @property
    def has_packet_counter(self) -> bool:
        """Whether the table has no header, and its first column counts from 0 to 15, 255 or the
        like again and again, as the sequence number of a wireless sensor does.
        """
        if self.table.names or not self.roles.values or self.table.width > 24:
            return False
        counts = self.table.numbers(0)
        period, differences = counts.max() + 1, np.diff(counts)
        wraps = period in (16, 64, 128, 256) and (differences < 0).any()
        return bool(wraps and np.mean(differences % period == 1) > 0.95)

    @property
    def may_be_trial(self) -> bool:
        """Whether the file may hold a single case, with a column per channel, in a set of like
        files.

        It must have several columns of measurements, and these must not be named like separate
        samples (`sample1`) or wells of a plate (`A1`).
        """
        return bool(self.peers) and len(self.channels) > 1 and not names.are_cases(self.channels)

    @property
    def files_have_classes(self) -> bool:
        """Whether each file seems to have a class, since the files lie in several folders or the
        user passed `labels_from=`.
        """
        folders = {name.rpartition("/")[0] for name in self.peers}
        return len(folders) > 1 or self.options.labels_from is not None

    @cached_property
    def is_tall(self) -> bool:
        """Whether the table is shaped like a multichannel time series: many rows, few columns, and
        numbers that do not vary smoothly along a row.

        It needs at least two columns of measurements, at least eight rows, and twice as many rows
        as such columns. Unless it has a time column, no column may look like labels, ids or a grid.
        """
        table, values = self.table, self.roles.values
        if len(values) < 2 or len(table.rows) < max(8, 2 * len(values)):
            return False
        other_column_varies = any(table.distinct(j) > 1 for j in {*range(table.width)} - {*values})
        first, second = (steps.is_whole(table.numbers(j)) for j in values[:2])
        labelled = other_column_varies or (first and not second and not table.names)
        labelled = labelled or steps.is_regular(table.numbers(values[0]))
        return (self.has_time or not labelled) and steps.smooth_axis(self.sample) != 1

    @property
    def columns_look_like_channels(self) -> bool:
        """Whether the table's columns of measurements look like the channels of one time series.

        That is so if there are at most eight, if their names are not just numbered, or if most of
        them change little from one row to the next.
        """
        values = np.nan_to_num(self.sample)
        slow = 2 * np.abs(np.diff(values, axis=0)).mean(0) < values.std(0)
        return values.shape[1] <= 8 or not self.values_are_numbered or slow.mean() > 0.5
