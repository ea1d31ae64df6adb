"""Weka's ARFF format, with channels in a relational attribute as in the UEA archive."""

import re
from dataclasses import replace

from fknn_jax.io._columns import Choices, find_label, locate, other_columns
from fknn_jax.io._dataset import Dataset, assemble
from fknn_jax.io._table import Table
from fknn_jax.io._ts import plain_case
from fknn_jax.io._values import shown, to_labels
from fknn_jax.io._wide import read_wide

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]++)\s*(\S.*)", re.IGNORECASE)
_CELL = re.compile(rf"""\s*+({_QUOTED}|(?!['"])[^,%]*+)\s*(,|%.*|$)""")


def read_arff(text: list[str], choices: Choices) -> Dataset:
    """The label is the last attribute if that is nominal, as in Weka."""
    table, types = _parse(text)
    if choices.label is None and types[-1].startswith("{"):
        choices = replace(choices, label=-1)
    classes = []
    if choices.label is not None and choices.label is not False:
        declaration = types[locate(table, choices.label, "label")]
        if declaration.startswith("{"):
            classes = _cells(declaration[1:].rpartition("}")[0], table.header_line)

    nested = [j for j, kind in enumerate(types) if kind.lower().startswith("relational")]
    if not nested:
        return read_wide(table, replace(choices, decimal="."), classes=classes)
    if len(nested) > 1 or choices.curve is not None:
        raise ValueError("the curve must be a single relational attribute, without curve=.")
    cells = zip(table.column(nested[0]), table.lines, strict=True)
    cases = [plain_case(cell.strip().split("\n"), line) for cell, line in cells]
    curves, grids = [curve for curve, _ in cases], [grid for _, grid in cases]
    for curve, line in zip(curves, table.lines, strict=True):
        if len(curve) != len(curves[0]):
            raise ValueError(
                f"line {line} has {len(curve)} channels, but the first case has {len(curves[0])}."
            )
    free = [j for j in range(len(types)) if j != nested[0]]
    label = find_label(table, choices, free)
    y = None if label is None else to_labels(table.column(label), table.lines, classes)
    return assemble(curves, grids, y, other_columns(table, [j for j in free if j != label], "."))


def _parse(text: list[str]) -> tuple[Table, list[str]]:
    """The data under the names of the outer attributes, and their types."""
    names: list[str] = []
    types, rows, lines = [], [], []
    in_data = in_relation = False
    header_line = 0
    for number, line in enumerate(map(str.strip, text), 1):
        if not line or line[0] == "%":
            continue
        tag = line.split(maxsplit=1)[0].lower()
        if in_data:
            rows.append(_row(line, number, len(names)))
            lines.append(number)
        elif match := _ATTRIBUTE.fullmatch(line):
            header_line = header_line or number
            if not in_relation:
                names.append(_unquote(match[1]))
                types.append(match[2])
                in_relation = match[2].lower().startswith("relational")
        elif tag in ("@data", "@end", "@relation"):
            in_data, in_relation = tag == "@data", False
        else:
            raise ValueError(
                f"line {number}: {shown(line)} is not an ARFF declaration. Start a comment with %."
            )
    if not rows:
        raise ValueError("there are no cases after @data.")
    return Table(rows, lines, names, header_line), types


def _row(line: str, number: int, width: int) -> list[str]:
    if line.startswith("{"):
        raise ValueError(f"line {number} is sparse ARFF. Save the file in the dense form.")
    cells = _cells(line, number)
    if len(cells) != width:
        raise ValueError(
            f"line {number} has {len(cells)} values for {width} attributes. Is it cut off?"
        )
    return cells


def _cells(line: str, number: int) -> list[str]:
    if not any(sign in line for sign in "'\"%"):
        return list(map(str.strip, line.split(",")))
    cells, start = [], 0
    while match := _CELL.match(line, start):
        cells.append(_unquote(match[1].strip()))
        if match[2] != ",":
            return cells
        start = match.end()
    raise ValueError(f"line {number} has a quotation mark out of place.")


def _unquote(cell: str) -> str:
    if not cell.startswith(("'", '"')):
        return cell
    escapes = {"n": "\n", "r": "\r", "t": "\t"}
    return re.sub(r"\\(.)", lambda match: escapes.get(match[1], match[1]), cell[1:-1])
