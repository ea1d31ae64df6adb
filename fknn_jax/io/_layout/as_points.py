"""What speaks for one point per row."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fknn_jax.io import _steps as steps
from fknn_jax.io._layout import names
from fknn_jax.io._layout.header import table_of_points
from fknn_jax.io._layout.roles import Roles, find_roles, sweeps
from fknn_jax.io._options import Options
from fknn_jax.io._positions import rough
from fknn_jax.io._table import Table


class AsPoints:
    """The signs in a table. `peers` are the files of its data set, if they have its columns."""

    def __init__(self, file: Table, options: Options, peers: tuple[str, ...] = ()) -> None:
        self.table, self.options, self.peers = table_of_points(file, options), options, peers
        self.roles = self._roles()
        self.channels = [self.table.name(j) for j in self.roles.values]

    def _roles(self) -> Roles:
        """None of them, if the columns are evidently the points of a curve, or one curve."""
        if self.table.width < 3 and not self.peers:
            return Roles([], None, None, [])
        header = self.table.names or []
        run = [header[j] for run in names.numbered_runs(header)[:1] for j in run]
        numbers, stem = rough(names.numbers_in(run) or []), names.stem(run[0] if run else "")
        placed = len(run) > len(self.table.rows) or stem in names.POSITION_NAMES
        placed = placed or (not names.are_channels(run) and numbers.max(initial=0) > 4 * len(run))
        placed = 2 * len(run) >= len(header) > 0 and (placed or not (stem or self.peers))
        hinted = any(map(names.is_time_name, header)) or names.are_channels(header)
        first, last = (
            own[np.isfinite(own)][1:] for own in map(rough, self.table.part([0, -1]).rows)
        )
        on_grid = len(first) > 3 and steps.is_regular(first) and steps.order(last) < 1
        if not placed and (hinted or (not on_grid and (self.peers or self.table.width <= 12))):
            try:
                return find_roles(self.table, replace(self.options, curve=None))
            except ValueError:  # An option that names no column may name a header row.
                pass
        return Roles([], None, None, [])

    @cached_property
    def sample(self) -> np.ndarray:
        return np.array([self.table.numbers(j)[:200] for j in self.roles.values[:200]]).T

    @cached_property
    def numbered(self) -> bool:
        """Whether the values have no names, or a series of them that may as well count points."""
        numbered = sum(map(len, names.numbered_runs(self.channels)))
        return numbered > 0.75 * len(self.channels) and not names.are_channels(self.channels)

    @cached_property
    def too_short(self) -> bool:
        """Whether a series of columns is more like the points of a curve than the rows are."""
        if 2 * max(map(len, names.numbered_runs(self.channels)), default=0) <= len(self.channels):
            return False
        ids, j, channel, _ = self.roles
        runs = 1 if j is None or channel is not None else sweeps(self.table.numbers(j))[-1] + 1
        length = len(self.table.rows) / max(runs, self.table.distinct(*ids))
        if length >= max(len(self.channels), 4) and not self.numbered:
            return False
        return length < 8 or steps.smooth_axis(self.sample) == 1

    @cached_property
    def has_cases(self) -> bool:
        table, (ids, position, channel, values) = self.table, self.roles
        if not values or channel is not None or not ids or self.too_short:
            return bool(values) and channel is not None and not self.too_short
        if position is None:
            return self.names_channels
        if not table.names:
            return len(values) == 1 and not self.merely_counts
        if self.numbered:
            return self.timed and table.distinct(*ids) > 1
        if len(values) > 1:
            named = any(
                table.holds_text(j) or names.is_bookkeeping_name(table.name(j)) for j in ids
            )
            return table.distinct(*ids) > 1 and (named or names.is_axis_name(table.name(position)))
        return table.distinct(*ids) > 1 or ids[0] < position

    @property
    def merely_counts(self) -> bool:
        """Whether the positions are a count, and no name says whether of points or of curves."""
        table, (ids, j, channel, _) = self.table, self.roles
        if j is None or channel is not None:
            return False
        named = names.is_axis_name(table.name(j)) or names.is_counter_name(table.name(j))
        named = named or any(names.is_bookkeeping_name(table.name(k)) for k in ids)
        return (
            not named
            and steps.is_count(np.unique(table.numbers(j)))
            and sweeps(table.numbers(j))[-1] > 0
        )

    @cached_property
    def timed(self) -> bool:
        """Whether the positions are times: by name, as dates, or as they start near 0 or 1970."""
        if (j := self.roles.position) is None:
            return False
        values, name = self.table.numbers(j), self.table.name(j)
        from_zero = abs(values[0]) <= 10 * np.abs(np.diff(values[:2])).sum() or values[0] > 1e9
        unnamed = not names.is_position_name(name) and (from_zero or self.table.holds_text(j))
        return names.is_time_name(name) or names.is_counter_name(name) or bool(unnamed)

    @property
    def has_label(self) -> bool:
        others = {*range(self.table.width)} - {*self.roles.values}
        keys = {names.key(self.table.name(j)) for j in others}
        asked = names.key(str(self.options.label_column))
        return bool(keys & {*names.LABEL_NAMES, *names.STATE_NAMES, asked})

    @property
    def names_channels(self) -> bool:
        """Without a time, `ch1`, `ch2` may be a detector's pixels, and `x`, `y` a spectrum."""
        plain = len(self.channels) > 2 and len(names.numbered_runs(self.channels)) != 1
        untimed = self.roles.position is None and (plain or (self.tall and bool(self.peers)))
        return names.are_channels(self.channels) and (self.timed or untimed) and not self.too_short

    @property
    def like_trials(self) -> bool:
        return bool(self.peers) and len(self.channels) > 1 and not names.are_cases(self.channels)

    @property
    def in_classes(self) -> bool:
        folders = {name.rpartition("/")[0] for name in self.peers}
        return len(folders) > 1 or self.options.labels_from is not None

    @cached_property
    def tall(self) -> bool:
        """Whether the rows are many and not smooth, and have no positions but times, nor labels."""
        table, values = self.table, self.roles.values
        if len(values) < 2 or len(table.rows) < max(8, 2 * len(values)):
            return False
        described = any(table.distinct(j) > 1 for j in {*range(table.width)} - {*values})
        first, second = (steps.is_whole(table.numbers(j)) for j in values[:2])
        labelled = described or (first and not second and not table.names)
        labelled = labelled or steps.is_regular(table.numbers(values[0]))
        return (self.timed or not labelled) and steps.smooth_axis(self.sample) != 1

    @property
    def runs_down(self) -> bool:
        """Whether the columns are too few for curves, have names, or change little in a step."""
        values = np.nan_to_num(self.sample)
        slow = 2 * np.abs(np.diff(values, axis=0)).mean(0) < values.std(0)
        return values.shape[1] <= 8 or not self.numbered or slow.mean() > 0.5
