"""The options of `read`: the record that holds them, and the checks of their values."""

import os
import re
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

Column = str | int
"""A column of a table, given by its name or by its position from 0."""


@dataclass(frozen=True)
class Options:
    """The checked options of a call to `read`, which documents them. None means not given."""

    layout: str | None = None
    label: Column | Literal[False] | None = None
    labels_from: str | re.Pattern[str] | Path | None = None
    grid: Column | Path | Literal[False] | None = None
    curve: list[Column] | slice | None = None
    long: list[list[Column]] | None = None
    """For a table with one measured point per row, three lists of columns: those that identify the
    case, the one with the grid position (if any), and those with the measured values.
    """
    header: bool | None = None
    skip: int | None = None
    sheet: Column | None = None
    variable: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    channel: Column | None = None
    window: tuple[int, int] | None = None
    """How to cut a long time series into shorter pieces, each of which becomes a case: the number
    of time points in a piece, and the number from the start of one piece to the next.
    """
    day_first: bool | None = None
    label_first: bool = False
    """Whether a table without a header is expected to have its labels in the first column.

    This is not an option of `read`. It is set for `.tsv` and `.txt` files, as in the UCR archive.
    """

    @property
    def chosen_layout(self) -> str | None:
        """The table layout that the options ask for, or None if it has to be detected.

        It is "rows" or "columns" if each row or column is a curve, and "channels" if each row is
        one time point. The options `long=`, `window=` and `channel=` each imply "channels".
        """
        if self.long or self.window or self.channel is not None:
            return "channels"
        return self.layout

    @property
    def names_the_curves(self) -> bool:
        """Whether the user has said which columns hold the values of the curves."""
        return self.curve is not None or self.long is not None

    @property
    def label_column(self) -> Column | None:
        """The table column with the class labels, or None if `label=` is omitted or False."""
        return None if self.label is False else self.label

    @property
    def grid_column(self) -> Column | None:
        """The table column with the grid positions, or None if `grid=` is omitted, False or a
        file.
        """
        return None if self.grid is False or isinstance(self.grid, Path) else self.grid

    def refuse_grid_column(self, kind: str) -> None:
        """Raise an error if `grid=` names a column, for input that has no column of positions.

        `kind` describes the input in the message, as in "a table with one curve per row".
        """
        if self.grid_column is not None:
            raise ValueError(
                f"grid={self.grid!r} is not an existing file, and {kind} has no column of "
                "positions for it to name."
            )

    def refuse(self, kind: str, *names: str) -> None:
        """Raise an error if the user gave any of the options listed in `names`.

        `kind` describes the input that they do not apply to, as in "an Excel workbook". `skip=0`
        counts as not given.
        """
        for name in names:
            value = getattr(self, name)
            if value is not None and not (name == "skip" and value == 0):
                raise ValueError(f"{name}= does not apply to {kind}. Leave it out.")


class VariableNeeded(ValueError):
    """A file holds several tables or blocks, and the user has to pick one with `variable=`."""


def check_options(**given: Any) -> Options:
    """Check the keyword arguments of `read`, singly and in combination, and return `Options`."""
    options = Options(
        **{name: _CHECKS[name](value) for name, value in given.items() if value is not None}
    )
    if options.long is not None:
        if options.curve is not None:
            raise ValueError("Pass curve= for one curve per row or long= for one point per row.")
        options.refuse_grid_column("a table with long=")
    if options.layout != options.chosen_layout:
        options.refuse("a table with one point per row", "layout")
    return options


def _column(value: Any, option: str) -> Column:
    """Return `value` as a column name or position, or raise a TypeError that names `option`."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    raise TypeError(f"{option}= takes names (str) or positions (int), not {value!r}.")


def _listed(values: Any, option: str) -> list[Any]:
    """Return an ordered collection as a list, or raise a TypeError that names `option`."""
    if isinstance(values, str | set | dict) or not hasattr(values, "__iter__"):
        raise TypeError(f"{option}= takes a list of columns, not {values!r}.")
    return list(values)


def _one_of(value: Any, option: str, *choices: Any) -> Any:
    """Return `value` if it is one of `choices`, or raise a ValueError that names `option`."""
    if not isinstance(value, type(choices[0])) or value not in choices:
        raise ValueError(f"{option}= is {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def _curve(value: Any) -> list[Column] | slice:
    if not isinstance(value, slice):
        return [_column(column, "curve") for column in _listed(value, "curve")]
    if not all(isinstance(end, Integral | None) for end in (value.start, value.stop)):
        raise TypeError(f"A slice for curve= takes positions, not {value!r}.")
    return value


def _long(value: Any) -> list[list[Column]]:
    """Check `long=`, which names the columns of a table with one measured point per row.

    Return three lists of columns: for the case's id, the grid position and the measured values.
    """
    roles = _listed(value, "long")
    if len(roles) < 3:
        raise ValueError(f"long= needs the columns (id, position, value), not {roles!r}.")
    ids = roles[0] if isinstance(roles[0], list | tuple) and roles[0] else [roles[0]]
    position = [] if roles[1] is None else [roles[1]]
    return [[_column(column, "long") for column in part] for part in (ids, position, roles[2:])]


def _window(value: Any) -> tuple[int, int]:
    """Check `window=`, the option that cuts a long time series into shorter cases.

    Return the number of time points in a case, and the number from the start of one case to the
    next. A single number is used for both, so that the cases do not overlap.
    """
    pair = tuple(value) if isinstance(value, list | tuple) else (value, value)
    two_integers = len(pair) == 2 and all(isinstance(n, Integral) for n in pair)
    if not two_integers or pair[0] < 2 or pair[1] < 1:
        raise ValueError(
            f"window= is a number of steps (at least 2), or (steps, hop), not {value!r}."
        )
    return int(pair[0]), int(pair[1])


def _grid(value: Any) -> Column | Path | Literal[False]:
    """Check the option `grid=` of `io.read`, which says where to find the points' positions.

    A string becomes a path if that file exists, and otherwise names a table column.
    """
    if isinstance(value, str | os.PathLike):
        path = Path(value).expanduser()
        return value if isinstance(value, str) and not os.path.isfile(path) else path
    if value is False:
        return False
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"grid= takes a column, a file or False, not a {type(value).__name__}.")
    return int(value)


def _labels_from(value: Any) -> str | re.Pattern[str] | Path:
    """Check the option `labels_from=` of `io.read`, which says where to find the class labels.

    It must be "folder" (the folder names), "name" (the ids or file names), a compiled pattern to
    search those names with, or an existing file.
    """
    if isinstance(value, re.Pattern) or (isinstance(value, str) and value in ("folder", "name")):
        return value
    wanted = f'labels_from= is a file, "folder", "name" or re.compile(…), not {value!r}.'
    if not isinstance(value, str | os.PathLike):
        raise TypeError(wanted)
    path = Path(value).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no such file. {wanted}")
    return path


def _header(value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"header= is True or False, not {value!r}. skip= ignores lines above it.")
    return value


def _skip(value: Any) -> int:
    if not isinstance(value, Integral) or int(value) < 0:
        raise ValueError(f"skip= is a number of lines, not {value!r}.")
    return int(value)


_CHECKS: dict[str, Any] = {
    "layout": lambda value: _one_of(value, "layout", "rows", "columns", "channels"),
    "label": lambda value: value if value is False else _column(value, "label"),
    "labels_from": _labels_from,
    "grid": _grid,
    "curve": _curve,
    "long": _long,
    "header": _header,
    "skip": _skip,
    "sheet": lambda value: _column(value, "sheet"),
    "decimal": lambda value: _one_of(value, "decimal", ".", ","),
    "channel": lambda value: _column(value, "channel"),
    "window": _window,
    "day_first": lambda value: _one_of(value, "day_first", True, False),
    "encoding": str,
    "variable": str,
}
"""For each option of `read`, the function that checks its value and returns it normalised."""
