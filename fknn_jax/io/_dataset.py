"""The `Dataset` that `read` returns, and the functions that readers use to build one."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from fknn_jax._inputs.axis import common_label, with_label
from fknn_jax._inputs.response import as_numbers, looks_measured
from fknn_jax.io._values import quoted, to_floats


class PassedOver(NamedTuple):
    """A part of a file that holds data, but that a reader left out of the curves."""

    what: str
    """The part in words, such as "the array 'z' (6, 24), which has four axes"."""
    advice: str
    """A sentence that tells the user how to read the part, or how to confirm its omission."""
    size: float = np.inf
    """The number of values in the part. It is infinite if the loss matters whatever its size."""
    label: str | None = None
    """The class that the part holds, if its omission matters only when that class is lost."""


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """The curves that were read from a file, with their labels, positions and other columns.

    Print it to see which parts of the file became the curves, the labels and the grid.

    Attributes:
        x: The curves in float64, `(n, T)` or `(n, channels, T)`, with NaN for missing points.
            If the curves differ in length or positions, it is a list of `(T_i,)` or
            `(channels, T_i)` arrays.
        y: The labels, `(n,)`: integers if all are whole numbers, otherwise strings as spelled
            in the file. None if the file has no labels.
        grid: The positions of the points, `(T,)`, or 1 … T if the file gives none.
            If `x` is a list, this is a list too, with one array for each curve. If the file
            names the axis or its unit, the array carries that to `fit`, for the axes of plots.
        columns: The other columns by name, such as ids and remarks, each `(n,)`.
        channels: The names of the channels, if there are several and the file names them.
    """

    x: Float[np.ndarray, "n *channels T"] | list[Float[np.ndarray, "*channels _"]]
    y: Shaped[np.ndarray, " n"] | None
    grid: Float[np.ndarray, " T"] | list[Float[np.ndarray, " _"]]
    columns: dict[str, Shaped[np.ndarray, " n"]] = field(default_factory=dict)
    channels: tuple[str, ...] | None = field(default=None, kw_only=True)
    _notes: dict[str, str] = field(default_factory=dict, kw_only=True)
    """The text that printing shows about where in the file each part of the data came from.

    The keys include "x", "y", "grid" and "time". "grid" is present only if the file gives
    positions, and "time" only if those are times.
    """
    _label_column: str | None = field(default=None, kw_only=True)
    """The name of the column that `y` was read from, or None if it came from no column."""
    _grid_label: str | None = field(default=None, kw_only=True)
    """The name and unit of the grid, such as "time (s)", which `io.read` attaches to `grid`."""
    _passed_over: tuple[PassedOver, ...] = field(default=(), kw_only=True)
    """The parts of the file that the reader left out, for the final checks to judge."""
    _position_cells: list[tuple[int, str]] = field(default_factory=list, kw_only=True)
    """The line and the text of each position, which are kept until the grid has been checked."""
    _curve_columns: tuple[int, ...] = field(default=(), kw_only=True)
    """The index of each curve's column, if the file is one table with a curve in each column."""
    _units: dict[str, str] = field(default_factory=dict, kw_only=True)
    """The text in the file that may give the unit of the "values", or of a channel by its name."""

    @property
    def by_channel(self) -> Any:
        """The curves as a dict from channel name to that channel's curves.

        Pass it to `fit`, so that the model refers to the channels by name. If the channels have no
        names, this is `x` itself.
        """
        if self.channels is None:
            return self.x
        if isinstance(self.x, list):
            return {name: [case[c] for case in self.x] for c, name in enumerate(self.channels)}
        return dict(zip(self.channels, self.x.swapaxes(0, 1), strict=True))

    def __repr__(self) -> str:
        lengths = sorted({curve.shape[-1] for curve in self.x})
        if len(lengths) > 1:
            lengths = [lengths[0], lengths[-1]]
        points = " to ".join(map(str, lengths))
        parts = [f"curves={len(self.x)}", f"points={points or 0}"]
        if len(self.x) and self.x[0].ndim == 2:
            parts.insert(1, f"channels={len(self.x[0])}")
        if self.y is None:
            parts.append("no labels")
        else:
            distinct = np.unique(self.y)
            kind = "values" if looks_measured(distinct, len(self.y)) else "classes"
            parts.append(f"{kind}={len(distinct)}")
        if self.columns:
            names = [*self.columns][:5]
            if len(self.columns) > 5:
                names.append("…")
            parts.append(f"columns={names}")
        return f"Dataset({', '.join(parts)})"

    def __str__(self) -> str:
        notes = {
            "x": "",
            "y": "none",
            "grid": "none given, so the points are numbered",
        } | self._notes
        if self.y is not None:
            distinct, counts = np.unique_counts(self.y)
            found = abbreviated([f"{c} ({n})" for c, n in zip(distinct, counts, strict=True)])
            if looks_measured(distinct, len(self.y)):
                numbers = as_numbers(distinct)
                found = f"numbers from {numbers.min():g} to {numbers.max():g}"
            notes["y"] = f"{self._notes.get('y', 'given')}: {found}"
        if self.channels:
            notes["x"] += f"; data.by_channel names the channels {abbreviated([*self.channels])}"
        if isinstance(self.grid, list):
            notes["grid"] += "; it differs between curves, see fk.resample(data.x, data.grid)"
        elif len(self.grid):
            notes["grid"] += f": {self.grid[0]:g} to {self.grid[-1]:g}"
        return "\n".join([repr(self), *(f"  {k:<8}{note}" for k, note in notes.items() if note)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def notes_of(data: Dataset) -> dict[str, str]:
    """Return the notes that say where in the file each part of a data set came from."""
    return data._notes


def label_column_of(data: Dataset) -> str | None:
    """Return the name of the column that the labels came from, or None if there was none."""
    return data._label_column


def has_positions(data: Dataset) -> bool:
    """Return whether the grid was read from a file, rather than being the default 1 … T."""
    return "grid" in data._notes


def positions_are_times(data: Dataset) -> bool:
    """Return whether the reader recognised the positions on the data set's grid as times."""
    return "time" in data._notes


def with_notes(data: Dataset, **notes: str | Literal[False]) -> Dataset:
    """Return the data set with added notes on where in the file its parts came from.

    The notes appear when the data set is printed. A note that is empty or False is skipped.
    """
    return replace(data, _notes=data._notes | {part: note for part, note in notes.items() if note})


def with_correction(data: Dataset, correction: str) -> Dataset:
    """Return the data set with a printed line that says how its first reading was corrected.

    An empty `correction` adds nothing.
    """
    return with_notes(data, note="; ".join(filter(None, [data._notes.get("note"), correction])))


def passed_over_in(data: Dataset) -> tuple[PassedOver, ...]:
    """Return the parts of the file that hold data but were left out of the data set."""
    return data._passed_over


def with_passed_over(data: Dataset, parts: Iterable[PassedOver]) -> Dataset:
    """Return the data set with a record of further parts of the file that were left out."""
    return replace(data, _passed_over=(*data._passed_over, *parts))


def position_cells_of(data: Dataset) -> list[tuple[int, str]]:
    """Return the line and the text of each position in the file, or nothing if they are unknown."""
    return data._position_cells


def with_position_cells(data: Dataset, lines: Iterable[int], cells: Iterable[str]) -> Dataset:
    """Return the data set with the line and the text of each position, for messages."""
    return replace(data, _position_cells=list(zip(lines, cells, strict=True)))


def curve_columns_of(data: Dataset) -> tuple[int, ...]:
    """Return the index of each curve's column in its table, or nothing if those are unknown."""
    return data._curve_columns if len(data._curve_columns) == len(data.x) else ()


def with_curve_columns(data: Dataset, columns: Iterable[int]) -> Dataset:
    """Return the data set with the index of each curve's column in its table, for messages."""
    return replace(data, _curve_columns=tuple(columns))


def units_of(data: Dataset) -> dict[str, str]:
    """Return the text that may give the unit of the "positions", the "values" or a channel."""
    return {"positions": data._grid_label or ""} | data._units


def with_units(data: Dataset, units: dict[str, str]) -> Dataset:
    """Return the data set with the text that may give the unit of its values or its channels."""
    return replace(data, _units=units)


def grids_of(data: Dataset) -> list[Float[np.ndarray, " _"]]:
    """Return a list with the grid of each curve, even if all curves share one."""
    return data.grid if isinstance(data.grid, list) else [data.grid] * len(data.x)


def with_curves(
    data: Dataset,
    curves: Iterable[Float[np.ndarray, "*channels _"]],
    grids: list[Float[np.ndarray, " _"]],
) -> Dataset:
    """Return the data set with other curves and grids, which are given for each case."""
    new = assemble([np.atleast_2d(curve) for curve in curves], grids, None, {})
    return replace(data, x=new.x, grid=new.grid)


def with_label_note(data: Dataset, heading: str, where: str = "") -> Dataset:
    """Return the data set with a note that its labels came from the column named `heading`.

    `where` is text to print after that name, such as the file that holds the column.
    """
    return with_notes(replace(data, _label_column=heading), y=quoted(heading) + where)


def with_grid_label(data: Dataset, label: str | None) -> Dataset:
    """Return the data set with a record of its grid's name and unit, such as "time (s)"."""
    return replace(data, _grid_label=label)


def with_names_of(data: Dataset, parts: list[Dataset]) -> Dataset:
    """Return `data`, which was joined from the data sets `parts`, with their names for the class
    label column and for the grid's axis.

    The axis gets no name if the parts disagree about it.
    """
    grid_label = common_label(part._grid_label for part in parts)
    return replace(data, _label_column=parts[0]._label_column, _grid_label=grid_label)


def with_labelled_grid(data: Dataset) -> Dataset:
    """Return the data set with its axis title, such as "time (s)", attached to the `grid` array, so
    that the title reaches a fitted model's plots.
    """
    if isinstance(data.grid, list):
        return replace(data, grid=[with_label(grid, data._grid_label) for grid in data.grid])
    return replace(data, grid=with_label(data.grid, data._grid_label))


def abbreviated(items: list[str]) -> str:
    """Join the first six items with commas for a message, and add "…" if there are more."""
    if len(items) > 6:
        items = [*items[:6], "…"]
    return ", ".join(items)


def describe_unused_lines(lines: Iterable[int], used: Iterable[int]) -> str:
    """Describe the numbers in `lines` that are not in `used`, as in "lines 1 to 3, 7".

    The result is empty if every line was used.
    """
    unused = sorted({*lines} - {*used})
    if not unused:
        return ""
    runs = [[unused[0]]]
    for line in unused[1:]:
        if line == runs[-1][-1] + 1:
            runs[-1].append(line)
        else:
            runs.append([line])
    ranges = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    noun = "lines" if len(unused) > 1 else "line"
    return f"{noun} {abbreviated(ranges)}"


def default_grid(length: int) -> Float[np.ndarray, " T"]:
    """Return the grid 1, 2, …, `length`, which is used when a file gives no positions."""
    return np.arange(1.0, length + 1)


def parse_case(
    channels: list[str], line: int
) -> tuple[Float[np.ndarray, "channels T"], Float[np.ndarray, " T"]]:
    """Parse one case from a string of comma-separated values for each channel.

    Returns the values, with shorter channels padded with NaN at the end, and the grid 1 … T. `line`
    is the case's line number, for error messages.
    """
    cells = [channel.split(",") for channel in channels]
    curve = np.full((len(cells), max(map(len, cells))), np.nan)
    for row, values in zip(curve, cells, strict=True):
        row[: len(values)] = to_floats(values, [line] * len(values), ".")
    return curve, default_grid(curve.shape[1])


def assemble(
    curves: list[Float[np.ndarray, "channels _"]],
    grids: list[Float[np.ndarray, " _"]],
    y: Shaped[np.ndarray, " n"] | None,
    columns: dict[str, Shaped[np.ndarray, " n"]],
) -> Dataset:
    """Build a `Dataset` from a `(channels, T)` array and a grid for each case.

    The curves are stacked into one array if all grids are equal, and otherwise stay a list. If
    there is only one channel, the channel axis is dropped.
    """
    if len(curves[0]) == 1:
        curves = [curve[0] for curve in curves]
    if all(grid is grids[0] or np.array_equal(grid, grids[0]) for grid in grids):
        return Dataset(np.stack(curves), y, grids[0], columns)
    return Dataset(curves, y, grids, columns)
