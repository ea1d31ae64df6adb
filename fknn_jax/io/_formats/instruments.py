"""Readers for the native files of spectrometers, most of them through third-party libraries."""

import io
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fknn_jax._runtime.extras import require
from fknn_jax.io._axis import instrument_label
from fknn_jax.io._dataset import Dataset, assemble, with_grid_label, with_notes
from fknn_jax.io._options import Options, VariableNeeded
from fknn_jax.io._steps import first_turn
from fknn_jax.io._values import to_floats

EXTRA = "instruments"
"""The name of the pip extra that installs the libraries for reading spectrometers' own files."""
OPUS_RESULTS = "a", "t", "r", "km", "atr", "logr", "ra", "pas", "e", "pw", "sm"
"""The data blocks of a Bruker OPUS file that may serve as its curve, in order of preference.

Absorbance, transmittance and reflectance come first, and the raw single-beam spectrum last.
"""


def read_opus(data: bytes, suffix: str, options: Options) -> Dataset:
    """Read the spectrum of a Bruker OPUS file. `options.variable` may name its data block."""
    with _as_file(data) as path:
        file = require("brukeropus", EXTRA).read_opus(path)
    blocks = file.all_data_keys
    name = options.variable or next((name for name in OPUS_RESULTS if name in blocks), "")
    if name not in blocks:
        raise VariableNeeded(f"its blocks are {blocks}. Pick one with variable=.")
    block = getattr(file, name)
    return _spectra(f"the OPUS block {name!r}", block.y, block.x, block.dxu, block.label)


def read_omnic(data: bytes, suffix: str, options: Options) -> Dataset:
    """Read the spectra of a Thermo OMNIC file (`.spa` or `.spg`), with their titles."""
    require("requests", EXTRA)  # An undeclared dependency of spectrochempy_omnic.
    kind = ".spg" if suffix == ".spg" else ".spa"
    file = require("spectrochempy_omnic", EXTRA).OMNICReader(data, suffix=kind)
    is_raman, titles = "raman" in str(file.x_title), file.y_labels[1]
    return _spectra("OMNIC", file.data, file.x, file.x_units, file.title, is_raman, title=titles)


def read_spc(data: bytes, suffix: str, options: Options) -> Dataset:
    """Read the spectra of a file in the Galactic SPC format, with one curve for each."""
    # The library fails on some logs, so the header's pointer to the log is cleared.
    without_log = data[:248] + bytes(4) + data[252:]
    # The library's high-level class would sort the subfiles, which takes quadratic time.
    reader = require("spc_io.low_level.spc_raw", EXTRA).SpcRaw
    file = reader.from_bytes_io(io.BytesIO(without_log))
    header, flags = file.main_header, file.main_header.ftflgs
    if not flags.TMULTI:  # Only in a multifile does each subfile have an exponent of its own.
        for part in file.subs:
            part.header.subexp = header.fexp
    grid: Any
    if flags.TXYXYS:
        grid = [part.xarray for part in file.subs]
    elif flags.TXVALS:
        grid = file.xarray
    else:
        grid = np.linspace(header.ffirst, header.flast, header.fnpts)
    return _spectra("SPC", [part.yarray for part in file.subs], grid, header.fxtype, header.fytype)


def read_wdf(data: bytes, suffix: str, options: Options) -> Dataset:
    """Read the Raman spectra of a Renishaw WiRE file, with the microscope stage's x, y and z
    coordinates if they vary between spectra.
    """
    reader = require("renishawWiRE", EXTRA).WDFReader
    start = 0
    while start + 16 <= len(data):  # On a block of size 0, the library would never return.
        size = int.from_bytes(data[start + 8 : start + 16], "little")
        if not size:
            raise ValueError(f"the block at byte {start} is blank")
        start += size
    # The constructor leaves a damaged file open when it fails, so it runs inside `closing`.
    with _as_file(data) as path, closing(reader.__new__(reader)) as file:
        file.__init__(path)
        curves = file.spectra.reshape(file.count, file.point_per_spectrum)
    stage = {f"stage {axis}": getattr(file, f"{axis}pos", ()) for axis in "xyz"}
    moved = {name: at for name, at in stage.items() if len(at) == len(curves) and np.ptp(at)}
    return _spectra("WiRE", curves, file.xdata, file.xlist_unit, file.spectral_unit, True, **moved)


def read_asp(lines: list[str]) -> Dataset:
    """Read the spectrum in the lines of an Agilent `.asp` file.

    Each line holds one number: the number of points, the first and the last position, three
    settings, and then the values.
    """
    cells = {number: line.strip() for number, line in enumerate(lines, 1) if line.strip()}
    numbers = to_floats(list(cells.values()), list(cells), None)
    if len(numbers) < 7 or numbers[0] != len(numbers) - 6:
        raise ValueError(
            "the first line of an Agilent .asp file gives the number of points, but this file "
            "holds a different number. It may be cut off."
        )
    grid = np.linspace(numbers[1], numbers[2], len(numbers) - 6)
    spectrum = with_grid_label(Dataset(numbers[None, 6:], None, grid), instrument_label("1/cm"))
    return with_notes(spectrum, x="Agilent", grid="lines 2 and 3")


@contextmanager
def _as_file(data: bytes) -> Iterator[str]:
    """Write bytes to a temporary file and yield its path, for libraries that need a path.

    The user's file cannot be passed to them, because it may be compressed.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        path.write_bytes(data)
        yield str(path)


def _spectra(
    source: str,
    x: Any,
    grid: Any,
    x_unit: Any,
    y_unit: Any,
    is_raman: bool = False,
    /,
    **columns: Any,
) -> Dataset:
    """Check the spectra that an instrument's library returned, and build a `Dataset` of them.

    `x` is one curve or several, and `grid` is one grid for all or one for each. `source` names the
    format in the printed data set. The units of the grid (`x_unit`) and values (`y_unit`) are kept
    with `columns` as metadata of each curve. `is_raman` says that wavenumbers are Raman shifts.
    """
    curves = _as_rows(x, 1)
    grids = _as_rows(grid, len(curves))
    for curve, positions in zip(curves, grids, strict=True):
        same_length = len(curve) == len(positions) > 0
        valid = same_length and np.isfinite(positions).all() and not np.isinf(curve).any()
        if not valid or first_turn(positions) is not None:
            raise ValueError("its values and positions do not make a curve. It may be damaged.")
    columns |= {"x unit": [str(x_unit)] * len(curves), "y unit": [str(y_unit)] * len(curves)}
    columns = {name: np.asarray(values) for name, values in columns.items()}
    data = assemble([curve[None] for curve in curves], grids, None, columns)
    data = with_grid_label(data, instrument_label(x_unit, is_raman))
    return with_notes(data, x=f"{source}, in {y_unit}", grid=f"the file's axis, in {x_unit}")


def _as_rows(rows: Sequence[Any], repeats: int) -> list[np.ndarray]:
    """Return a list of float64 vectors: the rows of a matrix, or one vector `repeats` times."""
    if np.ndim(rows[0]):
        return [np.array(row, np.float64) for row in rows]
    return [np.array(rows, np.float64)] * repeats
