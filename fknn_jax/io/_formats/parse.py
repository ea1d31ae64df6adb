"""Recognise a file's format from its content, and call the parser for that format."""

import re
from pathlib import Path
from typing import NamedTuple

from fknn_jax.io._formats.arff import read_arff
from fknn_jax.io._formats.binary import binary_format, not_text_error, read_binary
from fknn_jax.io._formats.decode import NotText, Text, decode, load_bytes, uncompressed_name
from fknn_jax.io._formats.delimited import split_rows, split_small_table
from fknn_jax.io._formats.excel import is_workbook, sheet_rows
from fknn_jax.io._formats.instruments import read_asp
from fknn_jax.io._formats.jcamp import is_jcamp, read_jcamp
from fknn_jax.io._formats.ts import read_ts
from fknn_jax.io._options import Options
from fknn_jax.io._table import Content, Table
from fknn_jax.io._values import is_numeric

_FOR_TABLES = "long", "header", "skip", "decimal"
"""The options of `read` that apply to ordinary tables, but not to JCAMP-DX, ARFF or `.ts`."""


class Parsed(NamedTuple):
    """The result of parsing one file: its content, its format's name and how it was decoded."""

    content: Content
    kind: str
    """The name of the file's format for use in messages, such as "an Excel workbook"."""
    text: Text = Text([])
    """Whether a text file's encoding was guessed, as a `Text` whose lines have been dropped.

    The caller warns of a guess later, if it affects a class label or name that was read.
    """


def parse(file: Path, options: Options) -> Parsed:
    """Detect a file's format and parse it. An option that does not apply to it is an error."""
    data, suffix = load_bytes(file), suffix_of(file)
    if kind := binary_format(data, suffix):
        options.refuse(kind.name, "sheet", "encoding", "skip", "decimal")
        return Parsed(read_binary(kind, data, suffix, options), kind.name)
    if is_workbook(data):
        name = "an Excel workbook"
        options.refuse(name, "encoding", "variable")
        return Parsed(sheet_rows(data, options.sheet, options.skip or 0, options.decimal), name)
    options.refuse("a text file", "sheet", "variable")
    text = _decoded(data, suffix, options)
    del data  # Free the bytes before the lines are split into cells.
    with text.blaming_encoding():
        return Parsed(*_parse_text(text.lines, suffix, options), text._replace(lines=[]))


def parse_small_table(file: Path, options: Options) -> Table:
    """Split a text file or workbook that lists class labels or grid positions into a table of
    cells, without empty columns at either side. It need not hold any numbers.
    """
    data, suffix = load_bytes(file), suffix_of(file)
    if kind := binary_format(data, suffix):
        raise ValueError(f"this is {kind.name}. Save labels and grids as text or as .xlsx.")
    if is_workbook(data):
        table = sheet_rows(data, 0, 0, options.decimal)
    else:
        text = _decoded(data, suffix, options)
        text.check_guess(text.lines)
        table = split_small_table(text.lines)
    if not table.rows:
        raise ValueError("the file is empty.")
    return table.cut(*table.extent)


def is_binary(file: Path) -> bool:
    """Return whether a file is in a known binary format other than an `.xlsx` workbook."""
    try:
        return binary_format(load_bytes(file, 4096), suffix_of(file)) is not None
    except ValueError:
        return False


def suffix_of(file: Path) -> str:
    """Return a file's suffix in lower case, ignoring a final `.gz`, `.bz2` or `.xz`."""
    return Path(uncompressed_name(file.name.lower())).suffix


def _decoded(data: bytes, suffix: str, options: Options) -> Text:
    """Decode a file's bytes as text, or raise an error with advice if they are binary data."""
    try:
        return decode(data, options.encoding)
    except NotText:
        raise not_text_error(suffix) from None


def _parse_text(lines: list[str], suffix: str, options: Options) -> tuple[Content, str]:
    """Detect the format of a text file's lines, and return their content and the format's name."""
    if is_jcamp(lines):
        kind = "a JCAMP-DX file"
        options.refuse(kind, *_FOR_TABLES)
        return read_jcamp(lines), kind
    if suffix == ".asp" and all(is_numeric(line.strip()) for line in lines[:7]):
        return read_asp(lines), "an Agilent .asp file"
    if _is_json(lines):
        raise ValueError(
            "this is JSON, which has no fixed layout for curves. Load it into a table, as with "
            "pandas.read_json, and pass that to fk.io.read."
        )
    tags = [line for line in lines if "@" in line]
    if not _has_data_tag(tags):
        return split_rows(lines, options.skip or 0), "a table"
    is_arff = any(re.match(r"\s*@attribute\s", line, re.IGNORECASE) for line in tags)
    kind = "an ARFF file" if is_arff else "a .ts file"
    options.refuse(kind, *_FOR_TABLES)
    if options.layout == "columns":
        options.refuse(kind, "layout")
    if is_arff:
        return read_arff(lines), kind
    return read_ts(lines, labelled=options.label is not False), kind


def _is_json(lines: list[str]) -> bool:
    """Return whether the lines open and close like JSON, or like JSON Lines."""
    opens = re.match(r'(\[\s*)?{\s*"|\[\s*(\[|[-\d.]+\s*,)', "".join(lines[:4]).lstrip())
    return opens is not None and "".join(lines[-4:]).rstrip().endswith(("]", "}"))


def _has_data_tag(lines: list[str]) -> bool:
    """Return whether one of the lines is `@data`, which marks an ARFF or `.ts` file.

    It is an error if the lines have the opening tag of such a file but no `@data`.
    """
    if any(re.fullmatch(r"\s*@data\s*(%.*)?", line, re.IGNORECASE) for line in lines):
        return True
    if any(re.match(r"@(relation|problemname)\s", line, re.IGNORECASE) for line in lines):
        raise ValueError("there is no @data line. The file may be cut off.")
    return False
