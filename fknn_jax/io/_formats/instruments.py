"""Instruments' own files, each through a library that knows the format."""

import io
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fknn_jax._runtime.extras import require
from fknn_jax.io._dataset import Dataset, assemble, noting
from fknn_jax.io._options import Options
from fknn_jax.io._steps import first_turn
from fknn_jax.io._values import to_floats

EXTRA = "instruments"
OPUS_RESULTS = "a", "t", "r", "km", "atr", "logr", "ra", "pas", "e", "pw", "sm"
"""The first of these blocks that a file has is its curve. The single beam comes last."""


def read_opus(data: bytes, suffix: str, options: Options) -> Dataset:
    with _as_file(data) as path:
        file = require("brukeropus", EXTRA).read_opus(path)
    blocks = file.all_data_keys
    name = options.variable or next((name for name in OPUS_RESULTS if name in blocks), "")
    if name not in blocks:
        raise ValueError(f"its blocks are {blocks}. Pick one with variable=.")
    block = getattr(file, name)
    return _spectra(f"the OPUS block {name!r}", block.y, block.x, block.dxu, block.label)


def read_omnic(data: bytes, suffix: str, options: Options) -> Dataset:
    require("requests", EXTRA)  # The library imports it without declaring so.
    kind = ".spg" if suffix == ".spg" else ".spa"
    file = require("spectrochempy_omnic", EXTRA).OMNICReader(data, suffix=kind)
    return _spectra("OMNIC", file.data, file.x, file.x_units, file.title, title=file.y_labels[1])


def read_spc(data: bytes, suffix: str, options: Options) -> Dataset:
    # The library fails on some logs, so the header's pointer to the log is cleared.
    without_log = data[:248] + bytes(4) + data[252:]
    file = require("spc_io", EXTRA).SPC.from_bytes_io(io.BytesIO(without_log))
    curves, grids = [part.yarray for part in file], [part.xarray for part in file]
    return _spectra("SPC", curves, grids, file.xtype, file.ytype)


def read_wdf(data: bytes, suffix: str, options: Options) -> Dataset:
    reader = require("renishawWiRE", EXTRA).WDFReader
    start = 0
    while start + 16 <= len(data):  # On a block of size 0, the library would never return.
        if not (size := int.from_bytes(data[start + 8 : start + 16], "little")):
            raise ValueError(f"the block at byte {start} is blank")
        start += size
    with _as_file(data) as path, closing(reader.__new__(reader)) as file:
        file.__init__(path)  # Which would leave a damaged file open.
        curves = file.spectra.reshape(file.count, file.point_per_spectrum)
    stage = {f"stage {axis}": getattr(file, f"{axis}pos", ()) for axis in "xyz"}
    moved = {name: at for name, at in stage.items() if len(at) == len(curves) and np.ptp(at)}
    return _spectra("WiRE", curves, file.xdata, file.xlist_unit, file.spectral_unit, **moved)


def read_asp(lines: list[str]) -> Dataset:
    """Agilent's text: the number of points, the first and last position, three settings, values."""
    cells = {number: line.strip() for number, line in enumerate(lines, 1) if line.strip()}
    numbers = to_floats(list(cells.values()), list(cells), None)
    if len(numbers) < 7 or numbers[0] != len(numbers) - 6:
        raise ValueError(
            "an Agilent .asp file starts with its number of points, and this one has another "
            "number of them. It may be cut off."
        )
    grid = np.linspace(numbers[1], numbers[2], len(numbers) - 6)
    return noting(Dataset(numbers[None, 6:], None, grid), x="Agilent", grid="lines 2 and 3")


@contextmanager
def _as_file(data: bytes) -> Iterator[str]:
    """For libraries that take only a path, since the user's file may be packed."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data")).write_bytes(data)
        yield str(path)


def _spectra(source: str, x: Any, grid: Any, x_unit: Any, y_unit: Any, **columns: Any) -> Dataset:
    """`x` is one curve or several, and `grid` is one for all or one for each."""
    curves = _each(x, 1)
    grids = _each(grid, len(curves))
    for curve, own in zip(curves, grids, strict=True):
        sound = len(curve) == len(own) > 0 and np.isfinite(own).all() and not np.isinf(curve).any()
        if not sound or first_turn(own) is not None:
            raise ValueError("its values and positions do not make a curve. It may be damaged.")
    columns |= {"x unit": [str(x_unit)] * len(curves), "y unit": [str(y_unit)] * len(curves)}
    columns = {name: np.asarray(values) for name, values in columns.items()}
    data = assemble([curve[None] for curve in curves], grids, None, columns)
    return noting(data, x=f"{source}, in {y_unit}", grid=f"the file's axis, in {x_unit}")


def _each(rows: Sequence[Any], repeats: int) -> list[np.ndarray]:
    if np.ndim(rows[0]):
        return [np.array(row, np.float64) for row in rows]
    return [np.array(rows, np.float64)] * repeats
