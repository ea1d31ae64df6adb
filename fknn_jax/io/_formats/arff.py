"""Weka's ARFF format."""

import re

from fknn_jax._runtime.checks import warn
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
    _spell_as_declared(rows, lines, declared)
    table = Table(rows, lines, names, header_line, declared=declared)
    nested = [j for j, kind in enumerate(types) if kind.lower().startswith("relational")]
    if len(nested) > 1:
        raise ValueError("the curve must be a single relational attribute.")
    extra = {"instance weight": to_floats([weight or "1" for weight in weights], lines, ".")}
    cases = (nested[0], _cases(table, nested[0])) if nested else None
    return Declared(table, cases, extra if any(weights) else {})


def _spell_as_declared(
    rows: list[list[str]], lines: list[int], declared: dict[int, list[str]]
) -> None:
    """Case counts in ARFF, so Weka would refuse what is mended here."""
    for j, values in declared.items():
        names = {value.casefold(): value for value in values}
        odd = [
            i for i, row in enumerate(rows) if row[j] not in values and row[j].casefold() in names
        ]
        if odd:
            cell = rows[odd[0]][j]
            warn(
                f"line {lines[odd[0]]}: the header does not declare {shown(cell)}, which was taken "
                f"for {shown(names[cell.casefold()])}."
            )
        for i in odd:
            rows[i][j] = names[rows[i][j].casefold()]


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
