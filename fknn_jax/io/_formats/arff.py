"""Weka's ARFF format."""

import re

from fknn_jax.io._dataset import Dataset, assemble, noting, plain_case
from fknn_jax.io._table import Declared, Table
from fknn_jax.io._values import shown, to_floats

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]++)\s*(\S.*)", re.IGNORECASE)
_CELL = re.compile(rf"""\s*+({_QUOTED}|(?!['"])[^,%]*+)\s*(,|%.*|$)""")
_WORD = re.compile(rf"{_QUOTED}|%.*|[^\s%]+")
_WEIGHT = re.compile(r"[,\s]\s?\{\s*([-+.\deE]+)\s*\}\s*(?:%.*)?$")


def read_arff(text: list[str]) -> Declared:
    """The data under the names of the outer attributes."""
    names: list[str] = []
    types, rows, lines, weights = [], [], [], []
    in_data = in_relation = False
    header_line = 0
    for number, line in enumerate(map(str.strip, text), 1):
        if not line or line[0] == "%":
            continue
        tag = line.split(maxsplit=1)[0].lower()
        if in_data:
            weight = _WEIGHT.search(line)
            rows.append(
                _row(line[: weight.start()].rstrip(", \t") if weight else line, number, len(names))
            )
            weights.append(weight[1] if weight else "")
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
    declared = {
        j: _cells(kind[1:].rpartition("}")[0], header_line) if kind.startswith("{") else []
        for j, kind in enumerate(types)
        if not kind.lower().startswith(("numeric", "real", "integer"))
    }
    table = Table(rows, lines, names, header_line, declared=declared)
    nested = [j for j, kind in enumerate(types) if kind.lower().startswith("relational")]
    if len(nested) > 1:
        raise ValueError("the curve must be a single relational attribute.")
    extra = {"instance weight": to_floats([weight or "1" for weight in weights], lines, ".")}
    cases = (nested[0], _cases(table, nested[0])) if nested else None
    return Declared(table, cases, extra if any(weights) else {})


def _cases(table: Table, j: int) -> Dataset:
    """A relational attribute has a row for each channel."""
    cells = zip(table.column(j), table.lines, strict=True)
    curves, grids = zip(
        *(plain_case(c.strip().split("\n"), line) for c, line in cells), strict=True
    )
    for curve, line in zip(curves, table.lines, strict=True):
        if len(curve) != len(curves[0]):
            raise ValueError(
                f"line {line} has {len(curve)} channels, but the first case has {len(curves[0])}."
            )
    data = assemble([*curves], [*grids], None, {})
    return noting(data, x=f"the relational attribute {shown(table.name(j))}")


def _row(line: str, number: int, width: int) -> list[str]:
    if line.startswith("{"):
        raise ValueError(f"line {number} is sparse ARFF. Save the file in the dense form.")
    if "," in re.sub(rf"{_QUOTED}|%.*", "", line) or width == 1:
        cells = _cells(line, number)
    else:  # Weka also takes tabs and spaces for commas
        cells = [_unquote(word) for word in _WORD.findall(line) if not word.startswith("%")]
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
