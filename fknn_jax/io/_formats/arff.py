"""The parser for ARFF, the text format of the machine-learning program Weka."""

import re

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, assemble, parse_case, with_notes
from fknn_jax.io._table import ArffContent, Table
from fknn_jax.io._values import quoted, to_floats

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]++)\s*(\S.*)", re.IGNORECASE)
_CELL = re.compile(rf"""\s*+({_QUOTED}|(?!['"])[^,%]*+)\s*(,|%.*|$)""")
_WORD = re.compile(rf"{_QUOTED}|%.*|[^\s%]+")
_WEIGHT = re.compile(r"[,\s]\s?\{\s*([-+.\deE]+)\s*\}\s*(?:%.*)?$")
"""The pattern of an instance weight, such as `{0.5}`, at the end of an ARFF data line."""


def read_arff(text: list[str]) -> ArffContent:
    """Parse the lines of an ARFF file into a table with one column per top-level attribute.

    The result also holds any instance weights, and the curves of any relational attribute, which is
    a column with all channels of a case in one cell.
    """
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
            if weight:
                line = line[: weight.start()].rstrip(", \t")
            rows.append(_row(line, number, len(names)))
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
                f"line {number}: {quoted(line)} is not an ARFF declaration. Start a comment with %."
            )
    if not rows:
        raise ValueError("there are no cases after @data.")
    declared = {}
    for j, kind in enumerate(types):
        if kind.startswith("{"):  # A nominal attribute lists its values.
            declared[j] = _cells(kind[1:].rpartition("}")[0], header_line)
        elif not kind.lower().startswith(("numeric", "real", "integer")):
            declared[j] = []
    _spell_as_declared(rows, lines, declared)
    table = Table(rows, lines, names, header_line, declared=declared)
    nested = [j for j, kind in enumerate(types) if kind.lower().startswith("relational")]
    if len(nested) > 1:
        raise ValueError("the curve must be a single relational attribute.")
    extra = {"instance weight": to_floats([weight or "1" for weight in weights], lines, ".")}
    cases = (nested[0], _relational_curves(table, nested[0])) if nested else None
    return ArffContent(table, cases, extra if any(weights) else {})


def _spell_as_declared(
    rows: list[list[str]], lines: list[int], declared: dict[int, list[str]]
) -> None:
    """Correct, in place, the cells of an ARFF file that differ only in letter case from a category
    that its header lists. `declared` has those categories by column index.

    This gives a warning, because ARFF is case-sensitive and Weka would refuse the file.
    """
    for j, values in declared.items():
        names = {value.casefold(): value for value in values}
        misspelt = [
            i for i, row in enumerate(rows) if row[j] not in values and row[j].casefold() in names
        ]
        if misspelt:
            cell = rows[misspelt[0]][j]
            warn(
                f"line {lines[misspelt[0]]}: the header does not declare {quoted(cell)}, which was "
                f"read as {quoted(names[cell.casefold()])}."
            )
        for i in misspelt:
            rows[i][j] = names[rows[i][j].casefold()]


def _relational_curves(table: Table, j: int) -> Dataset:
    """Return the curves in column `j` of an ARFF table, whose cells hold a line per channel."""
    cells = zip(table.column(j), table.lines, strict=True)
    curves, grids = zip(
        *(parse_case(c.strip().split("\n"), line) for c, line in cells), strict=True
    )
    for curve, line in zip(curves, table.lines, strict=True):
        if len(curve) != len(curves[0]):
            raise ValueError(
                f"line {line} has {len(curve)} channels, but the first case has {len(curves[0])}."
            )
    data = assemble([*curves], [*grids], None, {})
    return with_notes(data, x=f"the relational attribute {quoted(table.name(j))}")


def _row(line: str, number: int, width: int) -> list[str]:
    """Split an ARFF data line into exactly `width` cells. `number` is its line number."""
    if line.startswith("{"):
        raise ValueError(f"line {number} is sparse ARFF. Save the file in the dense form.")
    if "," in re.sub(rf"{_QUOTED}|%.*", "", line) or width == 1:
        cells = _cells(line, number)
    else:  # Weka also accepts tabs and spaces as separators.
        cells = [_unquote(word) for word in _WORD.findall(line) if not word.startswith("%")]
    if len(cells) != width:
        raise ValueError(
            f"line {number} has {len(cells)} values for {width} attributes. Is it cut off?"
        )
    return cells


def _cells(line: str, number: int) -> list[str]:
    """Split an ARFF line at the commas outside quotes, and drop any `%` comment at its end."""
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
    """Remove the quotes around an ARFF value, if it has any, and resolve its backslash escapes."""
    if not cell.startswith(("'", '"')):
        return cell
    escapes = {"n": "\n", "r": "\r", "t": "\t"}
    return re.sub(r"\\(.)", lambda match: escapes.get(match[1], match[1]), cell[1:-1])
