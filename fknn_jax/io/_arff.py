"""Weka's ARFF format, with channels in a relational attribute as in the UEA archive."""

import re
from dataclasses import replace

from fknn_jax.io._columns import locate, other_columns
from fknn_jax.io._dataset import Dataset, assemble, noting
from fknn_jax.io._label import find_label
from fknn_jax.io._options import Options
from fknn_jax.io._table import Table
from fknn_jax.io._ts import plain_case
from fknn_jax.io._values import shown, to_floats, to_labels
from fknn_jax.io._wide import read_wide

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]++)\s*(\S.*)", re.IGNORECASE)
_CELL = re.compile(rf"""\s*+({_QUOTED}|(?!['"])[^,%]*+)\s*(,|%.*|$)""")
_WORD = re.compile(rf"{_QUOTED}|%.*|[^\s%]+")
_WEIGHT = re.compile(r"[,\s]\s?\{\s*([-+.\deE]+)\s*\}\s*(?:%.*)?$")


def read_arff(text: list[str], options: Options) -> Dataset:
    """The label is the last attribute if that is nominal, as in Weka."""
    table, types, weights = _parse(text)
    if options.label is None and types[-1].startswith("{"):
        options = replace(options, label=-1)
    classes = []
    if options.label is not None and options.label is not False:
        declaration = types[locate(table, options.label, "label")]
        if declaration.startswith("{"):
            classes = _cells(declaration[1:].rpartition("}")[0], table.header_line)

    data = _read_cases(table, types, options, classes)
    if any(weights):
        column = to_floats([weight or "1" for weight in weights], table.lines, ".")
        data = replace(data, columns=data.columns | {"instance weight": column})
    return data


def _read_cases(table: Table, types: list[str], options: Options, classes: list[str]) -> Dataset:
    nested = [j for j, kind in enumerate(types) if kind.lower().startswith("relational")]
    if not nested:
        numeric = [kind.lower().startswith(("numeric", "real", "integer")) for kind in types]
        table = replace(table, declared_text=frozenset(j for j, n in enumerate(numeric) if not n))
        return read_wide(table, replace(options, decimal="."), classes=classes)
    if len(nested) > 1 or options.curve is not None:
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
    label = find_label(table, options, free)
    y = None if label is None else to_labels(table.column(label), table.lines, classes)
    columns = other_columns(table, [j for j in free if j != label], ".")
    return noting(
        assemble(curves, grids, y, columns),
        x=f"the relational attribute {shown(table.name(nested[0]))}",
        y=label is not None and shown(table.name(label)),
    )


def _parse(text: list[str]) -> tuple[Table, list[str], list[str]]:
    """The data under the names of the outer attributes, their types, and the cases' weights."""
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
    return Table(rows, lines, names, header_line), types, weights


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
