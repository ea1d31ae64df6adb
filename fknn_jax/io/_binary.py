"""Naming the binary formats that are not read, and what to export instead."""

import re
from typing import NoReturn

_TEXT = "Export the curves from the instrument's software as CSV, text or JCAMP-DX"
_SAVE = "Load it with its own library and pass the arrays on, or save them as CSV"

# The format, how its files start, their suffixes, and the way out.
_FORMATS = [
    ("a Bruker OPUS file", rb"\n\n\xfe\xfe", r"\d+", "Export it as a data point table (.dpt)"),
    ("a Thermo OMNIC file", rb"Spectral (Data|Exte) File", "spa|spg|srs", _TEXT),
    ("a PerkinElmer file", rb"PEPE", "sp|fsm", _TEXT),
    ("a Renishaw WiRE file", rb"WDF1", "wdf|wxd", "Export it as text (.txt)"),
    ("a WITec project", rb"WIT_PR", "wip|wid", _TEXT),
    ("a Horiba LabSpec file", rb"LabSpec|.{0,12}NGSNextGen", "l6s|l6m|ngs|ngc", _TEXT),
    ("a JASCO file", rb"L~S ", "jws|jwb", _TEXT),
    ("an Agilent Cary file", rb".Varian UV", "bsw|dsw", _TEXT),
    ("an ASD FieldSpec file", None, "asd", _TEXT),
    ("a Princeton Instruments file", None, "spe", _TEXT),
    ("a Galactic or Shimadzu SPC file", None, "spc", _TEXT),
    ("an instrument's raw file", rb"\x01\xa1F\0i\0n\0n", "raw|wiff|fid|ser", _TEXT),
    ("a netCDF file", rb"CDF[\x01\x02\x05]", "cdf|nc", _SAVE),
    ("a MATLAB file", rb"MATLAB \d\.\d MAT", "mat", _SAVE),
    ("an HDF5 file", rb"\x89HDF", "h5|hdf5", _SAVE),
    ("a NumPy file", rb"\x93NUMPY", "npy|npz", _SAVE),
    ("a Parquet file", rb"PAR1", "parquet", _SAVE),
    ("an R data file", rb"RD[AX]\d\n|X\n\0\0", "rds|rda|rdata", _SAVE),
    ("an Origin project", rb"CPYU?A ", "opju?", "Export the worksheet as CSV"),
    ("an .xls or encrypted workbook", None, "xls", "Save it as plain .xlsx or CSV"),
]
OLE = b"\xd0\xcf\x11\xe0"  # the container of old Office files, and of some instruments' files


def refuse_by_signature(data: bytes, suffix: str) -> None:
    """Raise for a file that starts like a known binary format."""
    if data.startswith(OLE):
        refuse_binary(suffix if _by_suffix(suffix) else ".xls")
    if b"\0" in data[:4096]:
        for name, signature, _, advice in _FORMATS:
            if signature and re.match(signature, data[:64], re.DOTALL):
                raise ValueError(f"this is {name}, a binary format that is not read. {advice}.")


def refuse_binary(suffix: str) -> NoReturn:
    """Raise for a file that is not text, with the format that its suffix suggests."""
    if found := _by_suffix(suffix):
        raise ValueError(
            "this seems to be {}, a binary format that is not read. {}.".format(*found)
        )
    raise ValueError(f"this is not a text file or an .xlsx workbook. {_TEXT}.")


def _by_suffix(suffix: str) -> tuple[str, str] | None:
    named = (entry for entry in _FORMATS if re.fullmatch(entry[2], suffix[1:].lower()))
    return next(((name, advice) for name, _, _, advice in named), None)
