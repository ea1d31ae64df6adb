"""Finding where a table starts, and whether it starts with a header."""

import re
from collections import Counter
from dataclasses import replace
from itertools import takewhile

import numpy as np

from fknn_jax.io._layout.names import is_axis_name, is_id_name, is_label_name, is_summary_name
from fknn_jax.io._options import Options
from fknn_jax.io._positions import is_clock, is_date, rough
from fknn_jax.io._steps import Series, is_count, order
from fknn_jax.io._table import Table, filled
from fknn_jax.io._values import is_missing, is_numeric, shown, whole_number

_TYPE = re.compile(r"[cdst]|continuous|discrete|string|text|time")
_ROLES = re.compile(r"((class|meta|ignore|weight|[cmiw]|\S+=\S*)( +|$))*")


def find_table(table: Table, options: Options) -> Table:
    """Drop titles and empty margins, and split off the header."""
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
    check_rows(table, ragged=not header)
    return table


def table_of_points(file: Table, options: Options) -> Table:
    """The rows from the first that has numbers where most have, under the best names above it."""
    last = sorted((np.isfinite(rough(row[:50])) for row in file.rows[-51:]), key=np.sum)
    usual = last[len(last) // 2]

    def is_data(row: list[str]) -> bool:
        own = np.isfinite(rough(row[:50]))
        return len(own) == len(usual) and own[usual.argmax()] and 2 * own[usual].sum() > usual.sum()

    def quality(i: int) -> tuple[bool, int]:
        words = {cell for cell in file.rows[i] if cell and not is_numeric(cell)}
        return any(map(is_axis_name, words)) and len(words) >= usual.sum(), len(words)

    start = next((i for i, row in enumerate(file.rows) if is_data(row)), 0)
    least = max(min(2, len(usual)), filled(file.rows[start]) * 0.6)
    above = list(takewhile(lambda i: filled(file.rows[i]) >= least, reversed(range(start))))[::-1]
    words = [i for i in above if 2 * quality(i)[1] > filled(file.rows[i]) and quality(i)[1] > 1]
    spoilt = [i for i in above if sum(map(is_numeric, file.rows[i])) > 1]
    top = max(words, key=quality, default=min([*spoilt, start]))
    header = bool(words) or is_count(rough(file.rows[top])) or is_count(rough(file.rows[top][1:]))
    stop = len(file.rows)
    while stop > start + 1 and _is_footer(file.rows[stop - 1], file.rows[start : stop - 1]):
        stop -= 1
    table = _trim(file.part(range(top, stop)))
    header = header if options.header is None else options.header
    return _with_dates(_split_header(table), options) if header and stop > top + 1 else table


def _is_footer(row: list[str], above: list[list[str]]) -> bool:
    """A last row that was cut off starts like those above it."""
    continues = np.isfinite(rough(row[:1])).all() or (row[0] and above[-1][0].startswith(row[0]))
    return (
        not continues and sum(map(is_numeric, row)) < 2 and filled(row) < max(3, filled(above[0]))
    )


def _with_dates(table: Table, options: Options) -> Table:
    """A logger's column of dates belongs to the column of clock times beside it."""
    first = table.rows[0]
    for j in range(1, 0 if options.long else min(len(first), 12)):
        if is_clock(first[j]) and ":" not in first[j - 1] and is_date(first[j - 1]):
            rows = [[*r[:j], " ".join(r[j - 1 : j + 1]), *r[j + 1 :]] for r in table.rows]
            return replace(table, rows=rows)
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
    if isinstance(options.label, str) and options.label.casefold() in map(str.casefold, first):
        return True
    if sum(is_clock(cell) or is_date(cell) for cell in words.values()) > max(2, len(first) / 2):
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
    """The first row becomes the names, and rows of units below it are dropped."""
    names, body = table.rows[0], table.below(1)
    if not body.rows:
        raise ValueError(f"there are no rows below the header in line {table.lines[0]}.")
    while len(body.rows) > 1 and _holds_units(body):
        body = body.below(1)
    if all(len(row) == len(names) + 1 for row in body.rows) and _has_row_names(body):
        names = ["", *names]
    names = [names[0].removeprefix("# "), *names[1:]]  # as numpy.savetxt writes a header
    return replace(body, names=names, header_line=table.lines[0])


def _holds_units(body: Table) -> bool:
    """Whether the first row has no number, has words above numbers or dashes, and is no case."""
    row, rest = body.rows[0], body.below(1)
    words = [j for j, cell in enumerate(row) if not is_missing(cell)]
    if np.isfinite(rough(row)).any() or any(row[j] in rest.column(j) for j in words[:12]):
        return False
    return any(row[j] == "-" or not rest.holds_text(j) for j in words)


def _has_row_names(table: Table) -> bool:
    """R's write.table leaves the column of row names out of the header."""
    cells = table.column(0)
    numbered = cells == [str(i + 1) for i in range(len(cells))]
    return numbered or (table.holds_text(0) and len(set(cells)) == len(cells))


def check_rows(table: Table, ragged: bool = False) -> None:
    """Refuse rows of another length, a second header, and a summary at the end."""
    model, place = table.names or table.rows[0], table.header_line or table.lines[0]
    for row, line in zip([] if ragged else table.rows, table.lines, strict=False):
        if len(row) != len(model):
            raise ValueError(
                f"line {line} has {len(row)} cells, but line {place} has {len(model)}. Look for a "
                "stray separator or a line that is cut off; if the header is further down, pass "
                "skip=."
            )
        if row == table.names and not all(map(is_numeric, row)):
            raise ValueError(f"line {line} repeats the header. Delete it.")
    word = table.rows[-1][0]
    if is_summary_name(word) and table.column(0).count(word) == 1:
        raise ValueError(
            f"line {table.lines[-1]} ({shown(word)}) looks like a summary of the curves above "
            "it. Delete the line, or rename it if it is a curve."
        )


def strip_orange(file: Table, options: Options) -> tuple[Table, Options] | None:
    """The table without the two rows, and the options that they stand for. None if not Orange's."""
    if options.header is False or options.layout == "columns":
        return None
    top = next((i for i, row in enumerate(file.rows[1:-1][:30]) if _holds_types(row)), None)
    if top is None:
        return None
    names, types, roles = file.rows[top : top + 3]
    if not all(map(_ROLES.fullmatch, roles)):  # an empty row of roles is gone already
        roles = []
    if options.label is None:
        flagged = zip(names, roles, strict=False)
        classes = [name for name, role in flagged if {"class", "c"} & {*role.split()}]
        if len(classes) > 1:
            raise ValueError(f"{classes} are all marked as the class. Pick one with label=.")
        kind = dict(zip(names, types, strict=False)).get(classes[0]) if classes else "c"
        options = replace(options, label=kind not in ("c", "continuous") and classes[0])
    table = file.part([top, *range(top + (3 if roles else 2), len(file.rows))])
    return table, replace(options, header=True, layout="rows")


def _holds_types(row: list[str]) -> bool:
    """Most cells are types. A discrete column may list its values instead."""
    typed = sum(_TYPE.fullmatch(cell) is not None for cell in row)
    return 2 * typed > len(row) and row.count("c") + row.count("continuous") > 1
