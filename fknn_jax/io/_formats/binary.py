"""The known binary file formats: how each is recognised, and how it is read or else refused."""

import re
from collections.abc import Callable
from typing import NamedTuple

from fknn_jax.io._formats.arrays import read_matlab, read_numpy, read_parquet, read_r
from fknn_jax.io._formats.instruments import read_omnic, read_opus, read_spc, read_wdf
from fknn_jax.io._options import Options, VariableNeeded
from fknn_jax.io._table import Content

_EXPORT_ADVICE = "Export the curves from the instrument's software as CSV, text or JCAMP-DX"
_SAVE_ADVICE = "Load it with its own library and pass the arrays on, or save them as CSV"
_OLE = b"\xd0\xcf\x11\xe0"
"""The first bytes of Microsoft's OLE file format, used by old Office files and some instruments."""
_R_ASCII = rb"(RDA\d\r?\n)?A\r?\n[23]\r?\n\d{6}\r?\n"
"""The pattern of the first bytes of an R data file that was saved with `ascii = TRUE`."""


class Format(NamedTuple):
    """A binary file format: how to recognise it, and its reader if it has one."""

    name: str
    """The format's name as it appears in messages, such as "a MATLAB file"."""
    signature: bytes | None
    """A regular expression for the first bytes of a file in this format, or None if none is known.
    """
    suffixes: str
    """A regular expression for the format's file suffixes, without the dot. It may be empty."""
    advice: str = _EXPORT_ADVICE
    """The sentence that tells the user what to do if a file in this format cannot be read."""
    read: Callable[[bytes, str, Options], Content] | None = None
    """The function that reads a file, given its bytes, suffix and options; None if unsupported."""
    needs_suffix: bool = False
    """Whether the file's suffix must match too, as its first bytes do not identify the format."""

    def refusal(self, verb: str = "is") -> ValueError:
        """Return the error that says that this file format is not supported, and what to do
        instead.

        `verb` follows "this" in the message, and is "seems to be" if the format is only a guess.
        """
        return ValueError(
            f"this {verb} {self.name}, a binary format that cannot be read. {self.advice}."
        )


_OPUS_ADVICE = "Export it as a data point table (.dpt)"
FORMATS = [
    Format("a Bruker OPUS file", rb"\n\n\xfe\xfe", "", _OPUS_ADVICE, read_opus),
    Format("a Thermo OMNIC file", rb"Spectral Data File", "", _EXPORT_ADVICE, read_omnic),
    Format("a Galactic SPC file", rb".[KLM]", "spc", _EXPORT_ADVICE, read_spc, needs_suffix=True),
    Format("a Renishaw WiRE file", rb"WDF1", "", "Export it as text (.txt)", read_wdf),
    Format("a MATLAB 7.3 file", rb"MATLAB 7\.3", "", "Save it again with -v7"),
    Format("a MATLAB file", rb"MATLAB \d\.\d MAT", "", _SAVE_ADVICE, read_matlab),
    Format("a MATLAB file", rb"..\0\0|\0\0", "mat", _SAVE_ADVICE, read_matlab, needs_suffix=True),
    Format(
        "a NumPy file",
        rb"\x93NUMPY|PK\x03\x04.{26}[^/\0]{1,200}?\.npy",
        "",
        _SAVE_ADVICE,
        read_numpy,
    ),
    Format("a Parquet file", rb"PAR1", "", _SAVE_ADVICE, read_parquet),
    Format("an R data file", rb"RDX\d\n|X\n\0\0|" + _R_ASCII, "", _SAVE_ADVICE, read_r),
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
    Format("a netCDF file", rb"CDF[\x01\x02\x05]", "cdf|nc", _SAVE_ADVICE),
    Format("an HDF5 file", rb"\x89HDF", "h5|hdf5", _SAVE_ADVICE),
    Format("an Origin project", rb"CPYU?A ", "opju?", "Export the worksheet as CSV"),
    Format("an .xls or encrypted workbook", None, "xls", "Save it as plain .xlsx or CSV"),
]
"""The known binary file formats. A file is taken to have the first that matches its first bytes.

The last entry also serves for any file in Microsoft's OLE format whose suffix is not listed.
"""


def binary_format(start: bytes, suffix: str) -> Format | None:
    """Return the binary format that a file's first bytes and suffix show, or None if unknown."""
    if start.startswith(_OLE):
        return _by_suffix(suffix) or FORMATS[-1]
    # Text may begin like a signature by chance, but R's ASCII form has a long one.
    if b"\0" not in start[:4096] and not re.match(_R_ASCII, start):
        return None
    for kind in FORMATS:
        matches = kind.signature and re.match(kind.signature, start[:256], re.DOTALL)
        if matches and (not kind.needs_suffix or re.fullmatch(kind.suffixes, suffix[1:])):
            return kind
    return None


def read_binary(kind: Format, data: bytes, suffix: str, options: Options) -> Content:
    """Read the bytes of a file in the binary format `kind`.

    An unsupported format, or a failure of its reader, raises a ValueError that says what to do
    instead.
    """
    if kind.read is None:
        raise kind.refusal()
    try:
        return kind.read(data, suffix, options)
    except (ImportError, MemoryError, VariableNeeded):
        raise
    except Exception as error:  # Each library raises different types of exception.
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise ValueError(
            f"this is {kind.name} that is damaged, or of a kind that cannot be read ({cause}). "
            f"{kind.advice}."
        ) from error


def not_text_error(suffix: str) -> ValueError:
    """Return the error for a file that is neither text nor of a recognised binary format.

    If the file's suffix suggests an unsupported format, the message names it.
    """
    if found := _by_suffix(suffix):
        return found.refusal("seems to be")
    return ValueError(
        f"this is not a text file, nor a binary format that can be read. {_EXPORT_ADVICE}."
    )


def _by_suffix(suffix: str) -> Format | None:
    """Return the unsupported binary format that uses this file suffix, or None."""
    unsupported = (kind for kind in FORMATS if kind.suffixes and not kind.read)
    return next((kind for kind in unsupported if re.fullmatch(kind.suffixes, suffix[1:])), None)
