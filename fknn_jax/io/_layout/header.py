"""Finding where the table in a file starts and ends, and whether its first row is a header."""

import re
from collections import Counter
from dataclasses import replace
from itertools import takewhile

import numpy as np

from fknn_jax.io._layout.label import filled_down
from fknn_jax.io._layout.names import is_axis_name, is_id_name, is_label_name, is_summary_name
from fknn_jax.io._options import Options
from fknn_jax.io._positions import approximate_numbers, is_clock, is_date
from fknn_jax.io._steps import Series, is_count, monotonicity
from fknn_jax.io._table import Table, count_filled
from fknn_jax.io._values import is_missing, is_numeric, quoted, whole_number

_ORANGE_TYPE = re.compile(r"[cdst]|continuous|discrete|string|text|time")
_ORANGE_ROLES = re.compile(r"((class|meta|ignore|weight|[cmiw]|\S+=\S*)( +|$))*")


def find_table(table: Table, options: Options) -> Table:
    """Return the table of a file with one curve per row, with any header split off as its names.

    Titles, lines of settings, footers and empty margins are dropped.
    """
    sizes = sorted(count_filled(row) for row in table.rows[-51:])
    usual = sizes[len(sizes) // 2]

    def is_short(row: list[str]) -> bool:
        return 2 * count_filled(row) <= usual

    def is_title(row: list[str]) -> bool:
        comment = row[0].startswith("#") and len(row) != len(table.rows[-1])
        return comment or (is_short(row) and not any(map(is_numeric, row)))

    # Short rows with numbers are an instrument's settings if a header follows, else short curves.
    start = len(list(takewhile(lambda row: is_short(row) or is_title(row), table.rows[:-1])))
    titles = len(list(takewhile(is_title, table.rows[:-1])))
    body, header = table.below(start), options.header
    if header is None:
        header = _starts_with_header(body, options)
    if header is None:
        raise ValueError(
            f"line {body.lines[0]} ({', '.join(map(quoted, body.rows[0][:4]))}, …) may be a header "
            "or the first curve. Pass header=True or header=False; or, if each column is a curve, "
            'layout="columns".'
        )
    if header and any(_is_curve_like(row) for row in table.rows[titles:start]):
        raise ValueError(
            f"line {table.lines[titles]} is shorter than the rows below it. If the header is in "
            f"line {table.lines[start]}, pass skip={table.lines[start] - 1}; otherwise add the "
            "missing cells."
        )
    table = body if header else table.below(titles)
    # Short rows at the end may be a footer, such as the time at which a run ended.
    last = len(table.rows) - len(list(takewhile(is_short, table.rows[:0:-1])))
    if header and 1 < last < len(table.rows) and _opens_footer(table, last):
        table = table.part(range(last))
    table = _trim(table)
    table = _split_header(table) if header else table
    check_rows(table, ragged=not header)
    return table


def table_of_points(file: Table, options: Options) -> Table:
    """Return the table of a file in which each row is one point of a curve, such as one time of a
    sensor log, with any header split off as its column names.

    The data start at the first row that has numbers in the same columns as a typical row. The
    header is chosen among the rows right above: preferably one that names a time or another axis,
    and then the one with the most distinct words. A footer is dropped.
    """

    def numeric_cells(row: list[str]) -> np.ndarray:
        return np.isfinite(approximate_numbers(row[:50]))

    masks = sorted(map(numeric_cells, file.rows[-51:]), key=np.sum)
    usual = masks[len(masks) // 2]

    def is_data(row: list[str]) -> bool:
        numeric = numeric_cells(row)
        is_aligned = len(numeric) == len(usual) and numeric[usual.argmax()]
        return is_aligned and 2 * numeric[usual].sum() > usual.sum()

    def words_in(i: int) -> set[str]:
        return {cell for cell in file.rows[i] if cell and not is_numeric(cell)}

    def header_score(i: int) -> tuple[bool, int]:
        words = words_in(i)
        return any(map(is_axis_name, words)) and len(words) >= usual.sum(), len(words)

    start = next((i for i, row in enumerate(file.rows) if is_data(row)), 0)
    min_cells = max(min(2, len(usual)), count_filled(file.rows[start]) * 0.6)
    # A row of units may have few cells, and then lacks the first.
    has_units = start > 1 and not file.rows[start - 1][0] and _holds_units(file.below(start - 1))
    upwards = reversed(range(start - has_units))
    above = sorted(takewhile(lambda i: count_filled(file.rows[i]) >= min_cells, upwards))
    worded = [i for i in above if len(words_in(i)) > max(1, count_filled(file.rows[i]) / 2)]
    damaged_data = [i for i in above if sum(map(is_numeric, file.rows[i])) > 1]
    top = max(worded, key=header_score, default=min([*damaged_data, start]))
    header = options.header
    if header is None:
        numbers = approximate_numbers(file.rows[top])
        header = bool(worded) or is_count(numbers) or is_count(numbers[1:])
    stop = len(file.rows)
    while stop > start + 1 and _is_footer(file.rows[stop - 1], file.rows[start : stop - 1]):
        stop -= 1
    table = _trim(file.part(range(top, stop)))
    if not header or stop <= top + 1:
        return table
    return filled_down(_with_dates(_split_header(table), options))


def _is_footer(row: list[str], above: list[list[str]]) -> bool:
    """Return whether the last `row` of a file is a footer, such as `End of data`.

    A row of data that was cut off or lacks values is not a footer. It is recognised by starting
    with a number, with nothing, or like the last of the rows `above` it, or by having two numbers
    or dates.
    """
    is_number = np.isfinite(approximate_numbers(row))
    continues = is_number[0] or (above[-1][0].startswith(row[0]) if row[0] else is_number.any())
    is_short = count_filled(row) < max(3, count_filled(above[0]))
    return not continues and is_number.sum() < 2 and is_short


def _with_dates(table: Table, options: Options) -> Table:
    """If a column of clock times follows a column of dates, prefix each time with its date."""
    if options.long:
        return table
    first = table.rows[0]
    for j in range(1, min(len(first), 12)):
        if is_clock(first[j]) and ":" not in first[j - 1] and is_date(first[j - 1]):
            rows = [[*r[:j], " ".join(r[j - 1 : j + 1]), *r[j + 1 :]] for r in table.rows]
            return replace(table, rows=rows)
    return table


def _opens_footer(table: Table, i: int) -> bool:
    """Return whether the short row `i` starts a footer: it has at most one number, and it follows
    an empty line or starts with a comment or several words.
    """
    row = table.rows[i]
    gap = table.lines[i] - table.lines[i - 1] > table.lines[1] - table.lines[0]
    is_remark = re.match(r"[#*<=-]|\D+[ :]|(?i:end|eof)$", row[0]) is not None
    is_like_an_id = row[0][:3] == table.rows[i - 1][0][:3]
    return (gap or (is_remark and not is_like_an_id)) and sum(map(is_numeric, row)) < 2


def _is_curve_like(row: list[str]) -> bool:
    return sum(map(is_numeric, row)) > 2 and not row[0].startswith("#")


def _trim(table: Table) -> Table:
    """Return the table without the empty columns at its left and right."""
    start, stop = table.extent
    return replace(table, rows=[row[start:stop] for row in table.rows])


def _starts_with_header(table: Table, options: Options) -> bool | None:
    """Return whether the table's first row is a header rather than the first curve.

    The signs of a header are names like `class` or `id`, text above columns of numbers, and numbers
    that rise or fall like a grid. If they are not clear, the result is None.
    """
    first, body = table.rows[0], table.below(1)
    words = {j: cell for j, cell in enumerate(first) if cell and not is_numeric(cell)}
    if isinstance(options.label, str) and options.label.casefold() in map(str.casefold, first):
        return True
    if sum(is_clock(cell) or is_date(cell) for cell in words.values()) > max(2, len(first) / 2):
        return True
    if not body.rows:
        return len(words) > len(first) / 2 or any(map(_is_label_or_id_name, words.values()))

    above_text = [j for j in words if body.holds_text(j)]
    if any(words[j] in body.column(j) and _is_label_or_id_name(words[j]) for j in above_text):
        return _order(first) == 1  # Either two files were joined, or a class is called "sample".
    if any(map(_is_label_or_id_name, words.values())):
        return True
    if any(words[j] in body.column(j) for j in above_text[:1]) and len(words) < len(first) / 2:
        return False
    above_numbers = [j for j in words if j not in above_text and not is_missing(words[j])]
    if len(above_numbers) > sum(map(is_numeric, first)):
        return True

    # The first row consists mostly of numbers. It is a header if these are positions.
    if _order(first) < 0.9:
        if above_numbers:
            is_doubtful = any(j in (0, len(first) - 1) for j in above_numbers)
        else:
            is_doubtful = any(min(Counter(body.column(j)).values()) > 2 for j in above_text)
        return None if is_doubtful else False
    steps = np.diff(_numbers(first))
    even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    if above_numbers or (not first[0] and all(body.column(0))):
        return True
    if not words and whole_number(first[0]) is not None and first[0] in body.column(0):
        return None if even else False
    rest = body.rows[len(body.rows) > 2 : 20]  # the second row may be a second header
    unlike_the_rest = _order(first) == 1 and all(_order(row) < 0.9 for row in rest)
    convincing = len(steps) >= 15 or (bool(words) and (even or len(steps) >= 7))
    return True if unlike_the_rest and convincing else None


def _is_label_or_id_name(cell: str) -> bool:
    return is_label_name(cell) or is_id_name(cell)


def _numbers(row: list[str]) -> Series:
    return approximate_numbers([cell for cell in row if is_numeric(cell)])


def _order(row: list[str]) -> float:
    """Return how monotone the row's numbers are: the share of their successive differences that
    have the commoner sign.
    """
    return monotonicity(_numbers(row))


def _split_header(table: Table) -> Table:
    """Turn the table's first row into its column names, and split off any rows of units."""
    names, body = table.rows[0], table.below(1)
    if not body.rows:
        raise ValueError(f"there are no rows below the header in line {table.lines[0]}.")
    units = None
    while len(body.rows) > 1 and _holds_units(body):
        units, body = units or body.rows[0], body.below(1)
    if all(len(row) == len(names) + 1 for row in body.rows) and _has_row_names(body):
        names = ["", *names]
    names = [names[0].removeprefix("# "), *names[1:]]  # as numpy.savetxt writes a header
    if units:
        units = [*units, *[""] * len(names)][: len(names)]
    return replace(body, names=names, units=units, header_line=table.lines[0])


def _holds_units(body: Table) -> bool:
    """Return whether the first row below the header holds units of measurement, such as `s`, `mV`.

    Such a row has no numbers, its cells do not recur further down, and it has a dash or has text
    above a column of numbers.
    """
    row, rest = body.rows[0], body.below(1)
    words = [j for j, cell in enumerate(row) if not is_missing(cell)]
    if np.isfinite(approximate_numbers(row)).any():
        return False
    if any(row[j] in rest.column(j) for j in words[:12]):
        return False
    return any(row[j] == "-" or not rest.holds_text(j) for j in words)


def _has_row_names(table: Table) -> bool:
    """Return whether the first column holds row names: 1, 2, 3, … or text that never repeats.

    R's `write.table` writes such a column without a header cell.
    """
    cells = table.column(0)
    numbered = cells == [str(i + 1) for i in range(len(cells))]
    return numbered or (table.holds_text(0) and len(set(cells)) == len(cells))


def check_rows(table: Table, ragged: bool = False) -> None:
    """Raise a `ValueError` for a row of the wrong length, a repeated header, or a final summary
    row.

    A summary row starts with a word like `Total` or `Mean`. With `ragged`, rows may differ in
    length, and only the summary is checked.
    """
    reference, reference_line = table.names or table.rows[0], table.header_line or table.lines[0]
    for row, line in zip([] if ragged else table.rows, table.lines, strict=False):
        if len(row) != len(reference):
            raise ValueError(
                f"line {line} has {len(row)} cells, but line {reference_line} has "
                f"{len(reference)}. Look for a stray separator or a line that is cut off; if the "
                "header is further down, pass skip=."
            )
        if row == table.names and not all(map(is_numeric, row)):
            raise ValueError(f"line {line} repeats the header. Delete it.")
    for (word, *_), line in zip(table.rows[-4:], table.lines[-4:], strict=True):
        if is_summary_name(word) and table.column(0).count(word) == 1:
            raise ValueError(
                f"line {line} ({quoted(word)}) looks like a summary of the curves above it. "
                "Delete it and any other summary, or rename it if it is a curve."
            )


def strip_orange(file: Table, options: Options) -> tuple[Table, Options]:
    """Remove the two extra header rows of a table saved by the data mining program Orange.

    These rows give each column's type and role. Returns the table without them, and the options
    with the label column and layout that they imply. Any other table is returned as it is.
    """
    top = next((i for i, row in enumerate(file.rows[1:-1][:30]) if _holds_types(row)), None)
    if top is None or options.header is False or options.layout == "columns":
        return file, options
    names, types, roles = file.rows[top : top + 3]
    if not all(map(_ORANGE_ROLES.fullmatch, roles)):
        roles = []  # An empty row of roles was dropped in parsing.
    if options.label is None:
        flagged = zip(names, roles, strict=False)
        classes = [name for name, role in flagged if {"class", "c"} & {*role.split()}]
        if len(classes) > 1:
            raise ValueError(f"{classes} are all marked as the class. Pick one with label=.")
        type_of = dict(zip(names, types, strict=False))
        has_classes = classes and type_of.get(classes[0]) not in ("c", "continuous")
        options = replace(options, label=classes[0] if has_classes else False)
    table = file.part([top, *range(top + (3 if roles else 2), len(file.rows))])
    return table, replace(options, header=True, layout="rows")


def _holds_types(row: list[str]) -> bool:
    """Return whether the row is the header row in which the program Orange lists column types.

    Only a majority of the cells must be type names such as `continuous`, because a discrete column
    may list its values instead.
    """
    typed = sum(_ORANGE_TYPE.fullmatch(cell) is not None for cell in row)
    return 2 * typed > len(row) and row.count("c") + row.count("continuous") > 1
