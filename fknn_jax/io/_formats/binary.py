"""The binary formats: how to tell each, and who reads it or what to export instead."""

import re
from collections.abc import Callable
from typing import NamedTuple

from fknn_jax.io._formats.arrays import read_matlab, read_numpy, read_parquet, read_r
from fknn_jax.io._formats.instruments import read_omnic, read_opus, read_spc, read_wdf
from fknn_jax.io._options import Options
from fknn_jax.io._table import Content

_TEXT = "Export the curves from the instrument's software as CSV, text or JCAMP-DX"
_SAVE = "Load it with its own library and pass the arrays on, or save them as CSV"
_OLE = b"\xd0\xcf\x11\xe0"  # The container of old Office files, and of some instruments' files.


class Format(NamedTuple):
    name: str
    signature: bytes | None
    suffixes: str
    advice: str = _TEXT
    read: Callable[[bytes, str, Options], Content] | None = None
    needs_suffix: bool = False
    """Whether the signature is too short to go by alone."""

    def refusal(self, verb: str = "is") -> ValueError:
        return ValueError(
            f"this {verb} {self.name}, a binary format that is not read. {self.advice}."
        )


_DPT = "Export it as a data point table (.dpt)"
FORMATS = [
    Format("a Bruker OPUS file", rb"\n\n\xfe\xfe", "", _DPT, read_opus),
    Format("a Thermo OMNIC file", rb"Spectral Data File", "", _TEXT, read_omnic),
    Format("a Galactic SPC file", rb".[KLM]", "spc", _TEXT, read_spc, needs_suffix=True),
    Format("a Renishaw WiRE file", rb"WDF1", "", "Export it as text (.txt)", read_wdf),
    Format("a MATLAB 7.3 file", rb"MATLAB 7\.3", "", "Save it again with -v7"),
    Format("a MATLAB file", rb"MATLAB \d\.\d MAT", "", _SAVE, read_matlab),
    Format("a MATLAB file", rb"..\0\0|\0\0", "mat", _SAVE, read_matlab, needs_suffix=True),
    Format("a NumPy file", rb"\x93NUMPY|PK\x03\x04.{26}[^/\0]{1,200}?\.npy", "", _SAVE, read_numpy),
    Format("a Parquet file", rb"PAR1", "", _SAVE, read_parquet),
    Format("an R data file", rb"RDX\d\n|X\n\0\0", "", _SAVE, read_r),
    Format("a Thermo OMNIC series", rb"Spectral Exte File", "srs"),
    Format("a PerkinElmer file", rb"PEPE", "sp|fsm"),
    Format("an early Renishaw WiRE file", None, "wxd"),
    Format("a WITec project", rb"WIT_PR", "wip|wid"),
    Format("a Horiba LabSpec file", rb"LabSpec|.{0,12}NGSNextGen", "l6s|l6m|ngs|ngc"),
    Format("a JASCO file", rb"L~S ", "jws|jwb"),
    Format("an Agilent Cary file", rb".Varian UV", "bsw|dsw"),
    Format("an ASD FieldSpec file", None, "asd"),
    Format("a Princeton Instruments file", None, "spe"),
    Format("a Shimadzu or Bruker SPC file", None, "spc"),
    Format("an instrument's raw file", rb"\x01\xa1F\0i\0n\0n", "raw|wiff|fid|ser"),
    Format("a netCDF file", rb"CDF[\x01\x02\x05]", "cdf|nc", _SAVE),
    Format("an HDF5 file", rb"\x89HDF", "h5|hdf5", _SAVE),
    Format("an Origin project", rb"CPYU?A ", "opju?", "Export the worksheet as CSV"),
    Format("an .xls or encrypted workbook", None, "xls", "Save it as plain .xlsx or CSV"),
]


def binary_format(start: bytes, suffix: str) -> Format | None:
    """The format of a file that starts like a known one."""
    if start.startswith(_OLE):
        return _by_suffix(suffix) or FORMATS[-1]
    for own in FORMATS if b"\0" in start[:4096] else ():
        signed = own.signature and re.match(own.signature, start[:256], re.DOTALL)
        if signed and (not own.needs_suffix or re.fullmatch(own.suffixes, suffix[1:])):
            return own
    return None


def read_binary(kind: Format, data: bytes, suffix: str, options: Options) -> Content:
    if kind.read is None:
        raise kind.refusal()
    try:
        return kind.read(data, suffix, options)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # Each library has its own.
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        if "variable=" in cause:
            raise
        raise ValueError(
            f"this is {kind.name} that is damaged, or of a kind that is not read ({cause}). "
            f"{kind.advice}."
        ) from error


def not_text(suffix: str) -> ValueError:
    """For a file of no known signature, with the format that its suffix suggests."""
    if found := _by_suffix(suffix):
        return found.refusal("seems to be")
    return ValueError(f"this is not a text file, nor a binary format that is read. {_TEXT}.")


def _by_suffix(suffix: str) -> Format | None:
    unread = (own for own in FORMATS if own.suffixes and not own.read)
    return next((own for own in unread if re.fullmatch(own.suffixes, suffix[1:])), None)
