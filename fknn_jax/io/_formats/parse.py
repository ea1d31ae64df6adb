"""Recognising a file's format by its content, and handing it to the parser of that."""

import re
from pathlib import Path
from typing import NamedTuple

from fknn_jax.io._formats.arff import read_arff
from fknn_jax.io._formats.binary import binary_format, not_text, read_binary
from fknn_jax.io._formats.decode import NotText, Text, decode, load_bytes, unpacked_name
from fknn_jax.io._formats.delimited import split_rows, split_words
from fknn_jax.io._formats.excel import is_workbook, sheet_rows
from fknn_jax.io._formats.instruments import read_asp
from fknn_jax.io._formats.jcamp import is_jcamp, read_jcamp
from fknn_jax.io._formats.ts import read_ts
from fknn_jax.io._options import Options
from fknn_jax.io._table import Content, Table
from fknn_jax.io._values import is_numeric

_FOR_TABLES = "long", "header", "skip", "decimal"


class Parsed(NamedTuple):
    content: Content
    kind: str
    """In words, for messages."""
    text: Text = Text([])
    """With any doubt about its code page, which only the words that are kept can settle."""


def parse(file: Path, options: Options) -> Parsed:
    data, suffix = load_bytes(file), suffix_of(file)
    if kind := binary_format(data, suffix):
        options.refuse(kind.name, "sheet", "encoding", "skip", "decimal")
        return Parsed(read_binary(kind, data, suffix, options), kind.name)
    if is_workbook(data):
        options.refuse(name := "an Excel workbook", "encoding", "variable")
        return Parsed(sheet_rows(data, options.sheet, options.skip or 0, options.decimal), name)
    options.refuse("a text file", "sheet", "variable")
    text = _decoded(data, suffix, options)
    del data
    with text.blamed():
        return Parsed(*_parse_text(text.lines, suffix, options), text._replace(lines=[]))


def parse_words(file: Path, options: Options) -> Table:
    """A small table that need not hold numbers, such as a list of labels."""
    data, suffix = load_bytes(file), suffix_of(file)
    if kind := binary_format(data, suffix):
        raise ValueError(f"this is {kind.name}. Save labels and grids as text or as .xlsx.")
    if is_workbook(data):
        return sheet_rows(data, 0, 0, options.decimal)
    text = _decoded(data, suffix, options)
    text.confirm(text.lines)
    return split_words(text.lines)


def is_binary(file: Path) -> bool:
    """Whether it is of a known binary format other than a workbook."""
    try:
        return binary_format(load_bytes(file, 4096), suffix_of(file)) is not None
    except ValueError:
        return False


def suffix_of(file: Path) -> str:
    """In lower case, and without that of a packer."""
    return Path(unpacked_name(file.name.lower())).suffix


def _decoded(data: bytes, suffix: str, options: Options) -> Text:
    try:
        return decode(data, options.encoding)
    except NotText:
        raise not_text(suffix) from None


def _parse_text(lines: list[str], suffix: str, options: Options) -> tuple[Content, str]:
    if is_jcamp(lines):
        options.refuse(kind := "a JCAMP-DX file", *_FOR_TABLES)
        return read_jcamp(lines), kind
    if suffix == ".asp" and all(is_numeric(line.strip()) for line in lines[:7]):
        return read_asp(lines), "an Agilent .asp file"
    if not (kind := _tagged_format(lines)):
        return split_rows(lines, options.skip or 0), "a table"
    options.refuse(kind, *_FOR_TABLES, *["layout"] * (options.layout == "columns"))
    if kind == "an ARFF file":
        return read_arff(lines), kind
    return read_ts(lines, labelled=options.label is not False), kind


def _tagged_format(lines: list[str]) -> str:
    """Tell `.ts` and ARFF from tables by their @data line."""
    tags = [line for line in lines if "@" in line]
    if not any(re.fullmatch(r"\s*@data\s*(%.*)?", line, re.IGNORECASE) for line in tags):
        if any(re.match(r"@(relation|problemname)\s", line, re.IGNORECASE) for line in tags):
            raise ValueError("there is no @data line. The file may be cut off.")
        return ""
    arff = any(re.match(r"\s*@attribute\s", line, re.IGNORECASE) for line in tags)
    return "an ARFF file" if arff else "a .ts file"
