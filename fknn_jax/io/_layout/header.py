"""Finding where a table starts, and whether it starts with a header."""

from collections import Counter
from dataclasses import replace
from itertools import chain, takewhile

import numpy as np

from fknn_jax.io._layout.names import is_id_name, is_label_name, is_summary_name
from fknn_jax.io._options import Options
from fknn_jax.io._positions import is_clock, rough
from fknn_jax.io._steps import Series, order
from fknn_jax.io._table import Table, filled
from fknn_jax.io._values import is_missing, is_numeric, shown, whole_number


def find_table(table: Table, options: Options) -> Table:
    """Drop titles and empty margins, and split off the header."""
    if not any(is_numeric(cell) for row in table.rows for cell in row):
        raise ValueError("there are no numbers in the file, so it holds no curves.")
    sizes = sorted(filled(row) for row in table.rows[-51:])
    usual = sizes[len(sizes) // 2]

    def is_short(row: list[str]) -> bool:
        return 2 * filled(row) <= usual

    def is_title(row: list[str]) -> bool:
        comment = row[0].startswith("#") and len(row) != len(table.rows[-1])
        return comment or (is_short(row) and not any(map(is_numeric, row)))

    # Short rows with numbers are settings if a header follows, and short curves if not.
    start = len(list(takewhile(lambda row: is_short(row) or is_title(row), table.rows[:-1])))
    titles = len(list(takewhile(is_title, table.rows[:-1])))
    header = options.header
    if header is None:
        header = _starts_with_header(table.below(start), options)
    if header and any(_is_curve_like(row) for row in table.rows[titles:start]):
        raise ValueError(
            f"line {table.lines[titles]} is shorter than the rows below it. If the header is in "
            f"line {table.lines[start]}, pass skip={table.lines[start] - 1}; otherwise fill it up."
        )
    table = table.below(start if header else titles)
    # Short rows after an empty line are a footer, such as the time at which a run ended.
    last = len(table.rows) - len(list(takewhile(is_short, table.rows[:0:-1])))
    if header and 1 < last < len(table.rows) and _opens_footer(table, last):
        table = table.part(range(last))
    table = _trim(table)
    table = _split_header(table) if header else table
    _refuse_summary(table)
    return table


def _opens_footer(table: Table, i: int) -> bool:
    gap = table.lines[i] - table.lines[i - 1] > table.lines[1] - table.lines[0]
    return gap and sum(map(is_numeric, table.rows[i])) < 2


def _is_curve_like(row: list[str]) -> bool:
    return sum(map(is_numeric, row)) > 2 and not row[0].startswith("#")


def _trim(table: Table) -> Table:
    """Drop the empty columns at the left and right."""
    start, stop = table.extent
    return replace(table, rows=[row[start:stop] for row in table.rows])


def _starts_with_header(table: Table, options: Options) -> bool:
    first, body = table.rows[0], table.below(1)
    words = {j: cell for j, cell in enumerate(first) if cell and not is_numeric(cell)}
    asked = [options.label, *chain(*options.long or ())]
    names = {name.casefold() for name in asked if isinstance(name, str)}
    if any(cell.casefold() in names for cell in first):
        return True
    if sum(map(is_clock, first)) > max(2, len(first) / 2):
        return True
    if not body.rows:
        return len(words) > len(first) / 2 or any(map(_is_known_name, words.values()))

    above_text = [j for j in words if body.holds_text(j)]
    if any(words[j] in body.column(j) and _is_known_name(words[j]) for j in above_text):
        return _order(first) == 1  # two files were joined, or a class is called "sample"
    if any(map(_is_known_name, words.values())):
        return True
    if any(words[j] in body.column(j) for j in above_text[:1]) and len(words) < len(first) / 2:
        return False
    above_numbers = [j for j in words if j not in above_text and not is_missing(words[j])]
    if len(above_numbers) > sum(map(is_numeric, first)):
        return True

    # What is left is a row of numbers, which is a header if they are positions.
    if _order(first) < 0.9:
        if above_numbers:
            return any(j in (0, len(first) - 1) for j in above_numbers) and _undecided(table)
        lone = any(min(Counter(body.column(j)).values()) > 2 for j in above_text)
        return lone and _undecided(table)
    steps = np.diff(_numbers(first))
    even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    if above_numbers or (not first[0] and all(body.column(0))):
        return True
    if not words and whole_number(first[0]) is not None and first[0] in body.column(0):
        return even and _undecided(table)
    rest = body.rows[len(body.rows) > 2 : 20]  # the second row may be a second header
    unlike_the_rest = _order(first) == 1 and all(_order(row) < 0.9 for row in rest)
    convincing = len(steps) >= 15 or (bool(words) and (even or len(steps) >= 7))
    return (unlike_the_rest and convincing) or _undecided(table)


def _undecided(table: Table) -> bool:
    raise ValueError(
        f"line {table.lines[0]} ({', '.join(map(shown, table.rows[0][:4]))}, …) may be a header "
        "or the first curve. Pass header=True or header=False; or, if each column is a curve, "
        'layout="columns".'
    )


def _is_known_name(cell: str) -> bool:
    return is_label_name(cell) or is_id_name(cell)


def _numbers(row: list[str]) -> Series:
    return rough([cell for cell in row if is_numeric(cell)])


def _order(row: list[str]) -> float:
    return order(_numbers(row))


def _split_header(table: Table) -> Table:
    names, body = table.rows[0], table.below(1)
    if not body.rows:
        raise ValueError(f"there are no rows below the header in line {table.lines[0]}.")
    if all(len(row) == len(names) + 1 for row in body.rows) and _has_row_names(body):
        names = ["", *names]
    for row, line in zip(body.rows, body.lines, strict=True):
        if len(row) != len(names):
            raise ValueError(
                f"line {line} has {len(row)} cells, but the header in line {table.lines[0]} has "
                f"{len(names)}. Look for a stray separator or a line that is cut off; if the "
                "header is further down, pass skip=."
            )
        if row == names and not all(map(is_numeric, row)):
            raise ValueError(f"line {line} repeats the header. Delete it.")
    names = [names[0].removeprefix("# "), *names[1:]]  # as numpy.savetxt writes a header
    return replace(body, names=names, header_line=table.lines[0])


def _has_row_names(table: Table) -> bool:
    """R's write.table leaves the column of row names out of the header."""
    cells = table.column(0)
    numbered = cells == [str(i + 1) for i in range(len(cells))]
    return numbered or (table.holds_text(0) and len(set(cells)) == len(cells))


def _refuse_summary(table: Table) -> None:
    word = table.rows[-1][0]
    if is_summary_name(word) and table.column(0).count(word) == 1:
        raise ValueError(
            f"line {table.lines[-1]} ({shown(word)}) looks like a summary of the curves above "
            "it. Delete the line, or rename it if it is a curve."
        )
