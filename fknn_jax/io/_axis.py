"""Finding the label of the grid, such as "wavelength (nm)", in the cells and fields of a file."""

import re
from collections.abc import Sequence

from fknn_jax._inputs.axis import axis_label, known_unit, unit_in
from fknn_jax.io._layout import names
from fknn_jax.io._positions import is_clock, is_date
from fknn_jax.io._values import is_numeric

_INSTRUMENT_AXES = {
    "wavenumber (cm⁻¹)": "WN XWAVEN WAVENUMBER WAVENUMBERS",
    "wavelength (µm)": "MI XUMETR UM MICROMETERS",
    "wavelength (nm)": "XNMETR",
    "Raman shift (cm⁻¹)": "XRAMANS",
    "time (s)": "XSECS",
    "time (min)": "XMINUTS",
    "time (h)": "XHOURS",
    "frequency (Hz)": "XHERTZ",
    "chemical shift (ppm)": "XPPM PPM",
    "time (ms)": "XMSEC",
    "time (days)": "XDAYS",
    "angle (°)": "XDEGRS DEGREES",
    "temperature (°C)": "XDEGRC",
    "m/z": "XMUNITS M/Z",
    "energy (eV)": "XEV",
}
"""For each axis title, the unit codes that stand for it in OPUS, SPC, OMNIC and JCAMP-DX files."""


def instrument_label(code: object, is_raman: bool = False) -> str | None:
    """Return the axis title, such as "time (s)", for the unit `code` in an instrument's file, or
    None for an unknown code.

    In a spectrum that `is_raman`, wavenumbers are shifts from the laser's line.
    """
    if is_raman and known_unit(str(code)) == "cm⁻¹":
        return "Raman shift (cm⁻¹)"
    for label, codes in _INSTRUMENT_AXES.items():
        if str(code).upper() in codes.split():
            return label
    return axis_label("", known_unit(str(code)) or known_unit(str(code).lower()))


def column_label(header: Sequence[str], first_cell: str) -> str | None:
    """Return the axis title, such as "time (s)", for a table column that holds the grid.

    `header` lists that column's header cells from top to bottom. `first_cell` is the first position
    as the file spells it. Clock times are titled in minutes and dates in seconds, to which they are
    converted, whatever the header says.
    """
    if converted := _converted_times(first_cell):
        return converted
    cells = [cell for cell in header if cell and not is_numeric(cell)]
    unit = unit_in([first_cell])
    if len(cells) > 1 and (known_unit(cells[-1]) or cells[-1][0] in "(["):
        unit = cells.pop()
    # A cell above the positions may name its header row instead, as "Sample" does.
    if len(cells) > 1 or any(map(_names_the_cases, cells)):
        cells = [cell for cell in cells if names.is_axis_name(cell)]
    return axis_label(cells[-1] if cells else "", unit)


def header_label(positions: Sequence[str], title: str = "") -> str | None:
    """Return the axis title, such as "wavelength (nm)", for a header row that holds the grid.

    `positions` are its cells, such as "400 nm", "time_30" or "0:30:00". `title` is the cell that
    names the row, if there is one.
    """
    converted = _converted_times(positions[0])
    # Names like Dec-10, Dec-11 resemble months, but only their numbers are used.
    if converted and names.numbers_in(positions) == list(positions):
        return converted
    prefix = re.split(r"[\W_]*\d", positions[0])[0]
    unit = unit_in(positions)
    if len(prefix) > 1:  # A single letter, as in "X400" or "s1", only makes a number a name.
        unit = unit or known_unit(prefix)
        if not title and names.is_axis_name(prefix) and not known_unit(prefix):
            title = prefix
    return axis_label(title, unit)


def corner_title(cell: str) -> str:
    """Return the name of the grid's axis if a table's top left `cell` gives it, or else "".

    That cell stands above the case ids and beside the grid, and may name both, as in
    "Sample/Wavelength (nm)". "Time" or "position" alone does not count, because it may as well
    describe the column below it.
    """
    first, *rest = re.split(r"\s*[/\\]\s*", cell, maxsplit=1)
    if rest and _names_the_cases(first):
        return rest[0] if names.is_axis_name(rest[0]) else ""
    return cell if names.key(cell) in ("wavelength", "wavenumber", "ramanshift", "nm") else ""


def _converted_times(cell: str) -> str | None:
    """Return the axis title "time (min)" if the cell is a clock time, "time (s)" if it is a date,
    and otherwise None. Those are the units to which such cells are converted.
    """
    if is_numeric(cell):
        return None
    if is_clock(cell) and not cell.startswith("1900-"):
        return "time (min)"
    return "time (s)" if is_clock(cell) or is_date(cell) else None


def _names_the_cases(cell: str) -> bool:
    return names.is_label_name(cell) or names.is_id_or_replicate_name(cell)
