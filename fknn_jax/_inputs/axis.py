"""The label of a grid, such as "wavelength (nm)", which plots show on their x axis.

A label only describes a grid. It is never used in a computation, or to compare two grids.
"""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float

UNITS = {
    "nm": ("wavelength", "nm|nanomet(er|re)s?"),
    "cm⁻¹": ("wavenumber", r"cm\W{0,2}[-−⁻.][1¹]\}?|1/cm"),
    "Hz": ("frequency", "(?i:hz)|hertz"),
    "kHz": ("frequency", "kHz"),
    "MHz": ("frequency", "MHz"),
    "eV": ("energy", "eV"),
    "keV": ("energy", "keV"),
    "°C": ("temperature", "[°º] ?C"),
    "ns": ("time", "ns"),
    "µs": ("time", "[µμu]s"),
    "ms": ("time", "ms|msec|milliseconds?"),
    "s": ("time", "s|secs?|seconds?"),
    "min": ("time", "mins?|minutes?"),
    "h": ("time", "h|hrs?|hours?"),
    "days": ("time", "days?"),
    "µm": ("position", "[µμu]m|micromet(er|re)s?|microns?"),
    **{unit: ("position", unit) for unit in ("mm", "cm", "m", "ppm", "m/z", "mV")},
}
"""For each unit that is recognised, what it usually measures and the pattern of its spellings."""
_NO_NAME = re.compile(r"|x|grid|index|position|(column|unnamed:|dim|level)[ _]\d+", re.IGNORECASE)
"""The pattern of names that say nothing about an axis, such as those that programs make up."""


class LabelledGrid(np.ndarray):
    """A NumPy array of grid positions that carries an axis label for plots, such as "time (s)".

    Slices and copies keep the label. Changed values lose it, since `seconds / 60` is no longer in
    seconds.
    """

    _label: str | None
    _positions: Float[np.ndarray, " T"]
    """A copy of the grid as it was when it got its axis label, to detect later changes of value."""

    def __array_finalize__(self, source: Any) -> None:
        self._label = getattr(source, "_label", None)
        self._positions = getattr(source, "_positions", np.empty(0))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Return the result of arithmetic as an ordinary array or number."""
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return with_label, (np.asarray(self), self.label)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    @property
    def label(self) -> str | None:
        """The axis label, such as "time (s)", or None if the values have changed since it was
        set.
        """
        return self._label if np.isin(np.asarray(self), self._positions).all() else None


def with_label(grid: Float[np.ndarray, " T"], label: str | None) -> Float[np.ndarray, " T"]:
    """Return `grid` with the axis `label` attached for plots, or as a plain array if it is None."""
    if label is None:
        return np.asarray(grid)
    view = grid.view(LabelledGrid)
    view._label, view._positions = label, np.array(grid)
    return view


def label_of(grid: Any) -> str | None:
    """Return the axis label that a grid carries, such as "time (s)", or None if it has none.

    The grid may be from `io.read` or `resample`, a named Index or Series, an xarray coordinate, or
    a list of such grids with one for each curve.
    """
    if isinstance(grid, LabelledGrid):
        return grid.label
    if isinstance(grid, list | tuple):
        return common_label(map(label_of, grid))
    attributes = getattr(grid, "attrs", {})
    name = attributes.get("long_name") or getattr(grid, "name", None)
    return axis_label(name, attributes.get("units"))


def common_label(labels: Iterable[str | None]) -> str | None:
    """Return the axis label that all grids share, ignoring letter case, or None if they differ."""
    spellings = {label and label.casefold(): label for label in labels}
    return spellings.popitem()[1] if len(spellings) == 1 else None


def axis_label(name: Any, unit: Any = None) -> str | None:
    """Join the name and the unit of an axis, as in "time (s)". Either may be missing.

    A unit alone is given the name of what it usually measures. The result is None if neither says
    anything.
    """
    name, unit = (" ".join(text.split()) if isinstance(text, str) else "" for text in (name, unit))
    if known_unit(name) and not unit:
        name, unit = "", name
    if _NO_NAME.fullmatch(name):
        name = ""
    unit = known_unit(unit) or _without_brackets(unit)
    if unit in ("", "-", "1") or name.endswith((")", "]")):
        return name or None
    quantity = UNITS[unit][0] if unit in UNITS else "position"
    return f"{name or quantity} ({unit})"


@lru_cache(maxsize=256)
def known_unit(text: str) -> str | None:
    """Return the symbol of the unit that `text` spells, such as "s" for "[sec]", or else None."""
    text = _without_brackets(text)
    spellings = [text, text.lower()] if len(text) > 2 else [text]  # "S" and "M" are other units.
    for symbol, (_, pattern) in UNITS.items():
        if any(re.fullmatch(pattern, spelling) for spelling in spellings):
            return symbol
    return None


def unit_in(names: Sequence[str]) -> str | None:
    """Return the unit that follows the number in all of the names, such as "nm" in "400 nm"."""
    matches = [re.fullmatch(r"\D*\d+(?:[.,_]\d+)?(\D.*)", name) for name in names]
    endings = {match[1] if match else "" for match in matches}
    return known_unit(endings.pop().strip("_.")) if len(endings) == 1 else None


def _without_brackets(text: str) -> str:
    return re.sub(r"^[(\[](.*)[)\]]$", r"\1", text.strip())
